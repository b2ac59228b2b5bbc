//! What is known of one reflector.

use super::Seconds;
use super::clock::RemoteClock;
use super::jitter::Jitter;
use super::panel::{Leg, ProbeKind, Sample};
use serde::Serialize;
use std::collections::VecDeque;
use std::net::IpAddr;

/// Smaller differences between reflectors mean nothing.
pub const AGREEMENT: Seconds = 0.006;
/// After missing this many queues in a row that the others met, it is on our side of them.
const QUEUES_MISSED: u32 = 4;
/// After this many probes in a row that others answered and it did not, it is silent.
const MISSES: u32 = 4;
/// After this many timestamp requests in a row with no answer, it gets echo requests.
const STAMP_TRIES: u32 = 3;
/// It is asked for a timestamp again after a wait that doubles between these two.
const STAMP_RETRY: (Seconds, Seconds) = (0.25, 120.0);
/// When this many answers in a row are later than the others', its own route has changed.
const LATE_IN_A_ROW: usize = 6;
/// It is erratic from when the first share of its answers disagree with the vote until the second do.
const DISSENT: (f64, f64) = (0.35, 0.1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Good,
    Silent,
    /// Its answers take so much longer than the others' that their news is old.
    Slow,
    /// Its delay moves when the others' does not.
    Erratic,
    /// It misses the queues that the others meet, so it answers from our side of the bottleneck.
    Near,
}

impl Health {
    pub const ALL: [Self; 5] = [Self::Good, Self::Silent, Self::Slow, Self::Erratic, Self::Near];

    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Silent => "silent",
            Self::Slow => "slow",
            Self::Erratic => "erratic",
            Self::Near => "near",
        }
    }
}

/// A reflector as users see it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Standing {
    pub address: IpAddr,
    pub health: Health,
    /// Whether its timestamps tell the two directions apart.
    pub timestamps: bool,
    /// The round trip of the reflector's last answer.
    #[serde(rename = "round_trip_seconds")]
    pub round_trip: Option<Seconds>,
    pub probes: u64,
    pub answers: u64,
}

/// One answered probe.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    pub sent: Seconds,
    pub received: Seconds,
    /// Over the least round trip, and negative if it is a new least.
    pub rise: Seconds,
    /// The part of the rise that was on the way out.
    pub outward: Option<Seconds>,
}

pub struct Reflector {
    pub address: IpAddr,
    pub latest: Option<Echo>,
    /// The answer before the latest.
    pub previous: Option<Echo>,
    pub probed_at: Seconds,
    /// The least round trips of the last period and of this one.
    least: [Seconds; 2],
    clock: RemoteClock,
    jitter: [Jitter; Leg::ALL.len()],
    /// How much later than the vote its last answers were, as long as each was late.
    lateness: VecDeque<Seconds>,
    dissent: f64,
    erratic: bool,
    queues_missed: u32,
    misses: u32,
    stamp_tries: u32,
    /// When to ask for a timestamp again, and the wait after that.
    stamp_retry: (Seconds, Seconds),
    probes: u64,
    answers: u64,
}

impl Reflector {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            latest: None,
            previous: None,
            probed_at: Seconds::NEG_INFINITY,
            least: [Seconds::INFINITY; 2],
            clock: RemoteClock::default(),
            jitter: Default::default(),
            lateness: VecDeque::new(),
            dissent: 0.0,
            erratic: false,
            queues_missed: 0,
            misses: 0,
            stamp_tries: STAMP_TRIES,
            stamp_retry: (Seconds::NEG_INFINITY, STAMP_RETRY.0),
            probes: 0,
            answers: 0,
        }
    }

    /// Infinite until it has answered.
    pub fn least_round_trip(&self) -> Seconds {
        self.least[0].min(self.least[1])
    }

    pub fn jitter(&self, leg: Leg) -> Seconds {
        self.jitter[leg as usize].mean()
    }

    /// `slow` is the round trip from which it counts as slow.
    pub fn health(&self, slow: Seconds) -> Health {
        match () {
            () if self.answers == 0 || self.misses >= MISSES => Health::Silent,
            () if self.queues_missed >= QUEUES_MISSED => Health::Near,
            () if self.erratic => Health::Erratic,
            () if self.least_round_trip() > slow => Health::Slow,
            () => Health::Good,
        }
    }

    pub fn standing(&self, health: Health) -> Standing {
        Standing {
            address: self.address,
            health,
            timestamps: self.stamp_tries < STAMP_TRIES && self.clock.is_believed(),
            round_trip: self.latest.map(|echo| echo.received - echo.sent),
            probes: self.probes,
            answers: self.answers,
        }
    }

    /// What to send it now. `heard_at` is when any reflector last answered, since a silence of the
    /// whole link says nothing against this one.
    pub fn probe(&mut self, now: Seconds, heard_at: Seconds) -> &'static [ProbeKind] {
        let answered = self.latest.is_some_and(|echo| echo.received > self.probed_at);
        self.misses += u32::from(!answered && heard_at > self.probed_at);
        self.probed_at = now;
        self.probes += 1;
        if self.stamp_tries < STAMP_TRIES {
            self.stamp_tries += 1;
            return &[ProbeKind::Timestamp];
        }
        let (due, wait) = self.stamp_retry;
        // IPv6 has no timestamp request.
        if now < due || self.address.is_ipv6() {
            return &[ProbeKind::Echo];
        }
        self.stamp_retry = (now + wait, (2.0 * wait).min(STAMP_RETRY.1));
        &[ProbeKind::Echo, ProbeKind::Timestamp]
    }

    /// `stamp` is when it received the probe, by its own clock.
    pub fn answer(&mut self, sent: Seconds, received: Seconds, stamp: Option<Seconds>) -> Echo {
        let round_trip = received - sent;
        let rise = if self.answers == 0 { 0.0 } else { round_trip - self.least_round_trip() };
        self.least[1] = self.least[1].min(round_trip);
        if stamp.is_some() {
            (self.stamp_tries, self.stamp_retry) = (0, (received, STAMP_RETRY.0));
        }
        let outward = stamp.and_then(|stamp| self.clock.outward_part(stamp - sent, rise));
        self.jitter[Leg::RoundTrip as usize].add(round_trip);
        if let Some(outward) = outward {
            self.jitter[Leg::Out as usize].add(outward);
            self.jitter[Leg::Back as usize].add(rise - outward);
        }
        // Two requests that were sent together count as one probe.
        self.answers += u64::from(self.latest.is_none_or(|echo| echo.sent != sent));
        (self.misses, self.previous) = (0, self.latest);
        *self.latest.insert(Echo { sent, received, rise, outward })
    }

    /// Judges it by the `rise` of its last answer, beside the vote.
    pub fn compare(&mut self, rise: Seconds, vote: &Sample) {
        let noise = AGREEMENT + 7.0 * vote.jitter;
        if vote.rise > noise {
            self.queues_missed = if rise < vote.rise / 4.0 { self.queues_missed + 1 } else { 0 };
        }
        // The two probes may have met a queue that was filling or draining.
        let lateness = rise - vote.rise;
        let late = lateness > noise + 0.01 + vote.rise.abs();
        self.dissent += (f64::from(late) - self.dissent) / 16.0;
        self.erratic = self.dissent > if self.erratic { DISSENT.1 } else { DISSENT.0 };
        if !late {
            return self.lateness.clear();
        }
        self.lateness.push_back(lateness);
        if self.lateness.len() == LATE_IN_A_ROW {
            let least = self.lateness.drain(..).fold(Seconds::INFINITY, Seconds::min);
            self.lengthen(Leg::RoundTrip, least);
        }
    }

    /// Takes `leg` of its route to have become longer for good.
    pub fn lengthen(&mut self, leg: Leg, by: Seconds) {
        let least = self.least_round_trip();
        let Some(echo) = &mut self.latest else { return };
        let by = by.min(echo.received - echo.sent - least).max(0.0);
        (self.least, self.previous) = ([least + by; 2], None);
        let outward = match leg {
            Leg::Out => by,
            Leg::Back => 0.0,
            Leg::RoundTrip => echo.outward.unwrap_or(0.0).min(by),
        };
        self.clock.lengthen(outward);
        echo.rise -= by;
        echo.outward = echo.outward.map(|part| (part - outward).max(0.0));
    }

    /// Forgets the least round trip of the period before last, so that a slow drift is followed.
    pub fn begin_period(&mut self) {
        if self.least[1].is_finite() {
            self.least = [self.least[1], Seconds::INFINITY];
        }
    }
}
