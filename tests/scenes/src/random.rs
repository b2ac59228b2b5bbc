//! Scenes that a seed draws, so that nobody chose them.

use crate::link::Link;
use crate::{Bursts, Kind, Source};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

const UNMARKED: u8 = 0;
const CS1: u8 = 8;
const AF41: u8 = 34;
const EF: u8 = 46;
const HOSTS: Range<u8> = 0..4;
const CALL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Transfers,
    Calls,
    Video,
    Pages,
}

/// Sources that are judged together.
pub struct Part {
    pub role: Role,
    pub about: String,
    pub sources: Vec<Source>,
}

impl Part {
    pub fn is_marked(&self) -> bool {
        self.sources[0].dscp != UNMARKED
    }
}

pub struct Scene {
    pub link: Link,
    pub ipv6: bool,
    pub ecn: bool,
    pub parts: Vec<Part>,
}

impl Scene {
    pub fn draw(seed: u64) -> Self {
        let mut dice = Dice(SmallRng::seed_from_u64(seed));
        let link = Link {
            rate: dice.spread(5.0..2000.0).round() as u64 * 100_000,
            round_trip: Duration::from_millis(dice.spread(5.0..150.0).round() as u64),
            incoming: dice.chance(0.5),
        };
        let (ipv6, ecn) = (dice.chance(0.3), dice.chance(0.3));
        let parts = [
            Some(dice.transfers(&[UNMARKED])),
            dice.chance(0.5).then(|| dice.transfers(&[UNMARKED, UNMARKED, CS1])),
            dice.chance(0.9).then(|| dice.calls(link, ipv6)),
            dice.chance(0.7).then(|| dice.video(link)),
            dice.chance(0.7).then(|| dice.pages(link)),
        ];
        Self { link, ipv6, ecn, parts: parts.into_iter().flatten().collect() }
    }

    pub fn sources(&self) -> Vec<Source> {
        self.parts.iter().flat_map(|part| part.sources.iter().copied()).collect()
    }
}

impl fmt::Display for Scene {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, IPv{}", self.link, if self.ipv6 { 6 } else { 4 })?;
        f.write_str(if self.ecn { ", ECN" } else { "" })?;
        self.parts.iter().try_for_each(|part| {
            let Source { host, dscp, .. } = part.sources[0];
            let marks = [(CS1, " CS1"), (AF41, " AF41"), (EF, " EF")];
            let mark = marks.iter().find(|it| it.0 == dscp).map_or("", |it| it.1);
            write!(f, "; {}{mark}: {}", char::from(b'A' + host), part.about)
        })
    }
}

struct Dice(SmallRng);

impl Dice {
    fn chance(&mut self, chance: f64) -> bool {
        self.0.random_bool(chance)
    }

    /// Each doubling within `range` is as likely as any other.
    fn spread(&mut self, range: Range<f64>) -> f64 {
        self.0.random_range(range.start.ln()..range.end.ln()).exp()
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).expect("there is a choice")
    }

    fn part(&mut self, role: Role, about: String, marks: &[u8], kinds: Vec<Kind>) -> Part {
        let (host, dscp) = (self.0.random_range(HOSTS), self.one_of(marks));
        let sources = kinds.into_iter().map(|kind| Source { host, dscp, kind }).collect();
        Part { role, about, sources }
    }

    fn transfers(&mut self, marks: &[u8]) -> Part {
        let count = self.spread(1.0..24.0) as usize;
        let kind = Kind::Transfers { count, congestion_control: "cubic" };
        self.part(Role::Transfers, format!("{count} transfers"), marks, vec![kind])
    }

    /// They take at most 23% of the link, which is within voice's share.
    fn calls(&mut self, link: Link, ipv6: bool) -> Part {
        let bytes = self.one_of(&[74, 134, 214]) + if ipv6 { 20 } else { 0 };
        let each = 8.0 * bytes as f64 / CALL_INTERVAL.as_secs_f64();
        let most = (0.23 * link.rate as f64 / each).clamp(1.0, 50.0) as usize;
        let count = self.0.random_range(1..=most);
        let call = |_| {
            let (interval, phase) = (CALL_INTERVAL, CALL_INTERVAL.mul_f64(self.0.random()));
            Kind::Bursts(Bursts { interval, phase, bytes, packets: 1, key_packets: 1 })
        };
        let kinds = (0..count).map(call).collect();
        self.part(Role::Calls, format!("{count} calls of {bytes} B"), &[EF, EF, UNMARKED], kinds)
    }

    fn video(&mut self, link: Link) -> Part {
        let rate = (link.rate as f64 * self.0.random_range(0.08..0.42)).min(25e6);
        let frame = rate / 8.0 / 30.0;
        let key_frame = frame * self.0.random_range(1.0..5.0);
        let about = format!("video of {:.0} kbit/s, key {:.1} kB", rate / 1e3, key_frame / 1e3);
        let kind = Kind::Bursts(Bursts::video(frame, key_frame));
        self.part(Role::Video, about, &[AF41, UNMARKED], vec![kind])
    }

    fn pages(&mut self, link: Link) -> Part {
        let connections = self.0.random_range(1..=8);
        let kilobytes = (self.spread(8.0..100.0) * link.scale().sqrt()).ceil() as usize;
        let kind = Kind::Pages { connections, bytes: 1000 * kilobytes };
        let about = format!("pages of {connections} × {kilobytes} kB");
        self.part(Role::Pages, about, &[UNMARKED], vec![kind])
    }
}
