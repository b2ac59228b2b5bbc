//! GSO packets reach the queue in pieces, whole and in order, with offloads on.

use lab::traffic::Transfer;
use lab::{Host, Pair, Router, Status, Tunnel, is_relay, millis};
use nix::sys::socket::{setsockopt, sockopt};
use std::net::UdpSocket;

fn assert_split(status: &Status) {
    let (bytes, packets) =
        (status.total(|class| class.sent_bytes), status.total(|class| class.sent_packets));
    assert!(bytes > 200_000 && bytes <= 1514 * packets, "{status:#?}");
    assert_eq!(
        (status.oversize_packets, status.bypassed_packets, status.unparsed_packets),
        (0, 0, 0)
    );
}

/// Makes `host` check the checksums of what it receives.
fn distrust_checksums(host: &Host, device: &str) {
    host.run(&format!("ethtool -K {device} rx off"));
}

#[test]
fn a_connection_opened_before_attach_is_split_and_no_device_setting_changes() {
    let pair = Pair::new();
    distrust_checksums(&pair.b, "v1");
    let settings = || {
        pair.a.run("ethtool -k v0")
            + &pair.a.json("ip -json -details link show v0")[0]["gso_max_segs"].to_string()
    };
    let before = settings();
    // This keeps the connection from using up the processor until fsb takes over.
    pair.a.run("tc qdisc add dev v0 root tbf rate 5mbit burst 100k limit 200k");
    let transfer = Transfer::start(pair.forward());
    pair.a.attach("v0 --rate 20mbit --replace");
    std::thread::sleep(millis(1500));
    assert_eq!(settings(), before);
    assert!(transfer.finish() > 200_000);
    assert_split(&pair.a.status());
    pair.a.fsb("detach v0").ok();
    assert_eq!(settings(), before);
}

#[test]
fn a_router_splits_forwarded_and_incoming_gso_packets() {
    let network = Router::new();
    for device in ["lan", "wan"] {
        network.router.run(&format!("ethtool -K {device} gro on"));
    }
    network.router.attach("wan --rate 20mbit");
    network.router.attach("wan --rate 20mbit --ingress");
    // First the senders' own GSO packets cross the links whole, and then GRO has to make them.
    for sender_offload in ["on", "off"] {
        for host in [&network.client, &network.server] {
            host.run(&format!("ethtool -K v0 tso {sender_offload} rx off"));
        }
        let transfers = [network.upstream(), network.downstream()].map(Transfer::start);
        std::thread::sleep(millis(700));
        assert!(transfers.map(Transfer::finish).iter().all(|&bytes| bytes > 100_000));
    }
    for status in network.router.statuses() {
        assert_split(&status);
        assert!(is_relay() || status.total(|class| class.late_packets) == 0, "{status:#?}");
    }
}

#[test]
fn a_raw_ip_device_carries_tcp_unharmed() {
    let tunnel = Tunnel::new();
    tunnel.a.attach("t0 --rate 10mbit");
    tunnel.b.attach("t0 --rate 20mbit --ingress");
    let transfer = Transfer::start(tunnel.forward());
    std::thread::sleep(millis(700));
    assert!(transfer.finish() > 200_000);
    [&tunnel.a, &tunnel.b].iter().for_each(|host| assert_split(&host.status()));
}

/// Sends GSO packets of ten datagrams with single ones in between, and checks their order.
fn send_mixed_datagrams(pair: &Pair) {
    let receiver = pair.b.enter(|| UdpSocket::bind((Pair::B, 9))).unwrap();
    let sender = pair.a.enter(|| UdpSocket::bind((Pair::A, 0))).unwrap();
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
    receiver.set_read_timeout(Some(millis(1000))).unwrap();
    let datagrams: Vec<_> = (0..33).map(|number| [number; 1000]).collect();
    for group in datagrams.chunks(11) {
        sender.send_to(group[..10].as_flattened(), (Pair::B, 9)).unwrap();
        sender.send_to(&group[10], (Pair::B, 9)).unwrap();
    }
    for expected in &datagrams {
        let mut datagram = [0; 2000];
        let length = receiver.recv(&mut datagram).unwrap();
        assert_eq!(datagram[..length], expected[..]);
    }
}

#[test]
fn pieces_and_whole_packets_of_a_flow_stay_in_order() {
    let pair = Pair::new();
    distrust_checksums(&pair.b, "v1");
    pair.a.attach("v0 --rate 20mbit");
    send_mixed_datagrams(&pair);
    assert_eq!(pair.a.status().total(|class| class.sent_packets), 33);
}

mod qdisc {
    use super::*;

    #[test]
    fn splitting_can_be_turned_off_and_on_and_the_bound_follows() {
        let pair = Pair::new();
        let bound = || pair.a.status().classes[0].delay_bound_seconds.unwrap();
        let sent = || pair.a.status().total(|class| class.sent_packets);
        pair.a.attach("v0 --rate 20mbit --split off");
        send_mixed_datagrams(&pair);
        assert_eq!((sent(), pair.a.devices().len(), pair.a.status().oversize_packets), (6, 1, 0));
        assert!(bound() > 0.1);

        pair.a.fsb("set v0 --split on").ok();
        send_mixed_datagrams(&pair);
        assert_eq!(sent(), 6 + 33);
        assert!(bound() < 0.005);
        pair.a.fsb("set v0 --split off").ok();
        assert_eq!(pair.a.devices(), ["v0"]);
    }

    /// The count is found only by direct reads, so this also fails if a verifier has refused those.
    #[test]
    fn a_whole_gso_packet_goes_by_the_size_of_its_segments() {
        let pair = Pair::new();
        let rules = "rules: [{ class: video, size: 1000-1100 }]";
        pair.a.configure("attach", "v0", &format!("rate: 20mbit, split: off, {rules}"));
        send_mixed_datagrams(&pair);
        assert_eq!(pair.a.status().class("video").sent_packets, 6);
    }

    #[test]
    fn without_its_splitter_it_lets_gso_packets_through_and_counts_them() {
        let pair = Pair::new();
        pair.a.attach("v0 --rate 20mbit");
        let splitter = pair.a.devices().into_iter().find(|name| name.ends_with('s')).unwrap();
        pair.a.run(&format!("ip link delete {splitter}"));
        send_mixed_datagrams(&pair);
        let status = pair.a.status();
        assert_eq!(
            (&*status.state, status.attached, status.oversize_packets),
            ("splitter_broken", true, 3)
        );

        pair.a.fsb("set v0").ok();
        send_mixed_datagrams(&pair);
        let status = pair.a.status();
        assert_eq!((&*status.state, status.oversize_packets), ("scheduling", 3));
    }
}
