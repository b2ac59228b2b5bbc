//! The packet parser. `PARSER_CASES=10000000 cargo test --release parser` fuzzes it for longer.

use crate::rig::cases;
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::classify::{LinkLayer, PacketFacts, Rewrite, classify, probe_identifier};
use scheduler_common::settings::{AckFilter, FlowMode, HostSide};
use scheduler_common::{Bytes, Class, PacketInfo, Settings};
use std::sync::LazyLock;

pub const PORTS: [u8; 8] = [0x12, 0x34, 0, 53, 0, 8, 0, 0];
const VOICE: Class = Class::TOP;
const REST: Class = Class::new(1);

pub fn ipv4(options: usize, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let start = [0x45 + options as u8, 46 << 2 | 1, 0, 0, 0, 0];
    [
        &start[..],
        &fragment.to_be_bytes(),
        &[64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2],
        &vec![1; 4 * options],
        payload,
    ]
    .concat()
}

pub fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    [&[0x6b, 0x9f, 0xff, 0xff, 0, 0, next_header, 64][..], &[0x20; 16], &[0x21; 16], payload]
        .concat()
}

/// Every way in which a link may carry `packet`.
pub fn wrappings(packet: &[u8]) -> Vec<(LinkLayer, Vec<u8>)> {
    let (own, ppp) = if packet[0] >> 4 == 6 { ([0x86, 0xdd], 0x57) } else { ([0x08, 0], 0x21) };
    let pppoe = [0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, ppp];
    let tags: [&[u8]; 3] = [&[], &[0x81, 0, 0, 7], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7]];
    let frames = tags.iter().flat_map(|tags| {
        [&own[..], &pppoe].map(|kind| [&[2; 12][..], tags, kind, packet].concat())
    });
    frames
        .map(|frame| (LinkLayer::Ethernet, frame))
        .chain([(LinkLayer::RawIp, packet.into())])
        .collect()
}

fn offer(link_layer: LinkLayer, frame: &[u8]) -> PacketInfo {
    offer_with(frame, PacketFacts::new(link_layer, Bytes(frame.len() as u32)))
}

fn offer_with(frame: &[u8], facts: PacketFacts) -> PacketInfo {
    // They match nothing, but every lookup in them is made.
    static RULES: LazyLock<Box<RuleTables>> = LazyLock::new(bytemuck::zeroed_box);
    let mut settings = Settings::new(&[4, 8], 1);
    (settings.by_dscp[46], settings.flows, settings.has_rules) = (VOICE, FlowMode::Fair, true);
    (settings.hosts, settings.inner_side, settings.ecn) =
        (HostSide::Source, HostSide::Source, true);
    settings.ack_filter = AckFilter::On;
    settings.derive();
    classify(frame, &facts, &settings, || Some(&RULES))
}

/// `inner` in each kind of plain tunnel.
fn tunnels(inner: &[u8]) -> Vec<Vec<u8>> {
    let (protocol, kind) = if inner[0] >> 4 == 6 { (41, [0x86, 0xdd]) } else { (4, [0x08, 0]) };
    let over_ipv4 = |protocol, payload: &[u8]| {
        let mut packet = ipv4(0, 0, payload);
        (packet[9], packet[15]) = (protocol, 9);
        packet
    };
    let encapsulation_limit = [protocol, 0, 4, 1, 4, 1, 1, 0];
    vec![
        over_ipv4(protocol, inner),
        ipv6(60, &[&encapsulation_limit, inner].concat()),
        over_ipv4(47, &[&[0, 0][..], &kind, inner].concat()),
        ipv6(47, &[&[0xa0, 0][..], &kind, &[7; 8], inner].concat()),
        over_ipv4(47, &[&[0, 0, 0x65, 0x58][..], &[2; 12], &kind, inner].concat()),
    ]
}

#[test]
fn a_tunnel_of_our_own_has_the_flows_and_hosts_that_it_carries() {
    let identity = |info: PacketInfo| (info.flow_hash, info.host_hash);
    for inner in [ipv4(0, 0, &PORTS), ipv6(17, &PORTS)] {
        let own = identity(offer(LinkLayer::RawIp, &inner));
        for packet in tunnels(&inner) {
            assert_eq!(identity(offer(LinkLayer::RawIp, &packet)), own);
            let facts = PacketFacts::new(LinkLayer::RawIp, Bytes(100));
            assert_ne!(
                identity(offer_with(&packet, PacketFacts { is_forwarded: true, ..facts })).0,
                own.0
            );
            (0..packet.len()).for_each(|length| _ = offer(LinkLayer::RawIp, &packet[..length]));
        }
    }
    let numbered =
        |inner: &[u8]| flow(&ipv6(47, &[&[0x10, 0, 0x08, 0, 0, 0, 0, 1][..], inner].concat()));
    assert_eq!(numbered(&ipv4(0, 0, &PORTS)), numbered(&ipv4(0, 0, &[1; 8])));
}

#[test]
fn the_kernels_hash_splits_an_encrypted_tunnel_but_for_ipsec() {
    let is_split = |packet: Vec<u8>| {
        let facts = PacketFacts::new(LinkLayer::RawIp, Bytes(100));
        let [one, other] =
            [1, 2].map(|senders_hash| offer_with(&packet, PacketFacts { senders_hash, ..facts }));
        one.flow_hash != other.flow_hash
    };
    let ipsec = [0x11, 0x94, 0x11, 0x94, 0, 8, 0, 0];
    let packets = [ipv6(17, &PORTS), ipv6(17, &ipsec), ipv6(50, &PORTS), ipv6(6, &[0; 20])];
    assert_eq!(packets.map(is_split), [true, false, false, false]);
}

fn flow(packet: &[u8]) -> u64 {
    let info = offer(LinkLayer::RawIp, packet);
    assert!(!info.unparsed);
    info.flow_hash
}

pub fn samples() -> Vec<Vec<u8>> {
    let headers = [
        &[43, 0, 0, 0, 0, 0, 0, 0][..],
        &[51, 1],
        &[0; 14],
        &[60, 1],
        &[0; 10],
        &[17, 0, 0, 0, 0, 0, 0, 0],
        &PORTS,
    ];
    vec![ipv4(0, 0, &PORTS), ipv4(10, 0x4000, &PORTS), ipv6(17, &PORTS), ipv6(0, &headers.concat())]
}

#[test]
fn a_packet_has_the_same_class_and_flow_in_every_wrapping() {
    for packet in samples() {
        for (link_layer, frame) in wrappings(&packet) {
            let info = offer(link_layer, &frame);
            assert_eq!(
                (info.class, info.flow_hash, info.unparsed, info.control),
                (VOICE, flow(&packet), false, false)
            );
        }
    }
}

#[test]
fn ports_are_found_past_options_and_extension_headers() {
    let flows: Vec<_> = samples().iter().map(|packet| flow(packet)).collect();
    assert_eq!((flows[0], flows[2]), (flows[1], flows[3]));
    assert_ne!(flows[0], flow(&ipv4(0, 0, &[0x12, 0x35, 0, 53, 0, 8, 0, 0])));
    assert_ne!(flows[2], flow(&ipv6(17, &[0x12, 0x34, 0, 54, 0, 8, 0, 0])));
}

#[test]
fn the_fragments_of_a_datagram_are_one_flow() {
    assert_eq!(flow(&ipv4(0, 0x2000, &PORTS)), flow(&ipv4(0, 185, &[9])));
    let fragment =
        |offset: u8, payload: &[u8]| ipv6(44, &[&[17, 0, offset, 1, 0, 0, 0, 1], payload].concat());
    assert_eq!(flow(&fragment(0, &PORTS)), flow(&fragment(5, &[9])));
}

/// What an IPv4 header's checksum keeps constant.
fn sum(header: &[u8]) -> u32 {
    header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum::<u32>() % 0xffff
}

#[test]
fn a_wash_clears_the_dscp_alone_in_every_wrapping() {
    for (packet, second_byte) in [(ipv4(1, 0, &PORTS), 1), (ipv6(17, &PORTS), 0x1f)] {
        for (link_layer, mut frame) in wrappings(&packet) {
            let (wash, dscp) = Rewrite::wash(&frame[..], link_layer).unwrap();
            wash.apply(&mut frame);
            let (washed, mut expected) = (&frame[frame.len() - packet.len()..], packet.clone());
            if packet[0] >> 4 == 4 {
                assert_eq!(sum(&washed[..24]), sum(&packet[..24]));
                expected[10..12].copy_from_slice(&washed[10..12]);
            } else {
                expected[0] = 0x60;
            }
            expected[1] = second_byte;
            assert_eq!((dscp, washed), (46, &expected[..]));
            assert_eq!(Rewrite::wash(&frame[..], link_layer), None);
        }
    }
}

#[test]
fn ip_under_mpls_labels_is_classified_but_never_written_to() {
    for (packet, labels) in samples().into_iter().zip(1..) {
        let stack = [[0, 1, 0, 64].repeat(labels - 1), vec![0, 2, 1, 64]].concat();
        let frame = |payload: &[u8]| [&[2; 12][..], &[0x88, 0x47], &stack, payload].concat();
        let ip = offer(LinkLayer::Ethernet, &frame(&packet));
        assert_eq!((ip.class, ip.flow_hash, ip.ecn.is_capable()), (VOICE, flow(&packet), false));
        assert_eq!(Rewrite::wash(&frame(&packet)[..], LinkLayer::Ethernet), None);
        assert!(offer(LinkLayer::Ethernet, &frame(&[0; 60])).unparsed, "a pseudowire");
    }
}

#[test]
fn only_whole_echoes_and_timestamps_can_be_probes() {
    let message = |kind| [kind, 0, 0, 0, 0x12, 0x34, 0, 1];
    let icmp = |kind, fragment| {
        let mut packet = ipv4(0, fragment, &message(kind));
        packet[9] = 1;
        packet
    };
    let probes = [0, 8, 13, 14].map(|kind| icmp(kind, 0x4000));
    let others = [icmp(3, 0), icmp(8, 0x2000), ipv4(0, 0, &message(8)), ipv6(58, &message(135))];
    let probes = [&probes[..], &[128, 129].map(|kind| ipv6(58, &message(kind)))].concat();
    for (packets, expected) in [(&probes[..], Some(0x1234)), (&others, None)] {
        for (link_layer, frame) in packets.iter().flat_map(|packet| wrappings(packet)) {
            assert_eq!(probe_identifier(&frame[..], link_layer), expected);
            assert_eq!(probe_identifier(&frame[..frame.len() - 1], link_layer), None);
        }
    }
}

#[test]
fn a_congestion_mark_changes_only_the_ecn_field_and_the_checksum_in_every_wrapping() {
    for (plain, shift) in [(ipv4(1, 0, &PORTS), 0), (ipv6(17, &PORTS), 4)] {
        for (ecn, checksum) in (0..4).flat_map(|ecn| [(ecn, 0), (ecn, 1), (ecn, 0xff)]) {
            let mut packet = plain.clone();
            packet[1] = packet[1] & !(3 << shift) | ecn << shift;
            (packet[10], packet[11]) = (checksum & 0xfe, checksum);
            for (link_layer, mut frame) in wrappings(&packet) {
                assert_eq!(offer(link_layer, &frame).ecn.is_capable(), ecn != 0);
                let mark = Rewrite::congestion_mark(&frame[..], link_layer);
                assert_eq!(mark.is_some(), ecn != 0);
                let Some(mark) = mark else { continue };
                mark.apply(&mut frame);
                let (marked, mut expected) = (&frame[frame.len() - packet.len()..], packet.clone());
                expected[1] |= 3 << shift;
                if shift == 0 {
                    assert_eq!(sum(&marked[..24]), sum(&packet[..24]));
                    expected[10..12].copy_from_slice(&marked[10..12]);
                }
                assert_eq!(marked, expected);
            }
        }
    }
}

#[test]
fn a_host_is_one_whole_address_whatever_the_rest_of_the_packet() {
    let host = |packet: &[u8], changed: usize| {
        let mut packet = packet.to_vec();
        packet[changed] ^= 1;
        offer(LinkLayer::RawIp, &packet).host_hash
    };
    for (packet, source) in [(ipv4(0, 0, &PORTS), 12..16), (ipv6(17, &PORTS), 8..24)] {
        let own = offer(LinkLayer::RawIp, &packet).host_hash;
        assert!(source.clone().all(|byte| host(&packet, byte) != own));
        assert!((source.end..packet.len()).all(|byte| host(&packet, byte) == own));
    }
}

#[test]
fn arp_neighbour_discovery_and_link_keep_alives_are_control() {
    let ethernet =
        |rest: &[u8]| offer(LinkLayer::Ethernet, &[&[2; 12], rest, &[0; 28]].concat()).control;
    assert!(ethernet(&[0x08, 0x06]) && ethernet(&[0x81, 0, 0, 7, 0x08, 0x06]));
    assert!(ethernet(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0xc0, 0x21]));
    let with_hop_limit = |kind, hops| {
        let mut packet = ipv6(58, &[kind, 0, 0, 0]);
        packet[7] = hops;
        offer(LinkLayer::RawIp, &packet).control
    };
    assert!(!with_hop_limit(135, 254), "a router has forwarded it");
    let icmpv6 = |kind| with_hop_limit(kind, 255);
    assert_eq!([128, 133, 135, 136, 138].map(icmpv6), [false, true, true, true, false]);
}

#[test]
fn what_cannot_be_read_goes_to_the_default_class_and_says_so() {
    let mut short_header = ipv4(0, 0, &PORTS);
    short_header[0] = 0x44;
    let wrong_version = [&[2; 12][..], &[0x08, 0], &ipv6(17, &PORTS)].concat();
    let frames = [
        (LinkLayer::RawIp, short_header),
        (LinkLayer::Ethernet, wrong_version),
        (LinkLayer::Ethernet, vec![0x88; 60]),
    ];
    for (link_layer, frame) in frames.into_iter().chain([(LinkLayer::RawIp, vec![])]) {
        let info = offer(link_layer, &frame);
        assert_eq!((info.class, info.unparsed), (REST, true));
    }
    assert!(offer(LinkLayer::RawIp, &ipv6(60, &[60, 0, 0, 0, 0, 0, 0, 0].repeat(20))).unparsed);
}

proptest! {
    #![proptest_config(cases(std::env::var("PARSER_CASES").map_or(100_000, |count| count.parse().unwrap())))]

    /// A read past the end panics here, where in the kernel it would go unseen.
    #[test]
    fn the_parser_reads_only_within_a_damaged_frame(
        sample in 0..4_usize,
        wrapping in 0..7_usize,
        damage in vec((0..120_usize, prop_oneof![any::<u8>(), proptest::sample::select(vec![0, 6, 0x47, 0x88, 43, 44, 51, 58, 60, 0x81])]), 0..5),
        length in 0..160_usize,
    ) {
        let (link_layer, mut frame) = wrappings(&samples()[sample]).swap_remove(wrapping);
        for (at, byte) in damage {
            frame.iter_mut().skip(at).take(1).for_each(|place| *place = byte);
        }
        let (whole, cut) = (offer(link_layer, &frame), offer(link_layer, &frame[..length.min(frame.len())]));
        // A frame that was read in full from its first bytes means the same with the rest.
        prop_assert!(cut.unparsed || (cut.class, cut.flow_hash, cut.control) == (whole.class, whole.flow_hash, whole.control));
    }
}
