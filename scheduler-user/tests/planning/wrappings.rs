//! The link types of captures, and GSO packets inside each wrapping.

use crate::captures::{Record, pcap_of, pcapng_of};
use crate::frames::{EF, IPV4, IPV6, Tcp, ethernet};
use crate::program::{Folder, column, warns};
use serde_json::json;

#[test]
fn every_thin_wrapper_of_ip_is_taken_off() {
    let folder = Folder::new("wrappers");
    for tcp in [Tcp::over_ipv4(), Tcp::over_ipv6()] {
        let ppp = if tcp.from.is_ipv4() { 0x21 } else { 0x57 };
        let [high, low] = tcp.ether_type().to_be_bytes();
        let padded = |first, length| [vec![first], vec![0; length]].concat();
        for (link_type, wrapping) in [
            (0, vec![2, 0, 0, 0]),
            (108, vec![0, 0, 0, 2]),
            (14, vec![]),
            (9, vec![0xff, 3, 0, ppp]),
            (9, vec![ppp]),
            (50, vec![0xff, 3, 0, ppp]),
            (50, vec![0x0f, 0, high, low]),
            (104, vec![0x0f, 0, high, low]),
            (51, vec![0x11, 0, 0, 1, 3, 0xea, 0, ppp]),
            (166, vec![1, 3, 0, ppp]),
            (204, vec![1, 0xff, 3, 0, ppp]),
            (109, padded(2, 11)),
            (117, padded(61, 63)),
            (226, padded(1, 23)),
            (239, vec![2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 0xec, 3, 9, 0]),
            // This log kept 64 bytes of the packet.
            (239, vec![2, 0, 0, 0, 0, 68, 0, 9]),
        ] {
            let record = Record::new(0, &wrapping, &Tcp { dscp: EF, ..tcp }.headers(1000), 1000);
            let answer = folder.replay(&pcap_of(link_type, &[record]), "");
            assert_eq!(column(&answer, "sent_bytes")[0], 1000.0, "{link_type} {wrapping:?}");
            assert_eq!(answer["warnings"], json!([]), "{link_type}");
        }
    }
}

#[test]
fn a_recorded_checksum_does_not_make_a_full_frame_too_large() {
    let record = Record::new(0, &ethernet(1, 2, IPV4), &Tcp::over_ipv4().headers(1500), 1504);
    let answer = Folder::new("checksum").replay(&pcap_of(0x2400_0001, &[record]), "");
    assert_eq!(column(&answer, "sent_bytes")[2], 1514.0);
}

#[test]
fn other_link_types_are_skipped_and_named() {
    let (folder, ip) = (Folder::new("mixed-links"), Tcp::over_ipv4().headers(100));
    let wrappings = [vec![2, 0, 0, 0], vec![0; 32], ethernet(1, 2, IPV4)];
    let records = [0, 1, 2, 2].map(|interface| Record {
        interface,
        ..Record::new(0, &wrappings[interface as usize], &ip, 100)
    });
    let capture = pcapng_of(&[0, 127, 1], &records);
    let all = folder.replay(&capture, "");
    assert_eq!(column(&all, "sent_bytes")[2], 228.0);
    assert!(
        warns(&all, "link type 127 (802.11") && warns(&all, "loopback") && !warns(&all, "mixes")
    );
    for (interface, bytes) in [(0, 100.0), (2, 228.0)] {
        let one = folder.replay(&capture, &format!("--capture-interface {interface}"));
        assert_eq!((column(&one, "sent_bytes")[2], &one["warnings"]), (bytes, &json!([])));
    }
    folder.refuses("simulate --pcap capture --rate 8mbit --capture-interface 1", 1, "radiotap");
}

#[test]
fn the_snap_length_is_blamed_only_when_it_is_the_cause() {
    let (folder, ip) = (Folder::new("snap-length"), Tcp::over_ipv6().headers(1000));
    for (ether_type, kept, cut) in [(IPV6, 20, true), (IPV6, 42, true), (0x88cc, 60, false)] {
        let record = Record::new(0, &ethernet(1, 2, ether_type), &ip[..kept], 1000);
        let answer = folder.replay(&pcap_of(1, &[record]), "");
        assert_eq!(
            [warns(&answer, "snap length"), warns(&answer, "no IP")],
            [cut, !cut],
            "{answer}"
        );
    }
}

#[test]
fn gso_packets_are_split_in_every_wrapping() {
    let (v4, v6) = (Tcp::over_ipv4().headers(0), Tcp::over_ipv6().headers(40));
    let link = |ether_type| ethernet(1, 2, ether_type);
    let outer = |protocol| [&link(IPV4), &v4[..9], &[protocol], &v4[10..20]].concat();
    let jumbo = [&v6[..6], &[0], &v6[7..40], &[6, 0, 0xc2, 4, 0, 1, 0, 0], &v6[40..]].concat();
    let vxlan = [0x30, 0x39, 0x12, 0xb5, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0, 1, 0];
    let folder = Folder::new("wrapped-GSO packets");
    // The headers, those bytes of them that no segment carries, and the size of a full frame.
    for (name, headers, dropped, frame) in [
        ("PPPoE", [&link(0x8864), &[0x11, 0, 0, 1, 0, 0, 0, 0x21][..], &v4].concat(), 0, 1514),
        ("VLAN", [&link(0x9100), &[0, 7, 0x86, 0xdd][..], &v6].concat(), 0, 1518),
        ("BIG TCP over IPv4", [link(IPV4), v4.clone()].concat(), 0, 1514),
        ("BIG TCP over IPv6", [link(IPV6), jumbo].concat(), 8, 1514),
        ("6in4", [outer(41), v6.clone()].concat(), 0, 1514),
        ("GRE", [&outer(47), &[0x20, 0, 8, 0, 0, 0, 0, 1][..], &v4].concat(), 0, 1514),
        ("VXLAN", [&outer(17), &vxlan[..], &link(IPV4), &v4].concat(), 0, 1514),
    ] {
        let payload = 50 * (frame + dropped - headers.len() as u32);
        let answer =
            folder.replay(&pcap_of(1, &[Record::new(0, &headers, &[], payload)]), "--flows off");
        let sent: [f64; 2] =
            ["sent_packets", "sent_bytes"].map(|field| column(&answer, field).iter().sum());
        assert_eq!(sent, [50.0, 50.0 * f64::from(frame)], "{name}");
    }
}
