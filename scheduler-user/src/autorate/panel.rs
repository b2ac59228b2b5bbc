//! The reflectors together: whom to ask next, and what their answers agree on.
//!
//! A queue at our bottleneck delays every reflector's probes, and any other trouble only some. So
//! the vote is the middle one of the three newest answers, or the lower of two.

use super::Seconds;
use super::reflector::{AGREEMENT, Echo, Health, Reflector, Standing};
use std::collections::VecDeque;
use std::net::IpAddr;

/// How long an answer is waited for. A buffer that was sized for a fast link takes this long after a deep fall.
pub const PATIENCE: Seconds = 90.0;
/// Longer than a radio's pause or a satellite's handover.
const LOST_AFTER: Seconds = 5.0;
const LOST_AFTER_PROBES: u32 = 3;
/// A reflector that has no vote is asked this often, to see whether it has mended.
const RECHECK: Seconds = 1.0;
/// A reflector is slow if its round trip is this much longer than the others'.
const SLOWNESS: Seconds = 0.1;
/// The least round trip is that of one or two such periods.
const PERIOD: Seconds = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeKind {
    Echo,
    Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub to: IpAddr,
    pub kind: ProbeKind,
    pub sequence: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub from: IpAddr,
    pub sequence: u16,
    pub received: Seconds,
    /// When the reflector received the probe, by its own clock.
    pub stamp: Option<Seconds>,
}

/// A part of a probe's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    Out,
    Back,
    RoundTrip,
}

impl Leg {
    pub const ALL: [Self; 3] = [Self::Out, Self::Back, Self::RoundTrip];
}

/// The delay that one probe met on one leg, over the least that the leg takes.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub sent: Seconds,
    pub received: Seconds,
    pub rise: Seconds,
    pub jitter: Seconds,
}

pub struct Vote {
    pub round_trip: Sample,
    /// Out and back, where timestamps tell them apart.
    pub one_way: Option<[Sample; 2]>,
}

struct Pending {
    sequence: u16,
    reflector: usize,
    sent: Seconds,
}

pub struct Panel {
    reflectors: Vec<Reflector>,
    pending: VecDeque<Pending>,
    sequence: u16,
    heard_at: Seconds,
    /// When the first probe since the last answer was sent, and how many there have been.
    unanswered: Option<(Seconds, u32)>,
    period_ends: Seconds,
}

impl Panel {
    pub fn new(addresses: &[IpAddr]) -> Self {
        Self {
            reflectors: addresses.iter().copied().map(Reflector::new).collect(),
            pending: VecDeque::new(),
            sequence: 0,
            heard_at: Seconds::NEG_INFINITY,
            unanswered: None,
            period_ends: Seconds::NEG_INFINITY,
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.reflectors.iter().map(|it| it.address)
    }

    /// Whether no reflector answers any more.
    pub fn is_lost(&self, now: Seconds) -> bool {
        self.unanswered
            .is_some_and(|(since, probes)| now > since + LOST_AFTER && probes > LOST_AFTER_PROBES)
    }

    /// The round trip of the idle link, or zero while that is unknown.
    pub fn round_trip(&self) -> Seconds {
        let heard =
            self.reflectors.iter().filter(|it| it.health(Seconds::INFINITY) != Health::Silent);
        let mut least: Vec<_> = heard.map(Reflector::least_round_trip).collect();
        least.sort_by(Seconds::total_cmp);
        least.get(usize::from(least.len() > 2)).copied().unwrap_or(0.0)
    }

    pub fn standings(&self, now: Seconds) -> Vec<Standing> {
        let (slow, lost) = (self.round_trip() + SLOWNESS, self.is_lost(now));
        let health = |it: &Reflector| if lost { Health::Silent } else { it.health(slow) };
        self.reflectors.iter().map(|it| it.standing(health(it))).collect()
    }

    /// The good reflectors, or failing that all that answer.
    fn voters(&self) -> Vec<usize> {
        let slow = self.round_trip() + SLOWNESS;
        let those = |fits: fn(Health) -> bool| -> Vec<_> {
            (0..self.reflectors.len())
                .filter(|&at| fits(self.reflectors[at].health(slow)))
                .collect()
        };
        let good = those(|health| health == Health::Good);
        if good.is_empty() { those(|health| health != Health::Silent) } else { good }
    }

    /// What to send now: a probe for the voter whose turn it is, and while the link is `busy`
    /// perhaps one for a reflector that has no vote.
    pub fn probe(&mut self, now: Seconds, busy: bool) -> Vec<Probe> {
        while self.pending.front().is_some_and(|it| it.sent < now - PATIENCE) {
            self.pending.pop_front();
        }
        let voters = self.voters();
        let longest_unasked = |fits: &dyn Fn(usize) -> bool| {
            let asked_at = |&at: &usize| self.reflectors[at].probed_at;
            let fitting = (0..self.reflectors.len()).filter(|&at| fits(at));
            fitting.min_by(|a, b| asked_at(a).total_cmp(&asked_at(b)))
        };
        let chosen = if busy && !voters.is_empty() {
            let is_due = |at: usize| self.reflectors[at].probed_at < now - RECHECK;
            [
                longest_unasked(&|at| voters.contains(&at)),
                longest_unasked(&|at| !voters.contains(&at) && is_due(at)),
            ]
        } else if self.unanswered.is_some_and(|(_, probes)| probes % 2 == 1) && !voters.is_empty() {
            // A row of silent reflectors must not pass for a silent link.
            [longest_unasked(&|at| voters.contains(&at)), None]
        } else {
            [longest_unasked(&|_| true), None]
        };

        let mut probes = Vec::new();
        for at in chosen.into_iter().flatten() {
            let reflector = &mut self.reflectors[at];
            for &kind in reflector.probe(now, self.heard_at) {
                self.sequence = self.sequence.wrapping_add(1);
                let sequence = self.sequence;
                self.pending.push_back(Pending { sequence, reflector: at, sent: now });
                probes.push(Probe { to: reflector.address, kind, sequence });
            }
        }
        self.unanswered.get_or_insert((now, 0)).1 += 1;
        probes
    }

    /// Takes an answer, and gives the vote that it leads to, if any.
    pub fn answer(&mut self, answer: &Answer) -> Option<Vote> {
        let asked = |it: &Pending| {
            it.sequence == answer.sequence && self.reflectors[it.reflector].address == answer.from
        };
        let place = self.pending.iter().rposition(asked)?;
        let Pending { reflector: at, sent, .. } = self.pending.remove(place)?;
        let received = answer.received.max(sent);
        let echo = self.reflectors[at].answer(sent, received, answer.stamp);
        (self.heard_at, self.unanswered) = (received, None);

        let voters = self.voters();
        let vote = self.vote(&self.newest_answers(&voters));
        self.reflectors[at].compare(echo.rise, &vote.round_trip);
        voters.contains(&at).then_some(vote)
    }

    /// The last answers of up to three voters, newest first.
    fn newest_answers(&self, voters: &[usize]) -> Vec<(&Reflector, Echo)> {
        let voting = voters.iter().map(|&at| &self.reflectors[at]);
        let mut newest: Vec<_> = voting.filter_map(|it| Some((it, it.latest?))).collect();
        // A lone reflector has only its own last answer to be checked against.
        if let [(lone, _)] = newest[..] {
            newest.extend(lone.previous.map(|echo| (lone, echo)));
        }
        newest.sort_by(|(_, a), (_, b)| b.sent.total_cmp(&a.sent));
        newest.truncate(3);
        newest
    }

    fn vote(&self, newest: &[(&Reflector, Echo)]) -> Vote {
        let elect = |leg: Leg, rise_of: &dyn Fn(&Echo) -> Seconds, jitter_from: &[&Reflector]| {
            let rises = newest.iter().map(|(_, echo)| (rise_of(echo), echo));
            let (rise, echo) = lower_median(rises.collect(), |&(rise, _)| rise);
            let jitter =
                lower_median(jitter_from.iter().map(|it| it.jitter(leg)).collect(), |&it| it);
            Sample { sent: echo.sent, received: echo.received, rise, jitter }
        };
        let all: Vec<_> = newest.iter().map(|&(it, _)| it).collect();
        let round_trip = elect(Leg::RoundTrip, &|echo| echo.rise, &all);

        // An answer with no timestamp is divided like the newest that has one.
        let stamped = || newest.iter().filter(|(_, echo)| echo.outward.is_some());
        let model = stamped()
            .find_map(|(_, echo)| Some((echo.outward? + 1e-4) / (echo.rise.max(0.0) + 2e-4)));
        let one_way = model.map(|share| {
            let out = |echo: &Echo| echo.outward.unwrap_or(share.min(1.0) * echo.rise.max(0.0));
            let stamping: Vec<_> = stamped().map(|&(it, _)| it).collect();
            [
                elect(Leg::Out, &out, &stamping),
                elect(Leg::Back, &|echo| echo.rise.max(0.0) - out(echo), &stamping),
            ]
        });
        // Two clocks that blame opposite directions would otherwise clear both.
        let explains =
            |[out, back]: &[Sample; 2]| out.rise + back.rise > round_trip.rise / 2.0 - AGREEMENT;
        Vote { round_trip, one_way: one_way.filter(explains) }
    }

    /// Takes `leg` of every route to have become longer for good.
    pub fn lengthen(&mut self, leg: Leg, by: Seconds) {
        self.reflectors.iter_mut().for_each(|it| it.lengthen(leg, by));
    }

    /// Lets old least round trips lapse. The caller leaves this out while a queue stands.
    pub fn age(&mut self, now: Seconds) {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            self.reflectors.iter_mut().for_each(Reflector::begin_period);
        }
    }
}

/// `items` must not be empty.
fn lower_median<T>(mut items: Vec<T>, value: impl Fn(&T) -> Seconds) -> T {
    items.sort_by(|a, b| value(a).total_cmp(&value(b)));
    items.swap_remove((items.len() - 1) / 2)
}
