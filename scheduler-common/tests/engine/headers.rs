//! The exact fields that the parser finds, and the flows and hosts that it makes of them.

use crate::classifier::{PORTS, ipv4, ipv6, samples, wrappings};
use bytemuck::Zeroable;
use scheduler_common::classify::rules::{RuleSet, RuleTables};
use scheduler_common::classify::{
    Classifier, Headers, LinkLayer, Metadata, PacketFacts, PlainAck, Rewrite, Tuple, classify,
};
use scheduler_common::settings::{AckFilter, FlowKey, FlowMode, HostSide};
use scheduler_common::{Bytes, Class, PacketInfo, Settings};
use std::net::IpAddr;

fn settings(change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = Settings::new(&[4, 8], 1);
    (settings.flows, settings.ack_filter) = (FlowMode::Fair, AckFilter::On);
    (settings.hosts, settings.inner_side) = (HostSide::Source, HostSide::Source);
    (settings.by_dscp[46], settings.flow_seed) = (Class::TOP, 1);
    change(&mut settings);
    settings.derive();
    settings
}

fn read(packet: &[u8], settings: &Settings) -> PacketInfo {
    let facts = PacketFacts::new(LinkLayer::RawIp, Bytes(packet.len() as u32));
    classify(packet, &facts, settings, || None)
}

fn flipped(packet: &[u8], byte: usize) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[byte] ^= 1;
    packet
}

#[test]
fn every_header_is_found_where_it_is_and_not_in_a_frame_that_is_a_byte_short() {
    let addresses: [[IpAddr; 2]; 2] = [
        [[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from),
        [[0x20; 16], [0x21; 16]].map(IpAddr::from),
    ];
    for packet in samples() {
        let (ipv6, links) = (packet[0] >> 4 == 6, [14, 14, 18, 18, 22, 22, 0]);
        for ((link_layer, frame), link) in wrappings(&packet).into_iter().zip(links) {
            let found = Headers::find(&frame, link_layer).unwrap();
            let (network, transport) = (frame.len() - packet.len(), frame.len() - PORTS.len());
            let offsets = [found.link_payload, found.network, found.transport];
            assert_eq!(offsets.map(|it| it as usize), [link, network, transport]);
            let ends = found.endpoints;
            assert_eq!((found.ipv6, ends.protocol()), (ipv6, Some(17)));
            let own = addresses[usize::from(ipv6)].map(Some);
            assert_eq!([ends.source.ip(), ends.destination.ip()], own);

            let cut = |length: usize| Headers::find(&frame[..length], link_layer);
            let ports = [3, 4].map(|bytes| cut(transport + bytes).unwrap().endpoints.ports());
            assert_eq!(ports, [None, Some([0x1234, 53])]);
            let header = network + if ipv6 { 40 } else { 20 };
            assert_eq!([header - 1, header].map(|length| cut(length).is_some()), [false, true]);
        }
    }
}

#[test]
fn only_the_first_fragment_of_a_protocol_with_ports_shows_them() {
    let ports = |packet: Vec<u8>| {
        let ends = Headers::find(&packet, LinkLayer::RawIp).unwrap().endpoints;
        (ends.protocol(), ends.ports().is_some())
    };
    let fragment = |next, offset: u16| {
        ipv6(44, &[&[next, 0][..], &offset.to_be_bytes(), &[0; 4], &PORTS].concat())
    };
    let first = [ipv4(0, 0x2000, &PORTS), fragment(17, 1)];
    let later = [ipv4(0, 1, &PORTS), ipv4(0, 0x3000, &PORTS), fragment(17, 8)];
    assert_eq!(first.map(ports), [(Some(17), true); 2]);
    assert_eq!(later.map(ports), [(Some(17), false); 3]);
    assert_eq!(ports(ipv6(58, &PORTS)), (Some(58), false));
    assert_eq!(ports(fragment(60, 8)), (None, false));
    assert!(!read(&fragment(60, 8), &settings(|_| ())).unparsed);
}

#[test]
fn each_isolation_mode_tells_flows_and_hosts_apart_by_its_own_fields() {
    use {FlowKey::*, HostSide::*};
    // Whether the source, the destination and the port each make another flow, and another host.
    for (flow_key, hosts, expected) in [
        (Connection, Source, [[true; 3], [true, false, false]]),
        (Connection, Destination, [[true; 3], [false, true, false]]),
        (Connection, Off, [[true; 3], [false; 3]]),
        (Connection, Both, [[true; 3], [true, false, false]]),
        (HostPair, Off, [[true, true, false], [false; 3]]),
        (Host, Source, [[true, false, false]; 2]),
        (Host, Destination, [[false, true, false]; 2]),
    ] {
        let settings = settings(|it| (it.flow_key, it.hosts) = (flow_key, hosts));
        for (packet, bytes) in
            [(ipv4(0, 0, &PORTS), [15, 19, 21]), (ipv6(17, &PORTS), [23, 39, 41])]
        {
            let own = read(&packet, &settings);
            let others = bytes.map(|byte| read(&flipped(&packet, byte), &settings));
            let flows = others.map(|other| other.flow_hash != own.flow_hash);
            let near = others.map(|other| other.host_hash != own.host_hash);
            assert_eq!([flows, near], expected, "{flow_key:?}, {hosts:?}");
            if hosts == Both {
                assert_eq!(
                    others.map(|it| it.far_host_hash != own.far_host_hash),
                    [false, true, false]
                );
            }
        }
    }
}

#[test]
fn every_byte_of_a_connection_is_in_its_hash_and_its_reverse_is_another() {
    let settings = settings(|_| ());
    for (packet, bytes) in [(ipv4(0, 0, &PORTS), 12..24), (ipv6(17, &PORTS), 8..44)] {
        let own = read(&packet, &settings);
        assert!(
            bytes
                .into_iter()
                .all(|it| read(&flipped(&packet, it), &settings).flow_hash != own.flow_hash)
        );
        let (tuple, back) = (own.tuple, own.tuple.reversed());
        assert_eq!((back.source, back.destination), (tuple.destination, tuple.source));
        assert_eq!((back.source_port, back.destination_port), (53, 0x1234));
    }
    assert_ne!(
        read(&ipv6(6, &PORTS), &settings).flow_hash,
        read(&ipv6(17, &PORTS), &settings).flow_hash
    );
}

/// A packet that the qdisc's hook has washed, and whose sender is behind NAT.
struct Hooked;

impl Metadata for Hooked {
    fn link_layer(&self) -> LinkLayer {
        LinkLayer::RawIp
    }

    fn size(&self) -> Bytes {
        Bytes(100)
    }

    fn segments(&self) -> u32 {
        1
    }

    fn mark(&self) -> u32 {
        0
    }

    fn priority(&self) -> u32 {
        0
    }

    fn vlan_tag(&self) -> Option<u16> {
        None
    }

    fn look_behind_nat(&self, _: &Tuple, host: &mut [u32; 4]) {
        *host = [7; 4];
    }

    fn washed_dscp(&self) -> Option<u8> {
        Some(46)
    }
}

#[test]
fn a_washed_packet_keeps_its_class_and_a_hidden_host_its_address() {
    for mut packet in [ipv4(0, 0, &PORTS), ipv6(17, &PORTS)] {
        Rewrite::wash(&packet[..], LinkLayer::RawIp).unwrap().0.apply(&mut packet);
        for on in [false, true] {
            let settings = settings(|it| (it.washes, it.looks_behind_nat) = (on, on));
            let info = classify(&packet[..], &Hooked, &settings, || None);
            assert_eq!((info.class == Class::TOP, info.host == [7; 4]), (on, on));
        }
    }
}

#[test]
fn a_plain_ack_is_read_only_if_it_is_whole_and_has_no_other_option() {
    let ack = |options: &[u8], fragment| {
        let length = 5 + options.len() as u8 / 4;
        let tcp = [0, 1, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4, length << 4, 0x10, 0, 5, 0, 0, 0, 0];
        let mut packet = ipv4(1, fragment, &[&tcp, options].concat());
        (packet[3], packet[9]) = (packet.len() as u8, 6);
        packet
    };
    let found = |packet: &[u8]| read(packet, &settings(|_| ())).ack;
    let with_kind = |kind| [1, 1, kind, 10, 0, 0, 0, 0, 0, 0, 0, 0];
    for packet in [ack(&[], 0), ack(&with_kind(8), 0)] {
        let PlainAck { number, signature, window } = found(&packet);
        assert_eq!((number, signature != 0, window), (4, true, 5));
        assert_eq!(found(&packet[..packet.len() - 1]), PlainAck::NONE);
        assert_ne!(found(&flipped(&packet, 31)).signature, signature, "data was sent between");
    }
    assert_eq!([ack(&with_kind(5), 0), ack(&[], 0x2000)].map(|it| found(&it)), [PlainAck::NONE; 2]);
}

/// The qdisc reads a packet again, by slower means, unless its first part was enough.
#[test]
fn the_classifier_says_whether_it_had_all_the_bytes_that_it_needs() {
    let packet = ipv4(0, 0, &PORTS);
    for (flows, needed) in [(FlowMode::Off, 20), (FlowMode::Fair, 24)] {
        let settings = settings(|it| it.flows = flows);
        let reads =
            |length| Classifier::zeroed().read(&packet[..length], LinkLayer::RawIp, &settings);
        assert_eq!([needed - 1, needed].map(reads), [false, true]);
    }
}

#[test]
fn rules_see_a_segments_size_from_its_ip_header_and_the_outer_tags_priority() {
    let (mut rules, only) = (bytemuck::zeroed_box::<RuleTables>(), RuleSet::of(1, |_| true));
    rules.family_and_dscp.fill(only);
    rules.protocol.fill(only);
    rules.vlan_priority[5] = only;
    rules.size.fill(only, &[(0, RuleSet::default()), (500, only), (501, RuleSet::default())]);
    let settings = settings(|it| (it.has_rules, it.by_dscp) = (true, [Class::new(1); 64]));
    let frame = [&[2; 12][..], &[0x81, 0, 5 << 5, 7, 8, 0], &ipv4(0, 0, &PORTS)].concat();
    let matches = |(size, segments, vlan_tag)| {
        let facts = PacketFacts::new(LinkLayer::Ethernet, Bytes(size));
        let facts = PacketFacts { segments, vlan_tag, ..facts };
        classify(&frame[..], &facts, &settings, || Some(&rules)).class == Class::TOP
    };
    assert_eq!([(518, 1, None), (1036, 2, None), (518, 1, Some(5 << 13))].map(matches), [true; 3]);
    assert_eq!([(519, 1, None), (518, 2, None), (518, 1, Some(4 << 13))].map(matches), [false; 3]);
}

#[test]
fn a_frame_that_ends_within_a_header_which_its_class_depends_on_is_unread() {
    let ethernet = |kind: [u8; 2], packet: Vec<u8>| [&[2; 12][..], &kind, &packet].concat();
    let mut solicitation = ipv6(58, &[135, 0]);
    solicitation[7] = 255;
    for frame in [ethernet([8, 0], ipv4(0, 0, &[])), ethernet([0x86, 0xdd], solicitation)] {
        let settings = settings(|it| it.flows = FlowMode::Off);
        let reads = |cut: usize| {
            Classifier::zeroed().read(&frame[..frame.len() - cut], LinkLayer::Ethernet, &settings)
        };
        assert_eq!([1, 0].map(reads), [false, true]);
    }
}
