//! Steady sources of packets, on a link with the default preset's classes.

use crate::rig::{FULL, Rig};
use scheduler_common::classify::Ecn;
use scheduler_common::settings::{Excess, FlowMode};
use scheduler_common::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings};

pub const VOICE: usize = 0;
pub const VIDEO: usize = 1;
pub const DEFAULT: usize = 2;
pub const BULK: usize = 3;
/// Of a full packet at 20 Mbit/s.
pub const PACKET_TIME: u64 = 605_600;
pub const LENGTH: Nanos = Nanos::from_millis(5000);
const LAST_SECOND: Nanos = Nanos::from_millis(4000);

pub fn preset(flows: FlowMode, thresholds: &[u16], rate: u64) -> Settings {
    let mut settings = Settings::new(thresholds, 1);
    (settings.flows, settings.default_class) = (flows, Class::new(DEFAULT));
    for (class, part) in settings.classes.0.iter_mut().zip([4, 2]) {
        class.share = Pace::of(Rate(rate / part));
        class.overflow = if flows == FlowMode::Fair { Excess::Demote } else { Excess::Drop };
    }
    settings.shape(Rate(rate));
    settings
}

/// At 20 Mbit/s.
pub fn diffserv4(flows: FlowMode) -> Settings {
    preset(flows, &[7, 16, 48, 176], 20_000_000)
}

fn mixed(number: u64) -> u64 {
    let once = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let twice = (once ^ once >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    twice ^ twice >> 32
}

pub fn packet(class: usize, size: Bytes, flow: u64) -> PacketInfo {
    PacketInfo { flow_hash: mixed(flow), ..PacketInfo::plain(Class::new(class), size) }
}

pub fn ecn(capable: bool) -> Ecn {
    if capable { Ecn::CLASSIC } else { Ecn::INCAPABLE }
}

/// Packets at a steady pace, taking turns among `flows` flows and `hosts` hosts.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub class: usize,
    pub size: Bytes,
    pub gap: u64,
    pub flows: u64,
    pub hosts: u64,
    /// The first of its hosts. Unless stated, each source has hosts of its own.
    pub host: Option<u64>,
    pub ecn: Ecn,
    /// In nanoseconds, as is `gap`.
    pub start: u64,
}

pub const fn light(class: usize) -> Source {
    Source {
        class,
        size: Bytes(214),
        gap: 20_000_000,
        flows: 1,
        hosts: 1,
        host: None,
        ecn: Ecn::INCAPABLE,
        start: 0,
    }
}

pub const fn heavy(class: usize, percent_of_link: u64) -> Source {
    Source { size: FULL, gap: PACKET_TIME * 100 / percent_of_link, ..light(class) }
}

#[derive(Clone, Debug, Default)]
pub struct Fate {
    pub offered: u64,
    pub sent: u64,
    /// Those that were not left over when the sources stopped.
    pub sent_in_time: u64,
    /// Those that came in the last second.
    pub lost_at_end: u64,
    /// After the first 100 ms, and in the last second.
    pub longest: Nanos,
    pub longest_at_end: Nanos,
}

impl Fate {
    pub fn loses_nothing(&self) -> bool {
        self.sent == self.offered
    }

    /// For full packets at 20 Mbit/s.
    pub fn percent_of_link(&self) -> u64 {
        100 * self.sent_in_time * PACKET_TIME / LENGTH.0
    }
}

pub fn run(settings: &Settings, sources: &[Source]) -> (Rig, Vec<Fate>) {
    let (mut rig, mut fates, mut origins) =
        (Rig::new(settings), vec![Fate::default(); sources.len()], Vec::new());
    let start = rig.now;
    let due = |source: usize, fates: &[Fate]| {
        Nanos(
            sources[source].start
                + fates[source].offered * sources[source].gap
                + 7919 * source as u64,
        )
    };
    loop {
        let source = (0..sources.len()).min_by_key(|&source| due(source, &fates)).unwrap();
        let time = due(source, &fates);
        let horizon = if time > LENGTH { time + LENGTH } else { time };
        for (number, left) in rig.run_until(start + horizon) {
            let (origin, arrived): (usize, Nanos) = origins[number as usize];
            let fate: &mut Fate = &mut fates[origin];
            fate.sent += 1;
            fate.sent_in_time += u64::from(left < start + LENGTH);
            fate.lost_at_end -= u64::from(arrived > start + LAST_SECOND);
            for (longest, from) in [
                (&mut fate.longest, Nanos::from_millis(100)),
                (&mut fate.longest_at_end, LAST_SECOND),
            ] {
                if arrived > start + from {
                    *longest = left.since(arrived).max(*longest);
                }
            }
        }
        if time > LENGTH {
            assert!(rig.total(|class| class.late) == 0 || rig.engine.counters.oversize != 0);
            return (rig, fates);
        }
        origins.push((source, rig.now));
        let (Source { class, size, flows, hosts, host, ecn, .. }, count) =
            (sources[source], fates[source].offered);
        let own = (source as u64 + 1) << 32;
        rig.offer(&PacketInfo {
            host_hash: mixed(host.unwrap_or(own) + count % hosts) as u32,
            ecn,
            ..packet(class, size, own + count % flows)
        });
        fates[source].offered += 1;
        fates[source].lost_at_end += u64::from(time > LAST_SECOND);
    }
}
