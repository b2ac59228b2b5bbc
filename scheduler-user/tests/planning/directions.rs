//! Captures that hold both directions of a link.

use crate::captures::{Link, Order, Packet, Record, pcap, pcap_of};
use crate::frames::{Tcp, ethernet};
use crate::program::{Folder, column, warns};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug)]
enum Framing {
    Ethernet,
    /// Ethernet whose addresses say nothing, as after anonymising.
    Masked,
    Raw,
}

/// For each of `uploads`, 20 large packets that come in and 10 small ones that go out. The first
/// one comes in.
fn download(uploads: &[Tcp], hops: u8, framing: Framing) -> Vec<u8> {
    let packet = |index: u64, upload: Tcp| {
        let (tcp, [from, to], length) = match index % 3 {
            2 => (upload, [1, 2], 100),
            _ => (upload.reply(hops), [2, 1], 1400),
        };
        let wrapping = match framing {
            Framing::Ethernet => ethernet(from, to, tcp.ether_type()),
            Framing::Masked => ethernet(0, 0, tcp.ether_type()),
            Framing::Raw => Vec::new(),
        };
        Record::new(index * 40, &wrapping, &tcp.headers(length), length.into())
    };
    let packets = (0..30).flat_map(|index| uploads.iter().map(move |&it| packet(index, it)));
    pcap_of(if let Framing::Raw = framing { 101 } else { 1 }, &packets.collect::<Vec<_>>())
}

fn replayed(answer: &Value) -> u64 {
    answer["capture"]["packets"].as_u64().unwrap()
}

#[test]
fn downloads_do_not_delay_uploads() {
    let (folder, capture) =
        (Folder::new("two-way"), download(&[Tcp::over_ipv4()], 0, Framing::Ethernet));
    let out = folder.replay(&capture, "");
    assert_eq!((replayed(&out), &out["classes"][2]["max_delay_seconds"]), (10, &json!(0.0)));
    assert_eq!(out["capture"]["direction"], "out");
    assert!(warns(&out, "only outgoing packets, from 192.0.2.1, were replayed"), "{out}");
    let text = folder.text("simulate --pcap capture --rate 8mbit --ingress");
    assert!(text.contains("the incoming packets, to 192.0.2.1; 10 left out"), "{text}");
    assert_eq!(replayed(&folder.replay(&capture, "--capture-direction in")), 20);

    let both = folder.replay(&capture, "--capture-direction both");
    assert_eq!((replayed(&both), &both["warnings"]), (30, &json!([])));
    assert!(both["classes"][2]["max_delay_seconds"].as_f64() > Some(1e-3));
}

#[test]
fn our_side_is_found_by_whichever_clue_there_is() {
    let folder = Folder::new("sides");
    let client = |from: &str, to: &str| Tcp::new(&format!("{from}:50000"), &format!("{to}:443"));
    let server = |from: &str, to: &str| Tcp::new(&format!("{from}:443"), &format!("{to}:50000"));
    let peer = |to: &str| Tcp::new("192.0.2.9:5060", &format!("{to}:5060"));
    let cases = [
        ("a private server", vec![server("10.0.0.2", "203.0.113.1")], 0),
        (
            "a public server",
            vec![server("192.0.2.1", "203.0.113.1"), server("192.0.2.1", "203.0.113.2")],
            9,
        ),
        ("a client in a lab", vec![client("10.0.0.2", "10.0.1.2")], 1),
        ("a hub", vec![peer("203.0.113.1"), peer("203.0.113.2")], 0),
        (
            "a home",
            vec![
                client("192.168.1.2", "203.0.113.1"),
                client("192.168.1.3", "203.0.113.1"),
                server("192.168.1.4", "203.0.113.2"),
                server("[2001:db8::2]", "[2001:db8:1::1]"),
            ],
            12,
        ),
    ];
    for (name, uploads, hops) in cases {
        for framing in [Framing::Ethernet, Framing::Masked, Framing::Raw] {
            let answer = folder.replay(&download(&uploads, hops, framing), "");
            assert_eq!(replayed(&answer), 10 * uploads.len() as u64, "{name} {framing:?}");
            assert_eq!(answer["capture"]["local_addresses"][0], json!(uploads[0].from.ip()));
        }
    }
}

#[test]
fn the_user_can_name_our_side() {
    let folder = Folder::new("named-side");
    let capture = download(&[Tcp::over_ipv4(), Tcp::over_ipv6()], 0, Framing::Ethernet);
    for local in ["198.51.100.1,2001:db8:1::/48", "02:00:00:00:00:02"] {
        let answer = folder.replay(&capture, &format!("--capture-local {local}"));
        assert_eq!((replayed(&answer), &answer["warnings"]), (40, &json!([])));
    }
    let half = folder.replay(&capture, "--capture-local 192.0.2.0/24");
    assert!(replayed(&half) == 10 && warns(&half, "30 packets with both ends or neither"));
    folder.refuses("simulate --pcap capture --capture-local wan0", 2, "is no address");
}

#[test]
fn a_capture_that_goes_one_way_is_replayed_whole() {
    let flows = [
        Tcp::new("203.0.113.1:443", "10.0.0.2:50000"),
        Tcp::new("10.0.0.3:50000", "203.0.113.2:80"),
    ];
    let records = flows.map(|tcp| Record::new(0, &[], &tcp.headers(100), 100));
    for flags in ["", "--ingress"] {
        let answer = Folder::new("one-way").replay(&pcap_of(101, &records), flags);
        assert_eq!((replayed(&answer), &answer["capture"]["direction"]), (2, &Value::Null));
    }
}

#[test]
fn recorded_directions_are_parted_too() {
    let incoming = Packet { outgoing: false, ..Packet::PLAIN };
    let capture = pcap(&[incoming, incoming, Packet::PLAIN], Link::Cooked2, Order::Little, false);
    let folder = Folder::new("recorded");
    let answer = folder.replay(&capture, "");
    assert!(replayed(&answer) == 1 && warns(&answer, "only outgoing packets"), "{answer}");
    assert_eq!(replayed(&folder.replay(&capture, "--ingress")), 2);
}

#[test]
fn sides_hold_through_a_long_capture_and_late_replies_are_reported() {
    let folder = Folder::new("long-two-way");
    let capture = |first_reply: u64| {
        let packet = |index: u64| {
            // In the second half we serve, which alone would suggest the other side.
            let (from, to) = if index < 20_000 { (50_000, 443) } else { (443, 50_000) };
            let far = format!("203.0.113.{}:{to}", index / 200);
            let tcp = Tcp::new(&format!("192.0.2.1:{from}"), &far);
            let reply = index >= first_reply && index % 2 == 1;
            let (tcp, length) = if reply { (tcp.reply(0), 200) } else { (tcp, 100) };
            Record::new(index * 1000, &[], &tcp.headers(length), length.into())
        };
        pcap_of(101, &(0..40_000).map(packet).collect::<Vec<_>>())
    };
    assert_eq!(column(&folder.replay(&capture(0), ""), "sent_bytes")[2], 20_000.0 * 100.0);
    assert!(warns(&folder.replay(&capture(39_000), ""), "go one way, and were all replayed"));
}
