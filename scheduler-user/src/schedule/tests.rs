use super::thresholds::{Floor, Target, derive};
use super::*;
use crate::config::{Masked, Span};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use scheduler_common::bound::fsb_departures;
use scheduler_common::classify::{LinkLayer, PacketFacts, classify};
use std::net::IpAddr;

fn policy(yaml: &str) -> Policy {
    serde_yaml::from_str(&format!("{{ {yaml} }}")).unwrap()
}

fn schedule(yaml: &str) -> Schedule {
    Schedule::new(&policy(yaml), &LinkFacts::default(), Direction::EGRESS).unwrap()
}

fn thresholds(yaml: &str) -> Vec<u16> {
    schedule(yaml).settings.in_use().iter().map(|class| class.threshold).collect()
}

#[test]
fn presets_meet_their_delays_or_say_that_the_link_is_too_slow() {
    assert_eq!(thresholds("rate: 20mbit"), [7, 16, 48, 176]);
    assert_eq!(thresholds("rate: 1kbit"), [4, 8, 16, 32]);
    assert!(schedule("rate: 1mbit").warnings[0].contains("voice 60.6 ms (not 5 ms)"));
    for preset in ["besteffort", "diffserv3", "diffserv4", "diffserv8", "ler"] {
        for rate in ["100mbit", "1gbit", "10gbit", "400gbit"] {
            let yaml = format!("rate: {rate}, preset: {preset}");
            assert!(
                schedule(&yaml).warnings.is_empty() && thresholds(&yaml).is_sorted_by(|a, b| a < b),
                "{yaml}"
            );
        }
    }
    assert_eq!(thresholds("rate: 10gbit")[3], 65_500);
}

#[test]
fn a_bound_that_m_lengthens_is_blamed_on_m() {
    let warning = |yaml| schedule(yaml).warnings.concat();
    assert_eq!(warning("rate: 20mbit"), "");
    assert!(warning("rate: 20mbit, m: 30").starts_with("with m = 30 the bounds grow: video"));
    assert!(warning("rate: 10mbit, m: 3").contains("with m = 3"));
    assert!(warning("rate: 1mbit, m: 3").starts_with("on a link this slow and with m = 3"));
    assert!(!warning("rate: 1mbit").contains("m ="));
}

#[test]
fn charging_drops_shrinks_the_thresholds_so_that_the_delays_still_hold() {
    assert_eq!(thresholds("rate: 20mbit, charge-drops: on")[..2], [4, 10]);
    assert!(schedule("rate: 20mbit, charge-drops: on").warnings.is_empty());
}

#[test]
fn a_setting_that_can_have_no_effect_is_named() {
    for (yaml, key) in [
        ("rate: 20mbit, flows: off, ack-filter: on", "ack-filter"),
        ("rate: 20mbit, flows: wfq, isolation: srchost", "isolation"),
        ("charge-drops: on", "charge-drops"),
    ] {
        let expected = format!("`{key}` has no effect");
        assert!(schedule(yaml).warnings.iter().any(|it| it.contains(&expected)), "{yaml}");
    }
}

#[test]
fn each_isolation_mode_tells_apart_what_its_name_says() {
    // Whether another source, destination and port each make another flow, and another host.
    for (mode, flows, hosts) in [
        ("flowblind", [false; 3], [false; 3]),
        ("srchost", [true, false, false], [true, false, false]),
        ("dsthost", [false, true, false], [false, true, false]),
        ("hosts", [true, true, false], [false; 3]),
        ("flows", [true; 3], [false; 3]),
        ("dual-srchost", [true; 3], [true, false, false]),
        ("dual-dsthost", [true; 3], [false, true, false]),
    ] {
        for direction in [Direction::EGRESS, Direction::INGRESS] {
            let policy = policy(&format!("rate: 20mbit, isolation: {mode}"));
            let schedule = Schedule::new(&policy, &LinkFacts::default(), direction).unwrap();
            let offer = |changed: usize| {
                let mut bytes = [0; 28];
                (bytes[0], bytes[9], bytes[changed]) = (0x45, 17, 1);
                let facts = PacketFacts::new(LinkLayer::RawIp, Bytes(28));
                classify(&bytes[..], &facts, &schedule.settings, || unreachable!("no rules"))
            };
            let (plain, others) = (offer(27), [15, 19, 21].map(offer));
            assert_eq!(others.map(|it| it.flow_hash != plain.flow_hash), flows, "{mode}");
            assert_eq!(others.map(|it| it.host_hash != plain.host_hash), hosts, "{mode}");
        }
    }
}

#[test]
fn with_no_speed_a_preset_is_sized_for_1_gbit_and_promises_nothing() {
    assert_eq!(thresholds(""), thresholds("rate: 1gbit"));
    assert_eq!(schedule("").settings.delay_bound(Class::TOP), None);
    assert!(schedule("").warnings[0].contains("no delay bound"));
}

#[test]
fn the_diffserv_presets_sort_code_points_as_cake_does() {
    let members = |preset: &str, class: &str| {
        let it = schedule(&format!("preset: {preset}"));
        (0..64)
            .filter(|&dscp| it.names[it.settings.by_dscp[dscp].index()] == class)
            .collect::<Vec<_>>()
    };
    assert_eq!(members("diffserv3", "voice"), [4, 44, 46, 48, 56]);
    assert_eq!(members("diffserv4", "voice"), [32, 40, 44, 46, 48, 56]);
    assert_eq!(members("diffserv4", "video"), [4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38]);
    assert_eq!([members("diffserv3", "bulk"), members("diffserv4", "bulk")], [[1, 8]; 2]);
    assert!(
        ["diffserv3", "diffserv4", "diffserv8"]
            .iter()
            .all(|preset| members(preset, "besteffort").contains(&45))
    );
    assert_eq!(members("besteffort", "besteffort").len(), 64);
}

#[test]
fn any_number_of_thresholds_finds_classes_with_ef_above_the_default() {
    for count in 1..=8 {
        let it = schedule(&format!("thresholds: {:?}", (1..=count).collect::<Vec<_>>()));
        assert_eq!(
            (it.names.len(), &*it.names[it.settings.default_class.index()]),
            (count, "besteffort")
        );
        assert!(count == 1 || it.settings.by_dscp[46] < it.settings.default_class);
    }
}

#[test]
fn incoming_rules_on_what_the_firewall_sets_get_a_warning() {
    let policy = policy("rate: 20mbit, rules: [{ class: voice, mark: 1 }]");
    let warnings = |direction| {
        Schedule::new(&policy, &LinkFacts::default(), direction).unwrap().warnings.len()
    };
    assert_eq!([Direction::EGRESS, Direction::INGRESS].map(warnings), [0, 1]);
}

#[test]
fn a_higher_classes_dscp_comes_before_a_lower_ones_match() {
    let it = schedule(
        "classes: [{ name: a, threshold: 1, dscp: EF }, { name: b, threshold: 2, dscp: CS1, match: [{ protocol: udp }] }, { name: c, threshold: 3 }]",
    );
    let packet = |dscp, protocol| Packet {
        dscp,
        protocol,
        addresses: [IpAddr::from([0; 4]); 2],
        ports: [1; 2],
        labels: [0; 2],
        vlan: None,
        length: 60,
    };
    assert_eq!(
        [(46, 17), (0, 17), (8, 6), (0, 6)]
            .map(|(dscp, protocol)| packet(dscp, protocol).class_under(&it)),
        [0, 1, 1, 2]
    );
}

#[test]
fn a_frame_that_is_not_ip_matches_only_rules_that_name_no_field_of_ip() {
    let it = schedule(
        "rules: [{ class: voice, dst: '::/0' }, { class: voice, dscp: CS0 }, { class: bulk, mark: 0 }]",
    );
    let facts = PacketFacts::new(LinkLayer::Ethernet, Bytes(60));
    let info = classify(&[0x88; 60][..], &facts, &it.settings, || it.rules.as_deref());
    assert_eq!(it.names[info.class.index()], "bulk");
}

#[derive(Clone, Debug)]
struct Packet {
    dscp: u8,
    protocol: u8,
    addresses: [IpAddr; 2],
    ports: [u16; 2],
    /// Mark and priority.
    labels: [u32; 2],
    vlan: Option<u16>,
    length: u32,
}

impl Packet {
    fn class_under(&self, schedule: &Schedule) -> usize {
        let (dscp, protocol) = (self.dscp, self.protocol);
        let header = match self.addresses {
            [IpAddr::V4(a), IpAddr::V4(b)] => [
                &[0x45, dscp << 2, 0, 0, 0, 0, 0, 0, 9, protocol, 0, 0][..],
                &a.octets(),
                &b.octets(),
            ]
            .concat(),
            [IpAddr::V6(a), IpAddr::V6(b)] => [
                &[0x60 | dscp >> 2, dscp << 6, 0, 0, 0, 0, protocol, 9][..],
                &a.octets(),
                &b.octets(),
            ]
            .concat(),
            _ => unreachable!("one family"),
        };
        let bytes = [header, self.ports.map(u16::to_be_bytes).concat()].concat();
        let ([mark, priority], vlan_tag) = (self.labels, self.vlan.map(|priority| priority << 13));
        let facts = PacketFacts {
            mark,
            priority,
            vlan_tag,
            ..PacketFacts::new(LinkLayer::RawIp, Bytes(self.length))
        };
        classify(&bytes[..], &facts, &schedule.settings, || schedule.rules.as_deref()).class.index()
    }

    /// What a rule means, with no tables.
    fn matches(&self, rule: &Rule) -> bool {
        fn any<T>(list: &Option<crate::config::List<T>>, test: impl Fn(&T) -> bool) -> bool {
            list.as_ref().is_none_or(|list| list.0.iter().any(test))
        }
        let within = |value: u32| move |span: &Span| span.first <= value && value <= span.last;
        let port = |list: &Option<_>, port: u16| {
            list.is_none() || self.protocol != 1 && any(list, within(port.into()))
        };
        let label = |value: u32| move |pattern: &Masked| value & pattern.mask == pattern.value;
        any(&rule.dscp, |dscp| dscp.0 == self.dscp)
            && any(&rule.protocol, |protocol| protocol.0 == self.protocol)
            && any(&rule.src, |prefix| prefix.0.contains(&self.addresses[0]))
            && any(&rule.dst, |prefix| prefix.0.contains(&self.addresses[1]))
            && port(&rule.src_port, self.ports[0])
            && port(&rule.dst_port, self.ports[1])
            && self.ports.iter().any(|&either| port(&rule.port, either))
            && any(&rule.host, |prefix| prefix.0.contains(&self.addresses[0]))
            && any(&rule.connmark, label(0))
            && any(&rule.mark, label(self.labels[0]))
            && any(&rule.priority, label(self.labels[1]))
            && any(&rule.vlan_priority, |priority| Some(priority.0 as u16) == self.vlan)
            && any(&rule.size, within(self.length.min(65_535)))
    }
}

// Few values, at the edges of the tables' digits and groups, so that rules and packets often meet.
const NUMBERS: [u16; 8] = [0, 1, 15, 16, 17, 255, 65_534, 65_535];
const LABELS: [u32; 5] = [0, 0x7f, 0x80, 0x1000_0080, u32::MAX];
const V4: [&str; 4] = ["0.0.0.0", "32.1.13.184", "32.1.13.185", "32.129.0.1"];
const V6: [&str; 4] = ["::", "2001:db8::1", "2001:db8:0:1::1", "2001:db8::8000:0:1"];

fn packet() -> impl Strategy<Value = Packet> {
    let addresses = (any::<bool>(), 0..4_usize, 0..4_usize)
        .prop_map(|(v4, a, b)| [a, b].map(|at| if v4 { V4[at] } else { V6[at] }.parse().unwrap()));
    let (number, label) = (|| select(&NUMBERS[..]), || select(&LABELS[..]));
    (
        select(vec![0, 46, 63]),
        select(vec![1, 6, 17]),
        addresses,
        [number(), number()],
        [label(), label()],
        proptest::option::of(0..2_u16),
        number(),
    )
        .prop_map(|(dscp, protocol, addresses, ports, labels, vlan, length)| Packet {
            dscp,
            protocol,
            addresses,
            ports,
            labels,
            vlan,
            length: u32::from(length) + 1,
        })
}

fn rule() -> impl Strategy<Value = String> {
    let span = || {
        [select(&NUMBERS[..]), select(&NUMBERS[..])]
            .prop_map(|[a, b]| format!("{}-{}", a.min(b), a.max(b)))
            .boxed()
    };
    let masked = || {
        [select(&LABELS[..]), select(&LABELS[..])]
            .prop_map(|[value, mask]| format!("{}/{mask}", value & mask))
            .boxed()
    };
    let words = |words: &'static [&str]| select(words).prop_map(String::from).boxed();
    any::<bool>().prop_flat_map(move |v4| {
        let (addresses, bits) = if v4 { (&V4, 32) } else { (&V6, 128) };
        let prefix = || {
            (select(&addresses[..]), 0..=bits)
                .prop_map(|(address, length)| format!("{address}/{length}"))
                .boxed()
        };
        let fields = [
            ("dscp", words(&["0", "EF", "0,63"])),
            ("protocol", words(&["tcp", "udp", "icmp,udp"])),
            ("src", prefix()),
            ("dst", prefix()),
            ("src-port", span()),
            ("dst-port", span()),
            ("mark", masked()),
            ("priority", masked()),
            ("vlan-priority", words(&["0", "1"])),
        ];
        let fields = fields.map(|(key, value)| {
            proptest::option::weighted(
                0.45,
                value.prop_map(move |value| format!("{key}: '{value}', ")),
            )
        });
        let rarer =
            [("host", prefix()), ("port", span()), ("connmark", masked())].map(|(key, value)| {
                proptest::option::weighted(
                    0.15,
                    value.prop_map(move |value| format!("{key}: '{value}', ")),
                )
            });
        (fields, rarer, span(), 0..8).prop_map(|(fields, rarer, size, class)| {
            format!(
                "{{ {}size: '{size}', class: c{class} }}",
                fields.into_iter().chain(rarer).flatten().collect::<String>()
            )
        })
    })
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(2016), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_tables_find_the_first_matching_rule(rules in vec(rule(), 1..=256), packets in vec(packet(), 300)) {
        let classes: Vec<_> = (0..8).map(|class| format!("{{ name: c{class}, threshold: {} }}", class + 1)).collect();
        let yaml = format!("classes: [{}], rules: [{}]", classes.join(", "), rules.join(", "));
        let (rules, schedule) = (policy(&yaml).rules.unwrap(), schedule(&yaml));
        for packet in packets {
            let first = rules.iter().find(|rule| packet.matches(rule)).and_then(|rule| rule.class.as_deref());
            prop_assert_eq!(&schedule.names[packet.class_under(&schedule)], first.unwrap_or("c7"), "{:?}", packet);
        }
    }

    #[test]
    fn derived_thresholds_rise_fit_the_queue_and_meet_every_delay(limits in vec((0..8_u32, 1..1000_u64), 1..=8), m in 1..5_u64) {
        let mut limits: Vec<_> = limits.iter().map(|&(power, digits)| digits * 4_u64.pow(power)).collect();
        limits.sort_unstable();
        let prices: Vec<_> = (0..8).map(|class| m * class).collect();
        let meets = |thresholds: &[u64]| (0..limits.len()).all(|class| fsb_departures(&thresholds[..=class], &prices) <= limits[class]);
        match derive(&limits.iter().copied().map(Target::Departures).collect::<Vec<_>>(), &prices, Floor::Rising) {
            Ok(thresholds) => prop_assert!(meets(&thresholds) && thresholds.is_sorted_by(|a, b| a < b) && thresholds[limits.len() - 1] <= 65_500),
            Err(_) => prop_assert!(!meets(&[1, 2, 3, 4, 5, 6, 7, 8])),
        }
    }
}
