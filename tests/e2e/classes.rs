//! Real packets get the right class.

use lab::frames::{self, AF41, DF, EF, IPV4, IPV6, UDP, ethernet, ipv4, ipv6, pppoe, udp, vlan};
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Pair, Tunnel, millis};

/// With no flow stage and room to spare, so that only the rules decide.
const PLAIN: &str = "rate: 100mbit, flows: off, thresholds: [100, 200, 300, 400]";

fn arrivals(host: &Host) -> Vec<u64> {
    std::thread::sleep(millis(100));
    host.status().each(|class| class.arrived_packets)
}

fn wrappings(ether_type: u16, packet: &[u8]) -> Vec<Vec<u8>> {
    let session = pppoe(if ether_type == IPV4 { 0x21 } else { 0x57 }, packet);
    let tagged = |(kind, inner): (u16, &[u8])| {
        [
            ethernet(kind, inner),
            ethernet(0x8100, &vlan(0, kind, inner)),
            ethernet(0x88a8, &vlan(0, 0x8100, &vlan(0, kind, inner))),
        ]
    };
    let labelled = [&[0, 1, 0, 64, 0, 2, 1, 64], packet].concat();
    [(ether_type, packet), (0x8864, &session), (0x8847, &labelled)]
        .into_iter()
        .flat_map(tagged)
        .collect()
}

#[test]
fn every_wrapping_gets_the_same_class_in_both_directions() {
    let Pair { a, b } = &Pair::with("mtu 9000");
    let datagram = udp(1, 5060, 20, 0);
    let mut with_options = ipv4(DF, UDP, &[&[1; 8], &datagram[..]].concat());
    with_options[0] += 2;
    let extended = ipv6(
        DF,
        0,
        &[&[60, 0, 1, 4, 0, 0, 0, 0, UDP, 0, 1, 4, 0, 0, 0, 0], &datagram[..]].concat(),
    );
    let mut later_fragment = ipv4(DF, UDP, &datagram);
    later_fragment[7] = 100;
    let packets = [
        (IPV4, ipv4(EF, UDP, &udp(1, 9, 20, 0))),
        (IPV6, ipv6(EF, UDP, &udp(1, 9, 20, 0))),
        (IPV4, with_options),
        (IPV6, extended),
        // So large that the kernel keeps only its Ethernet header in one piece.
        (IPV4, ipv4(DF, UDP, &udp(1, 5060, 8000, 0))),
        // These two have the port's bytes, but no port.
        (IPV4, later_fragment),
        (IPV4, ipv4(DF, 1, &datagram)),
    ];
    let mut sent: Vec<_> =
        packets.iter().flat_map(|(ether_type, packet)| wrappings(*ether_type, packet)).collect();
    sent.push(ethernet(0x88b6, &[0; 50]));

    let policy = format!("{{ {PLAIN}, rules: [{{ class: video, dst-port: 5060 }}] }}");
    let file = lab::config_file(&format!(
        "interfaces: {{ v0: {{ egress: {policy} }}, v1: {{ ingress: {policy} }} }}"
    ));
    a.attach(&format!("v0 --config {}", file.path().display()));
    b.attach(&format!("v1 --ingress --config {}", file.path().display()));
    let sender = Wire::sender(a, "v0");
    sent.iter().for_each(|frame| sender.send(frame));
    for host in [a, b] {
        assert_eq!((arrivals(host), host.status().unparsed_packets), (vec![18, 27, 19, 0], 1));
    }
}

#[test]
fn rules_match_every_field_and_change_under_traffic() {
    let Pair { a, .. } = &Pair::new();
    let unused = (0..244)
        .map(|n| format!("{{ class: bulk, src-port: {}, dst: 10.{n}.0.0/16 }}", 20_000 + 2 * n));
    let rules = "{ class: bulk, mark: 0x13 }, { class: voice, mark: 0x10/0xf0 }, { class: voice, priority: 5 }, \
                 { class: voice, vlan-priority: 6 }, { class: voice, size: 900-1000 }, { class: voice, protocol: gre }, \
                 { class: voice, src-port: 100-200, protocol: udp }, { class: voice, dst-port: 7, src: 192.0.2.0/30 }, \
                 { class: voice, dst-port: 8, dst: '2001:db8::8/125' }, { class: voice, dscp: CS1, dst-port: 10 }, \
                 { class: bulk, src: '::/0', dst-port: 11 }, { class: bulk, src: 192.0.2.4/30 }";
    a.attach("v0 --rate 100mbit");
    a.configure(
        "set",
        "v0",
        &format!("{PLAIN}, rules: [{}, {rules}]", unused.collect::<Vec<_>>().join(", ")),
    );

    let v4 =
        |dscp, source, destination, length| ipv4(dscp, UDP, &udp(source, destination, length, 0));
    let plain = ethernet(IPV4, &v4(DF, 1, 9, 20));
    let send = |mark, priority, frame: &[u8]| {
        let wire = Wire::sender(a, "v0");
        wire.0.set_mark(mark).and_then(|()| wire.0.set_priority(priority)).unwrap();
        wire.send(frame);
    };
    send(0x1a, 0, &plain);
    send(0, 5, &plain);
    send(0, 0, &ethernet(0x8100, &vlan(6, IPV4, &v4(DF, 1, 9, 20))));
    send(0, 0, &ethernet(IPV6, &ipv6(DF, UDP, &udp(1, 8, 20, 0))));
    for packet in [
        v4(DF, 1, 9, 880),
        ipv4(DF, 47, &[0; 8]),
        v4(DF, 200, 9, 20),
        v4(DF, 1, 7, 20),
        v4(frames::CS1, 1, 10, 20),
    ] {
        send(0, 0, &ethernet(IPV4, &packet));
    }
    assert_eq!(arrivals(a), [9, 0, 0, 0]);

    // Each just misses its rule, but for the first, which an earlier rule takes.
    send(0x13, 0, &plain);
    send(0x20, 4, &plain);
    send(0, 0, &ethernet(0x8100, &vlan(5, IPV4, &v4(DF, 1, 9, 20))));
    for packet in [
        v4(DF, 1, 9, 879),
        v4(DF, 201, 9, 20),
        v4(DF, 1, 8, 20),
        v4(AF41, 1, 10, 20),
        v4(DF, 1, 11, 20),
    ] {
        send(0, 0, &ethernet(IPV4, &packet));
    }
    assert_eq!(arrivals(a), [9, 1, 6, 1]);

    a.configure("set", "v0", &format!("{PLAIN}, rules: [{{ class: video, mark: 0x1a }}]"));
    send(0x1a, 0, &plain);
    assert_eq!(arrivals(a), [9, 2, 6, 1]);
}

#[test]
fn a_raw_ip_device_classifies_and_counts_the_same() {
    let tunnel = Tunnel::new();
    tunnel.a.attach("t0 --rate 10mbit --flows off");
    tunnel.b.attach("t0 --rate 10mbit --flows off --ingress");
    let flows = [EF, AF41].map(|dscp| Datagrams::light(dscp).start(tunnel.forward()));
    std::thread::sleep(millis(200));
    let [voice, video] = flows.map(|flow| flow.finish(millis(100)));
    assert_eq!((voice.lost(), video.lost()), (0, 0));
    for host in [&tunnel.a, &tunnel.b] {
        assert_eq!(
            host.status().each(|class| class.sent_bytes),
            [200 * voice.sent, 200 * video.sent, 0, 0]
        );
    }
}

#[test]
fn arp_and_neighbour_discovery_pass_a_flood_that_fills_every_buffer() {
    let Pair { a, b } = &Pair::new();
    let classes = "[{ name: top, threshold: 10, dscp: EF }, { name: rest, threshold: 200 }]";
    a.configure("attach", "v0", &format!("rate: 100kbit, discipline: hol, classes: {classes}"));
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let mut solicitation = ipv6(DF, 58, &[135, 0, 0, 0, 0, 0, 0, 0]);
    // Its hop limit shows that no router has forwarded it.
    solicitation[7] = 255;
    let control = [ethernet(0x0806, &[0; 28]), ethernet(IPV6, &solicitation)];
    (0..300).for_each(|number| sender.send(&frames::numbered(EF, 200, number)));
    control.iter().for_each(|frame| sender.send(frame));
    let first: Vec<_> = (0..20).filter_map(|_| capture.receive(millis(1000))).collect();
    assert!(control.iter().all(|frame| first.contains(frame)));
}

#[test]
fn the_ler_preset_polices_gold_and_silver() {
    let pair = Pair::new();
    pair.a.attach("v0 --rate 20mbit --preset ler --flows off");
    let flows = [EF, 10].map(|dscp| Datagrams::heavy(dscp, 8_000_000).start(pair.forward()));
    std::thread::sleep(millis(500));
    drop(flows);
    let status = pair.a.drained_status();
    assert_eq!(status.each(|class| class.name.clone()), ["gold", "silver", "bronze", "besteffort"]);
    assert_eq!(status.each(|class| class.drops["policer"] > 0), [true, false, false, false]);
    assert_eq!(
        status.each(|class| class.sent_packets > 0),
        [true, true, true, false],
        "silver's excess is bronze"
    );
}

mod guest {
    use super::*;
    use lab::traffic::{Route, Transfer};

    #[test]
    fn a_vlan_keeps_its_tag_class_and_segments_with_offload_on_or_off() {
        let Pair { a, b } = &Pair::new();
        for (host, parent, end) in [(a, "v0", 1), (b, "v1", 2)] {
            let add =
                format!("link add link {parent} name tagged type vlan id 7 egress-qos-map 0:5");
            host.batch(
                "ip",
                &format!("{add}; address add 198.51.100.{end}/24 dev tagged; link set tagged up"),
            );
        }
        let policy = "{ rate: 20mbit, flows: off, rules: [{ class: video, vlan-priority: 5, protocol: tcp }] }";
        let file = lab::config_file(&format!(
            "interfaces: {{ v0: {{ egress: {policy} }}, v1: {{ ingress: {policy} }} }}"
        ));
        for (host, arguments) in [(a, "v0"), (b, "v1 --ingress")] {
            host.attach(&format!("{arguments} --config {}", file.path().display()));
            for offload in ["on", "off"] {
                a.run(&format!("ethtool -K v0 txvlan {offload}"));
                let transfer =
                    Transfer::start(Route { from: a, to: b, address: [198, 51, 100, 2].into() });
                std::thread::sleep(millis(400));
                assert!(transfer.finish() > 200_000, "{arguments}, offload {offload}");
                let status = host.drained_status();
                assert!(
                    status.class("video").sent_bytes > 200_000
                        && status.class("besteffort").sent_packets < 5,
                    "{status:#?}"
                );
                assert_eq!(status.unparsed_packets, 0);
                assert!(
                    status.class("video").sent_bytes <= 1518 * status.class("video").sent_packets
                );
            }
            host.fsb(&format!("detach {arguments}")).ok();
        }
    }

    #[test]
    fn later_filters_still_see_a_packets_mark_and_priority() {
        let Pair { a, .. } = &Pair::new();
        let both = "basic match meta(nf_mark eq 7) and meta(priority eq 5) action pass";
        a.batch("tc", &format!("qdisc add dev v0 clsact; filter add dev v0 egress {both}"));
        a.attach("v0 --rate 10mbit");
        let wire = Wire::sender(a, "v0");
        wire.0.set_mark(7).and_then(|()| wire.0.set_priority(5)).unwrap();
        wire.send(&frames::numbered(DF, 100, 0));
        assert_eq!(arrivals(a).iter().sum::<u64>(), 1);
        assert!(a.run("tc -stats filter show dev v0 egress").contains("Sent 100 bytes 1 pkt"));
    }
}
