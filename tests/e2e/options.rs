//! The counterparts of CAKE's options, and the rules that see through NAT.

use lab::frames::{self, AF41, DF, EF, IPV4, IPV6, UDP, ethernet, ipv4, ipv6, pppoe, udp, vlan};
use lab::traffic::Transfer;
use lab::wire::Wire;
use lab::{Home, Host, Pair, Router, Tunnel, millis, seconds, wait_for};
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use socket2::SockRef;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

/// Attaches both directions of `device` with the same settings, in YAML's flow style.
fn attach_both(host: &Host, device: &str, policy: &str) {
    let file = lab::config_file(&format!(
        "interfaces: {{ {device}: {{ egress: {{ {policy} }}, ingress: {{ {policy} }} }} }}"
    ));
    for direction in ["", "--ingress"] {
        host.attach(&format!("{device} {direction} --config {}", file.path().display()));
    }
}

fn arrivals(host: &Host) -> Vec<Vec<u64>> {
    host.statuses().iter().map(|status| status.each(|class| class.arrived_packets)).collect()
}

#[test]
fn wash_clears_the_dscp_after_classifying_and_keeps_ecn_in_every_wrapping() {
    let Pair { a, b } = &Pair::new();
    let rule = "{ class: bulk, dscp: AF41, port: 9 }";
    attach_both(a, "v0", &format!("rate: 100mbit, wash: on, rules: [{rule}]"));
    let frames = |dscps: [u8; 2]| {
        let datagram = udp(1, 9, 30, 0);
        let (mut v4, mut v6) = (ipv4(dscps[0], UDP, &datagram), ipv6(dscps[1], UDP, &datagram));
        // Both ask for ECN. The checksum makes up for the DSCP.
        (v4[1], v4[11], v6[1]) = (v4[1] | 1, 0xf0 - v4[1], v6[1] | 0x20);
        let wrapped = vlan(0, 0x8864, &pppoe(0x21, &v4));
        [ethernet(IPV4, &v4), ethernet(IPV6, &v6), ethernet(0x8100, &wrapped)]
    };
    // A capture on a macvlan sees what has come through the queue.
    a.batch(
        "ip",
        "link add behind link v0 address 02:00:00:00:00:09 type macvlan; link set behind up",
    );
    for (sender, capture) in [
        (Wire::sender(a, "v0"), Wire::capture(b, "v1")),
        (Wire::sender(b, "v1"), Wire::capture(a, "behind")),
    ] {
        for (frame, washed) in frames([EF, AF41]).iter().zip(frames([DF, DF])) {
            sender.send(frame);
            // The capture has lost any tag, so the frames are compared from their ends.
            let received = capture.receive(seconds(10)).expect("the frame arrives");
            assert!(
                received.ends_with(&washed[14 + 2 * usize::from(washed[12] == 0x81)..]),
                "{received:x?}"
            );
        }
    }
    assert_eq!(arrivals(a), [[2, 0, 0, 1]; 2]);
}

#[test]
fn wash_works_on_a_raw_ip_device_and_on_the_pieces_of_gso_packets() {
    let tunnel = Tunnel::new();
    attach_both(&tunnel.a, "t0", "rate: 20mbit, wash: on");
    for route in [tunnel.forward(), tunnel.backward()] {
        route.to.run(
            "nft add table ip t ; add chain ip t in { type filter hook input priority 0 ; } ; \
             add rule ip t in ip dscp != 0 counter",
        );
        let listener = route.to.enter(|| TcpListener::bind((route.address, 9))).unwrap();
        let mut sender = route.from.enter(|| TcpStream::connect((route.address, 9))).unwrap();
        SockRef::from(&sender).set_tos_v4(u32::from(EF) << 2).unwrap();
        sender.write_all(&[7; 7000]).unwrap();
        listener.accept().unwrap().0.read_exact(&mut [0; 7000]).unwrap();
        assert!(route.to.run("nft list ruleset").contains("counter packets 0 "));
    }
    assert!(arrivals(&tunnel.a).iter().all(|classes| classes[0] >= 5));
}

#[test]
fn the_ack_filter_drops_redundant_acks_and_counts_them_and_tcp_goes_on() {
    let pair = Pair::new();
    let Pair { a, b } = &pair;
    a.attach("v0 --rate 20kbit --ack-filter aggressive");
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let ack = |number: u32| {
        let flags: u32 = if number == 10 { 0x5050 } else { 0x5010 };
        let header = [0x1000_01bb, 1, number, flags << 16 | 500, 0].map(u32::to_be_bytes);
        ethernet(IPV4, &ipv4(DF, 6, header.as_flattened()))
    };
    // This holds the link for 0.6 s.
    sender.send(&frames::numbered(DF, 1514, 0));
    (1..=20).for_each(|number| sender.send(&ack(number)));
    let status = a.drained_status();
    assert_eq!(capture.receive_all(millis(200))[1..], [1, 9, 10, 11, 20].map(ack));
    assert_eq!(status.total(|class| class.drops["ack_filter"]), 15);

    a.fsb("set v0 --rate 200kbit").ok();
    b.attach("v1 --rate 20mbit");
    let transfer = Transfer::start(pair.backward());
    wait_for("TCP's own ACKs are filtered", seconds(30), || {
        transfer.received() > 500_000 && a.status().total(|it| it.drops["ack_filter"]) > 30
    });
    transfer.finish();
}

#[test]
fn host_port_and_connmark_rules_see_through_nat_in_both_directions() {
    for ipv6 in [false, true] {
        let home = Home::new(ipv6);
        let Router { client, router, server } = &home.network;
        router.run(
            "nft add table inet t ; add chain inet t f { type filter hook forward priority 0 ; } ; \
             add rule inet t f udp dport 7002 ct mark set 0x135",
        );
        let rules = format!(
            "{{ class: a, host: '{}' }}, {{ class: b, port: 7001 }}, {{ class: c, connmark: 0x30/0xf0 }}",
            home.host(1)
        );
        // A relay asks conntrack at once only if that was in use when it started.
        client
            .enter(|| UdpSocket::bind((home.host(0), 0))?.send_to(&[], (home.server(), 9)))
            .unwrap();
        // IPv6 has messages of its own, in the first class and the last.
        let classes = ["control", "a", "b", "c", "rest"].iter().zip(10..);
        let classes =
            Vec::from_iter(classes.map(|(name, k)| format!("{{ name: {name}, threshold: {k} }}")));
        let policy = format!(
            "rate: 20mbit, flows: fair, classes: [{}], rules: [{rules}]",
            classes.join(", ")
        );
        attach_both(router, "wan", &policy);
        for (host, port, count) in [(1, 7000, 1), (0, 7001, 2), (0, 7000, 3), (0, 7002, 4)] {
            let near = client.enter(|| UdpSocket::bind((home.host(host), 0))).unwrap();
            let far = server.enter(|| UdpSocket::bind((home.server(), port))).unwrap();
            [&near, &far].iter().for_each(|it| it.set_read_timeout(Some(seconds(10))).unwrap());
            for _ in 0..count {
                near.send_to(&[1], (home.server(), port)).unwrap();
                far.send_to(&[2], far.recv_from(&mut [0]).unwrap().1).unwrap();
                near.recv(&mut [0]).unwrap();
            }
        }
        for counts in arrivals(router) {
            assert!(counts[1..4] == [1, 2, 4] && counts[4] >= 3, "{counts:?}, IPv6: {ipv6}");
        }
    }
}

#[test]
fn the_pieces_of_an_incoming_gso_packet_all_get_its_connection() {
    const SEGMENTS: usize = 40;
    // A chain on the interface makes packets take the other way through the queue.
    for (ipv6, with_chain) in [(false, false), (false, true), (true, false), (true, true)] {
        let home = Home::new(ipv6);
        let Router { client, router, server } = &home.network;
        router.run(
            "nft add table inet t ; add chain inet t f { type filter hook forward priority 0 ; } ; \
             add rule inet t f udp dport 7002 ct mark set 7",
        );
        if with_chain {
            router.run(
                "nft add table netdev t ; \
                 add chain netdev t in { type filter hook ingress device wan priority 0 ; }",
            );
        }
        let near = client.enter(|| UdpSocket::bind((home.host(1), 0))).unwrap();
        let far = server.enter(|| UdpSocket::bind((home.server(), 7002))).unwrap();
        [&near, &far].iter().for_each(|it| it.set_read_timeout(Some(seconds(10))).unwrap());
        near.send_to(&[1], (home.server(), 7002)).unwrap();
        let translated = far.recv_from(&mut [0]).unwrap().1;
        let rule = format!("{{ class: video, host: '{}', connmark: 7 }}", home.host(1));
        attach_both(router, "wan", &format!("rate: 100mbit, rules: [{rule}]"));
        setsockopt(&far, UdpGsoSegment, &1000).unwrap();
        far.send_to(&[2; SEGMENTS * 1000], translated).unwrap();
        (0..SEGMENTS).for_each(|_| assert_eq!(near.recv(&mut [0; 2000]).unwrap(), 1000));
        let in_video = Vec::from_iter(arrivals(router).iter().map(|classes| classes[1]));
        assert_eq!(in_video, [0, SEGMENTS as u64], "IPv6: {ipv6}, with a chain: {with_chain}");
    }
}

mod guest {
    use super::*;
    use lab::traffic::Datagrams;

    #[test]
    fn charged_drops_slow_a_flooded_link_by_a_third_and_no_packet_is_late() {
        const RATE: u64 = 3_000_000;
        let pair = Pair::new();
        pair.b.attach(&format!("v1 --ingress --rate {RATE} --charge-drops on"));
        let flood = Datagrams::heavy(DF, 2 * RATE).start(pair.forward());
        std::thread::sleep(seconds(3));
        let packets = flood.finish(seconds(1)).packets;
        let [from, to] = [250, 450].map(|at| packets[at].arrived);
        let percent = 100.0 * 200.0 * 1514.0 * 8.0 / (to - from).as_secs_f64() / RATE as f64;
        assert!((66.0..68.0).contains(&percent), "{percent}%");
        assert_eq!(pair.b.status().total(|class| class.late_packets), 0);
    }
}
