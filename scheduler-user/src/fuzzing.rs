//! What the targets in fuzz/ run: one function for each kind of input that fsb parses. None may panic,
//! and whatever is accepted must come back the same when it is written and read again.

use crate::attachment::Record;
use crate::attachment::preview::Preview;
use crate::config::{
    ConfigFile, Delay, Dscp, LinkOverhead, LinkRate, MarkMask, Masked, Metrics, PolicerRate,
    Probability, Protocol, RoundTrip, Size, Span, printing,
};
use crate::import::{Choice, Findings};
use crate::planning::capture::{Found, Segments, records};
use crate::schedule::{LinkFacts, Schedule, defaults};
use scheduler_common::Bytes;
use scheduler_common::classify::{self, Headers, LinkLayer, PacketFacts, Rewrite};
use scheduler_common::layout::Direction;
use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::LazyLock;

/// These make the classifier read all that it can.
const DEEP_SETTINGS: &str = "{ rate: 9mbit, link: docsis, isolation: triple-isolate, ack-filter: on, \
    rules: [{ port: 1-99, size: 60-99, host: '2001:db8::/32', vlan-priority: 3, class: voice }] }";

/// A frame, as the qdisc, the hooks and the relay read it.
pub fn packets(bytes: &[u8]) {
    static SCHEDULE: LazyLock<Schedule> = LazyLock::new(|| {
        let policy = serde_yaml::from_str(DEEP_SETTINGS).unwrap();
        Schedule::new(&policy, &LinkFacts::default(), Direction::EGRESS).unwrap()
    });
    for link_layer in [LinkLayer::Ethernet, LinkLayer::RawIp] {
        let facts = PacketFacts::new(link_layer, Bytes(bytes.len() as u32));
        let rules = || SCHEDULE.rules.as_deref();
        let read = |frame: &[u8]| classify::classify(frame, &facts, &SCHEDULE.settings, rules);
        let before = read(bytes);
        assert!(before.class <= SCHEDULE.settings.last);
        Headers::find(bytes, link_layer);
        classify::probe_identifier(bytes, link_layer);
        let wash = Rewrite::wash(bytes, link_layer).map(|(wash, _)| wash);
        for rewrite in [wash, Rewrite::congestion_mark(bytes, link_layer)].into_iter().flatten() {
            let mut frame = bytes.to_vec();
            rewrite.apply(&mut frame);
            assert_eq!(read(&frame).flow_hash, before.flow_hash, "a rewrite changed the flow");
        }
    }
    // The relay joins the pieces of a GSO packet.
    crate::relay::segments::Run::join(bytes.chunks(bytes.len().div_ceil(3).max(1)));
}

/// A configuration file, and the schedules that it gives.
pub fn settings(bytes: &[u8]) {
    let Ok(file) = ConfigFile::parse("fuzz".as_ref(), bytes) else { return };
    file.warnings().for_each(drop);
    for ((device, direction), policy) in &file.policies {
        if let Err(mistake) = Preview::assuming(LinkFacts::default(), policy, *direction) {
            file.locate(device, *direction, &mistake);
        }
    }
    let written = printing::to_yaml(&file.policies);
    let again = ConfigFile::parse("again".as_ref(), written.as_bytes());
    assert_eq!(again.expect(&written).policies, file.policies);
}

/// One value, as a flag or the file gives it.
pub fn units(bytes: &[u8]) {
    fn check<Value: FromStr<Err: Debug> + Display + PartialEq + Debug>(text: &str) {
        if let Ok(value) = text.parse::<Value>() {
            let written = value.to_string();
            assert_eq!(written.parse::<Value>().expect(&written), value, "{written}");
        }
    }
    let checks = [
        check::<Delay>,
        check::<Dscp>,
        check::<LinkOverhead>,
        check::<LinkRate>,
        check::<MarkMask>,
        check::<Masked>,
        check::<Metrics>,
        check::<PolicerRate>,
        check::<Probability>,
        check::<Protocol>,
        check::<RoundTrip>,
        check::<Size>,
        check::<Span>,
    ];
    checks.into_iter().for_each(|check| check(&String::from_utf8_lossy(bytes)));
}

/// Another shaper's settings.
pub fn imports(bytes: &[u8]) {
    let mut findings = Findings::default();
    if findings.read_bytes("wan.iface.conf".as_ref(), bytes).is_ok() {
        findings.policies(Choice::default()).ok();
    }
}

/// A pcap or pcapng file, with any link layer.
pub fn captures(bytes: &[u8]) {
    let take = |found: Found| {
        if let Found::Packet(packet) = found
            && let Some(segments) = Segments::of(&packet, 1500)
        {
            assert!(
                segments.count() > 0 && segments.sizes().take(4).all(|size| size <= packet.size)
            );
        }
        Ok(())
    };
    records::read(bytes, take).ok();
}

/// The settings that a running attachment has stored.
pub fn records(bytes: &[u8]) {
    let Ok(record) = Record::parse(bytes) else { return };
    defaults::written_out(&record.policy, &record.link, Direction::EGRESS);
    if let Ok(written) = record.to_bytes() {
        assert_eq!(Record::parse(&written).unwrap(), record);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Target = fn(&[u8]);

    /// The seeds include each input that has ever made a target fail.
    #[test]
    fn every_seed_passes() {
        let targets: [(&str, Target); 6] = [
            ("captures", captures),
            ("imports", imports),
            ("packets", packets),
            ("records", records),
            ("settings", settings),
            ("units", units),
        ];
        for (name, target) in targets {
            let folder = format!("{}/../fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
            let seeds = std::fs::read_dir(folder).unwrap();
            let read = seeds.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap()));
            assert!(read.count() > 0, "{name} has no seed");
        }
    }
}
