//! The rate of one direction. It climbs until a queue shows, and then drains that queue.

use super::advice::{Advice, Adviser};
use super::history::{History, Traffic};
use super::panel::Sample;
use super::{Bits, BitsPerSecond, Seconds};
use scheduler_common::layout::Direction;
use scheduler_common::{Bytes, Rate};
use std::collections::VecDeque;

/// The part of the capacity at which a climb begins.
const MARGIN: f64 = 0.96;
/// Incoming bursts reach the bottleneck before we can smooth them. So that direction leaves this
/// much more room for each second that a packet takes, up to a limit.
const ROOM_FOR_BURSTS: f64 = 22.0;
const MOST_ROOM: f64 = 0.045;
/// Up to the known capacity the rate grows by this much a second.
const SLOW_GROWTH: f64 = 0.06;
/// On a link whose capacity has just moved, it grows by up to this much more.
const MOST_UNREST: f64 = 0.5;
/// Measurements of a steady link differ by up to this part.
const ROUGHNESS: f64 = 0.05;
/// Beyond the capacity the growth rises by this many times the excess, since the link has become faster.
const BOLDNESS: f64 = 2.5;
const FASTEST_GROWTH: f64 = 1.2;
/// Those figures suit round trips up to this. News takes longer beyond it, so all is slower there.
const SHORT_ROUND_TRIP: Seconds = 0.08;
/// The rate climbs only while traffic fills this much of it, so it never runs far ahead of proof.
const FULL: f64 = 0.8;
/// Traffic that fills this much of the rate may be the cause of a queue.
const LOADED: f64 = 0.5;
/// These count jitters. They say how far the usual kinds of noise lie above their least value on
/// average, and how far a vote seldom goes beyond that.
const MEAN_NOISE: f64 = 2.0;
const MORE_NOISE: f64 = 2.0;
/// The least delay that counts as a queue, beyond a packet's time or the link's jitter.
const LEAST_QUEUE: Seconds = 0.001;
/// The capacity is measured over a time between these two, which is longer with more jitter.
const SHORTEST_SPAN: Seconds = 0.045;
const LONGEST_SPAN: Seconds = 0.4;
/// A queue of up to the first of these many thresholds may be a mere burst, and one from the second
/// on is not.
const BURSTS: (f64, f64) = (1.5, 3.5);
/// A queue of this many thresholds bears out any fall in the capacity.
const LONG_QUEUE: f64 = 8.0;
/// A queue is drained at the pace that would empty it in this time.
const DRAIN_TIME: Seconds = 0.2;
/// Each second that a queue lasts takes this much more off the rate, as senders may keep growing.
const IMPATIENCE: f64 = 0.05;
const DEEPEST_CUT: f64 = 0.45;
/// Until the delay has moved it may be a new route's, and senders are slow to recover from a cut.
const TRIAL_CUT: f64 = 0.08;
/// A capacity under this part of the rate has fallen deeply.
const DEEP_FALL: f64 = 0.75;
/// A link that carries this part of our rate, less the margin, may not be what limits it.
const OWN_PACE: f64 = 0.98;
/// A delay that leaps by this much from one probe to the next may be a radio's pause.
const LEAP: Seconds = 0.04;
/// No new route adds this much, so a level delay beyond it is a full buffer.
const LONGEST_DETOUR: Seconds = 2.0;
/// An unloaded link keeps its rate this long, and then returns to the stated one with this time
/// constant, since what was learned goes stale.
const KEEP: Seconds = 15.0;
const FADE: Seconds = 15.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub min: Rate,
    /// The stated rate.
    pub start: Rate,
    pub max: Rate,
    /// What a full packet is charged.
    pub packet: Bytes,
}

/// A probe's passage through the bottleneck.
#[derive(Clone, Copy)]
struct Crossing {
    sent: Seconds,
    queue: Seconds,
    /// When it came out, give or take a constant.
    time: Seconds,
    /// The traffic that went through before it.
    behind: Bits,
}

/// The time from when a queue shows until it has gone.
struct Drain {
    rate_before: BitsPerSecond,
    capacity_before: BitsPerSecond,
    was_loaded: bool,
    /// Whether the senders slowed down by themselves, before any cut.
    senders_yield: bool,
    has_moved: bool,
    /// How often the delay has grown since the capacity was measured. A new route's grows once.
    rises: u32,
    /// The longest that it has been, in thresholds.
    peak: f64,
    /// When the capacity was first measured.
    measured_at: Option<Seconds>,
    /// The delay has not moved since this crossing.
    level_since: Crossing,
    /// When the present test of a level delay began, and how many it has passed.
    tested_from: Crossing,
    tests: u32,
}

/// Which direction is the likelier cause of a delay.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    This,
    Other,
}

pub enum Verdict {
    /// The queue has gone, and has shown the capacity.
    Drained,
    /// It has gone, and has shown nothing.
    Passed,
    /// The delay is no queue of ours, and the route has become longer by this much. The drain goes
    /// on until the caller [agrees](Controller::acquit).
    LongerRoute(Seconds),
}

pub struct Controller {
    direction: Direction,
    limits: Limits,
    rate: BitsPerSecond,
    capacity: BitsPerSecond,
    /// The fraction by which the last few measurements of the capacity have differed.
    unrest: f64,
    history: History,
    now: Seconds,
    latest: Option<Crossing>,
    /// The last crossings, as far back as each met a queue.
    queued: VecDeque<Crossing>,
    /// Whether the last one's delay was a leap.
    leapt: bool,
    drain: Option<Drain>,
    /// The rate climbs only until then, so never without news that there is no queue.
    clear_until: Seconds,
    loaded_at: Seconds,
    /// Smoothed, for people to read.
    delay: Seconds,
    adviser: Adviser,
}

impl Controller {
    pub fn new(direction: Direction, limits: Limits) -> Self {
        let mut controller = Self {
            direction,
            limits,
            rate: 0.0,
            capacity: 0.0,
            unrest: 0.0,
            history: History::default(),
            now: 0.0,
            latest: None,
            queued: VecDeque::new(),
            leapt: false,
            drain: None,
            clear_until: Seconds::NEG_INFINITY,
            loaded_at: Seconds::NEG_INFINITY,
            delay: 0.0,
            adviser: Adviser::default(),
        };
        controller.start_over();
        controller
    }

    pub fn start_over(&mut self) {
        self.rate = self.limits.start.0 as f64;
        // The stated rate is a guess, so the first climb is a bold one.
        self.capacity = self.rate / 1.1;
        (self.drain, self.latest, self.delay) = (None, None, 0.0);
        self.queued.clear();
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    pub fn rate(&self) -> Rate {
        Rate(self.rate.round() as u64)
    }

    pub fn delay(&self) -> Option<Seconds> {
        self.latest.map(|_| self.delay)
    }

    pub fn advice(&self) -> Option<Advice> {
        self.adviser.advice()
    }

    pub fn is_draining(&self) -> bool {
        self.drain.is_some()
    }

    pub fn packet_time(&self) -> Seconds {
        8.0 * f64::from(self.limits.packet.0) / self.rate
    }

    fn sending_rate(&self) -> BitsPerSecond {
        self.history.sending_rate(self.now, (10.0 * self.packet_time()).clamp(0.15, 2.0))
    }

    /// The part of the rate that traffic fills.
    pub fn load(&self) -> f64 {
        self.sending_rate() / self.rate
    }

    /// Whether it has filled enough of its rate lately to have caused a queue.
    pub fn is_loaded(&self) -> bool {
        self.now < self.loaded_at + 1.0
    }

    /// Whether it carries so much that even the least rate might matter.
    pub fn is_in_use(&self) -> bool {
        self.sending_rate() > self.limits.min.0 as f64 / 4.0
    }

    pub fn count(&mut self, now: Seconds, traffic: Traffic) {
        self.history.push(now, traffic);
        self.now = now;
        if self.load() >= LOADED {
            self.loaded_at = now;
        }
    }

    /// Stops the climb until the next sample.
    pub fn pause(&mut self) {
        self.clear_until = self.now;
    }

    /// `packet_time` is the delay that single packets may have added to the sample.
    pub fn observe(
        &mut self,
        sample: &Sample,
        packet_time: Seconds,
        blame: Blame,
    ) -> Option<Verdict> {
        if self.latest.is_some_and(|latest| sample.sent <= latest.sent) {
            return None;
        }
        let queue = sample.rise - MEAN_NOISE * sample.jitter;
        let threshold = LEAST_QUEUE + packet_time.max(MORE_NOISE * sample.jitter);
        let crossing = self.crossing(sample, queue);
        self.delay +=
            (sample.rise.max(0.0) - self.delay) / if self.is_loaded() { 8.0 } else { 2.0 };

        // After lost probes, traffic may have been lost too, and no count holds.
        let gap = 0.2 + 16.0 * self.packet_time();
        let clear = queue < threshold / 2.0;
        let lost = self.latest.is_some_and(|latest| sample.sent > latest.sent + gap);
        // One leap is the link standing still, which says nothing of its pace. More are its pace.
        let leaps = self.latest.is_some_and(|latest| queue > latest.queue + LEAP + threshold);
        if clear || lost || leaps && !self.leapt {
            self.queued.clear();
        }
        (self.latest, self.leapt) = (Some(crossing), leaps);
        if clear {
            self.clear_until = self.now + gap;
            return self.drain.take().map(|drain| self.settle(&drain, blame));
        }
        self.pause();
        if self.queued.len() == 32 {
            self.queued.pop_front();
        }
        self.queued.push_back(crossing);
        // One probe that waits a little may have come just after a burst.
        let stands = if self.queued.len() > 1 { 1.0 } else { BURSTS.1 };
        if self.drain.is_none() && queue > stands * threshold {
            self.drain = Some(Drain {
                rate_before: self.rate,
                capacity_before: self.capacity,
                was_loaded: self.is_loaded(),
                senders_yield: false,
                has_moved: false,
                rises: 0,
                peak: 0.0,
                measured_at: None,
                level_since: crossing,
                tested_from: crossing,
                tests: 0,
            });
        }
        self.examine(crossing, threshold, sample.jitter)
    }

    /// Outgoing traffic is counted before the bottleneck, and incoming traffic after it.
    fn crossing(&self, sample: &Sample, queue: Seconds) -> Crossing {
        let (time, behind) = if self.direction == Direction::EGRESS {
            (sample.sent + queue, self.history.at(sample.sent).sent)
        } else {
            (sample.received, self.history.at(sample.received).arrived)
        };
        Crossing { sent: sample.sent, queue, time, behind }
    }

    /// How fast the bottleneck has worked, over the shortest time that gives a sound figure.
    fn measure(&self, jitter: Seconds) -> Option<BitsPerSecond> {
        let span =
            (8.0 * self.packet_time()).max((40.0 * jitter).clamp(SHORTEST_SPAN, LONGEST_SPAN));
        let last = self.queued.back()?;
        let first = self.queued.iter().rfind(|it| it.time <= last.time - span)?;
        let rate = (last.behind - first.behind) / (last.time - first.time);
        Some(rate.max(self.limits.min.0 as f64))
    }

    /// Measures the capacity while the delay moves, and tests a delay that does not.
    fn examine(&mut self, now: Crossing, threshold: Seconds, jitter: Seconds) -> Option<Verdict> {
        let (measured, load) = (self.measure(jitter), self.load());
        let drain = self.drain.as_mut()?;
        drain.peak = drain.peak.max(now.queue / threshold);
        // A deep fall in the capacity makes a long queue. Without one, it is the senders that paused.
        let known = drain.rate_before.min(drain.capacity_before);
        let measured = measured.map(|it| it.max(known * (1.0 - (drain.peak / LONG_QUEUE).powi(2))));
        let change = now.queue - drain.level_since.queue;
        let (moved, is_short) = (change.abs() > threshold, now.queue < BURSTS.1 * threshold);
        if moved {
            (drain.level_since, drain.tested_from, drain.tests) = (now, now, 0);
            drain.has_moved |= drain.measured_at.is_some();
            drain.rises += u32::from(drain.has_moved && change > 0.0);
        }
        // Light traffic is cut only for a delay that keeps growing, as a new route's does not.
        let suspect = drain.was_loaded || change > threshold;
        if let Some(capacity) = measured {
            if drain.measured_at.is_none() && suspect {
                (drain.measured_at, drain.tested_from) = (Some(now.sent), now);
                drain.senders_yield = load < FULL;
                self.capacity = capacity;
            } else if drain.measured_at.is_some() && moved {
                // Under a queue that is nearly gone, the link rests now and then.
                let rests = change < 0.0 && is_short;
                self.capacity = if rests { self.capacity.max(capacity) } else { capacity };
            }
        }

        let from = drain.tested_from;
        let spare_time = now.time - from.time - (now.behind - from.behind) / self.capacity;
        if drain.measured_at.is_some() && spare_time > 3.0 * threshold {
            // Senders that wait for acknowledgments keep a queue level by themselves, so only
            // what our shaper held back is a test.
            drain.tests += u32::from(load > 0.9);
            drain.tested_from = now;
            self.capacity =
                measured.filter(|_| !is_short).unwrap_or(self.capacity).min(self.capacity);
        }
        // A buffer that a flood keeps full is level too, until the cut is deep enough.
        let tests_needed = if drain.senders_yield { 1 } else { 1 + (now.queue / 0.02) as u32 };
        let patience = 1.0 + 20.0 * now.queue;
        if now.queue > LONGEST_DETOUR
            || drain.tests < tests_needed && now.sent < drain.level_since.sent + patience
        {
            return None;
        }
        Some(Verdict::LongerRoute(now.queue.min(drain.level_since.queue)))
    }

    /// Ends a drain as if it had never begun, unless a queue has grown in it besides.
    pub fn acquit(&mut self) {
        let Some(drain) = self.drain.take() else { return };
        self.queued.clear();
        if drain.rises > 2 {
            self.settle(&drain, Blame::This);
        } else {
            (self.rate, self.capacity) = (drain.rate_before, drain.capacity_before);
        }
    }

    fn settle(&mut self, drain: &Drain, blame: Blame) -> Verdict {
        // A deep fall in the capacity is believed whoever seemed the likelier cause.
        let excused = blame == Blame::Other && self.capacity > DEEP_FALL * drain.rate_before;
        if drain.measured_at.is_none() || excused {
            (self.rate, self.capacity) = (drain.rate_before, drain.capacity_before);
            return Verdict::Passed;
        }
        let measured = self.capacity.min(drain.rate_before.max(drain.capacity_before));
        // The link may have rested between bursts, and then only our own rate was measured.
        // Taking that for the capacity would lower the rate by the margin time after time.
        let is_ours = measured > OWN_PACE * self.margin() * drain.rate_before;
        let burstiness = ((BURSTS.1 - drain.peak) / (BURSTS.1 - BURSTS.0)).clamp(0.0, 1.0);
        let doubt = if is_ours { burstiness } else { 0.0 };
        self.capacity = measured + doubt * (drain.capacity_before - measured);
        let change = (self.capacity / drain.capacity_before).ln().abs();
        self.unrest = ((self.unrest + (change - ROUGHNESS).max(0.0)) / 2.0).min(MOST_UNREST);
        // A capacity that is falling is likely to fall further.
        let fall = (1.0 - self.capacity / drain.capacity_before).clamp(0.0, ROUGHNESS) / 2.0;
        let safe = (self.margin() - fall) * self.capacity.max(measured);
        // A cut that may have been needless is partly taken back, up to what the link has carried.
        let carried = drain.rate_before.min(measured);
        self.set_rate(
            safe.min(drain.rate_before.max(self.margin() * measured))
                + doubt / 2.0 * (carried - safe).max(0.0),
        );
        Verdict::Drained
    }

    fn margin(&self) -> f64 {
        let room = (ROOM_FOR_BURSTS * self.packet_time()).min(MOST_ROOM);
        if self.direction == Direction::EGRESS { MARGIN } else { MARGIN - room }
    }

    fn set_rate(&mut self, rate: BitsPerSecond) {
        self.rate = rate.clamp(self.limits.min.0 as f64, self.limits.max.0 as f64);
    }

    /// Moves the rate, `elapsed` after the last call, on a path with this `round_trip`.
    pub fn steer(&mut self, elapsed: Seconds, round_trip: Seconds, may_climb: bool) {
        let slowness = (round_trip.max(8.0 * self.packet_time()) / SHORT_ROUND_TRIP).max(1.0);
        let load = self.load();
        if load >= FULL && self.latest.is_some() {
            let known = self.capacity.max(self.rate / 1.1);
            let at_most = self.rate >= self.limits.max.0 as f64 && self.drain.is_none();
            let safe = if at_most { self.rate } else { self.margin() * known };
            self.adviser.add(safe.max(self.limits.min.0 as f64), elapsed);
        }
        if self.latest.is_some_and(|latest| latest.queue > LONGEST_DETOUR) {
            // News that is this old measures nothing, but says that there is much to drain.
            self.set_rate(0.0);
        } else if let (Some(drain), Some(latest)) = (&self.drain, self.latest) {
            let rate = match drain.measured_at {
                Some(since) => {
                    let cut =
                        self.backlog(&latest) / DRAIN_TIME + IMPATIENCE * (latest.sent - since);
                    let trial = TRIAL_CUT * f64::from(1 + drain.tests);
                    let deepest =
                        if drain.has_moved { DEEPEST_CUT } else { trial.min(DEEPEST_CUT) };
                    self.capacity.min(drain.rate_before)
                        * (self.margin() - (cut / slowness).min(deepest))
                }
                None if drain.was_loaded => self.margin() * drain.rate_before,
                None => drain.rate_before,
            };
            self.set_rate(rate);
        } else if load >= FULL && may_climb && self.now < self.clear_until {
            let excess = (self.rate / self.capacity - 1.0).max(0.0);
            let growth =
                (SLOW_GROWTH + self.unrest + BOLDNESS * excess).min(FASTEST_GROWTH) / slowness;
            self.set_rate(self.rate * (1.0 + growth * elapsed));
        } else if self.now > self.loaded_at + KEEP {
            let start = self.limits.start.0 as f64;
            let rate = start + (self.rate - start) * (-elapsed / FADE).exp();
            self.set_rate(rate);
            self.capacity = self.rate / 1.1;
        }
    }

    /// What the queue must be by now, given what has been sent since `crossing` met it.
    fn backlog(&self, crossing: &Crossing) -> Seconds {
        let sent = self.history.at(self.now).sent - self.history.at(crossing.sent).sent;
        (crossing.queue + sent / self.capacity - (self.now - crossing.sent)).max(0.0)
    }
}
