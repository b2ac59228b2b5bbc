//! Keeps a flow's queue short: by CoDel's signals while the flow heeds them, and else by a limit.
//!
//! CoDel (RFC 8289) drops or marks a packet once the queue has stood above a target for an
//! interval, and then ever more often. Here its count of signals fades instead of being reset, as a
//! flow that comes straight back needs the same pressure again.

use crate::settings::Timing;
use crate::verifier::opaque;
use crate::{Bytes, Nanos, Pace, Settings};
use bytemuck::Zeroable;

/// The longest usual round trip on the internet, which is the time that a sender needs to react.
pub(crate) const USUAL_ROUND_TRIP: Nanos = Nanos::from_millis(100);
/// A flow may keep a standing delay of the round trip divided by this.
const TARGET_DIVISOR: u64 = 25;
/// TCP cannot keep a link busy with fewer packets than this, so a flow may always queue as many.
const SPARED_PACKETS: u16 = 4;
/// A standing queue is looked at once in this many intervals, to see whether it has shrunk.
const INTERVALS_TO_HEED: u64 = 5;
/// A limit is lifted when the flow has not pressed against it for this many intervals.
const INTERVALS_TO_RELEASE: u64 = 2;
/// After a pause of this many intervals, a flow's earlier signals say nothing of it.
const INTERVALS_TO_FORGET: u64 = 16;

/// A scalable sender may wait this long, or for two packets on a slow link (RFC 9332).
const SCALABLE_TARGET: Nanos = Nanos::from_millis(1);

const FRACTION_BITS: u32 = 15;
/// 1/√count, with 1 for a count of zero.
const INVERSE_ROOTS: [u16; 256] = {
    let mut table = [1 << FRACTION_BITS; 256];
    let mut count = 1;
    while count < table.len() {
        table[count] = ((1 << (2 * FRACTION_BITS)) / count).isqrt() as u16;
        count += 1;
    }
    table
};

pub(crate) fn scalable_target(settings: &Settings) -> Nanos {
    let two_packets = settings.pace.time_of_many(settings.max_charge, 2);
    if settings.l4s { SCALABLE_TARGET.max(two_packets) } else { Nanos::NEVER }
}

impl Timing {
    /// On a slow link the target is a queue of three packets behind one that is half sent, and a
    /// packet or two add to the round trip.
    pub fn new(round_trip: Nanos, pace: Pace, full_packet: Bytes) -> Self {
        let (packet, target) = (pace.time(full_packet).0, Self::least_target(round_trip));
        let interval = round_trip + Nanos(packet * 3 / 2).since(target);
        Self { target: target.max(Nanos(packet * 7 / 2)), interval, spares_bursts: true }
    }

    pub fn least_target(round_trip: Nanos) -> Nanos {
        Nanos(round_trip.0 / TARGET_DIVISOR)
    }

    /// The time between signals, once there have been `count`.
    #[inline(always)]
    pub fn spacing(&self, count: u8) -> Nanos {
        let root = INVERSE_ROOTS[opaque(count.into()) % INVERSE_ROOTS.len()];
        Nanos((self.interval.0 * u64::from(root)) >> FRACTION_BITS)
    }

    #[inline(always)]
    pub fn intervals(&self, count: u64) -> Nanos {
        Nanos(self.interval.0 * count)
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Codel {
    /// Above the target, the next signal is due then. Below it, the count falls by one then.
    /// Under a limit, the limit is lifted then.
    due: Nanos,
    /// When to look whether the standing queue has shrunk. Zero while the flow is below the target.
    review_at: Nanos,
    /// The packets queued at the last such look.
    reviewed: u16,
    /// The most that it has had queued since it went above the target, or was last let off.
    peak: u16,
    /// The most packets that a flow which ignores its signals may queue, or zero.
    limit: u16,
    /// One when the flow first goes above the target, and one more for each signal.
    count: u8,
}

impl Codel {
    /// Whether an arrival finds its flow, which has `queued` packets, at its limit.
    #[inline(always)]
    pub fn refuses(&mut self, timing: &Timing, queued: u32, now: Nanos) -> bool {
        if self.limit == 0 {
            return false;
        }
        let full = queued >= self.limit.into();
        if full {
            self.due = now + timing.intervals(INTERVALS_TO_RELEASE);
        } else if now > self.due {
            (self.limit, self.review_at) = (0, Nanos::ZERO);
        }
        full
    }

    /// A packet of the flow has waited less than the target.
    #[inline(always)]
    pub fn rest(&mut self, timing: &Timing, now: Nanos) {
        self.review_at = Nanos::ZERO;
        if self.count != 0 && now >= self.due {
            let forgotten = now > self.due + timing.intervals(INTERVALS_TO_FORGET);
            self.count = if forgotten { 0 } else { self.count - 1 };
            self.due += timing.spacing(self.count);
        }
    }

    /// False only if [`Self::signals`] is sure to be, up to `time`.
    #[inline(always)]
    pub fn may_signal_by(&self, time: Nanos) -> bool {
        self.count != 0 && self.due <= time
    }

    /// Whether to drop or mark a packet that leaves, the first of `queued`, and has waited `above` the target or not.
    #[inline(always)]
    pub fn signals(&mut self, timing: &Timing, above: bool, queued: u32, now: Nanos) -> bool {
        let queued = queued as u16;
        if self.limit != 0 {
            // The limit follows whatever number of packets the flow's share drains in the target.
            let limit = if above { queued - 1 } else { self.limit.saturating_add(1) };
            self.limit = limit.max(SPARED_PACKETS);
            return false;
        }
        if !above {
            self.rest(timing, now);
            return false;
        }
        if self.review_at == Nanos::ZERO {
            (self.review_at, self.reviewed) = (now + timing.intervals(INTERVALS_TO_HEED), u16::MAX);
            // A slow flow's packets come further apart than its signals, so its queue may have been
            // above the target for a whole spacing before any packet shows it. That is presumed only
            // of a flow that has had a signal, or two late frames would cost a video a packet.
            // Without it, many transfers on a slow link have longer round trips than under CAKE.
            let overdue = self.count > 1 && (self.due..self.due + timing.interval).contains(&now);
            self.due = if overdue { now } else { now + timing.spacing(self.count) };
            (self.count, self.peak) = (self.count.max(1), 0);
        }
        self.peak = self.peak.max(queued);
        if now < self.due {
            return false;
        }
        if timing.spares_bursts && self.peak >= SPARED_PACKETS && has_shrunk(self.peak, queued) {
            // A burst has ended, or the sender has slowed down already. Sparing it halves the scenes in which
            // video loses frames, and keeps a sender from slowing down twice and leaving the link idle.
            (self.due, self.peak) = (now + timing.spacing(self.count), queued);
            return false;
        }
        self.count = self.count.saturating_add(1);
        self.due = (self.due + timing.spacing(self.count)).max(now);
        if now >= self.review_at {
            self.review(timing, queued, now);
        }
        true
    }

    /// A flow whose queue has not shrunk since the last look ignores its signals.
    #[inline(always)]
    fn review(&mut self, timing: &Timing, queued: u16, now: Nanos) {
        if queued > SPARED_PACKETS && !has_shrunk(self.reviewed, queued) {
            self.limit = queued;
            self.due = now + timing.intervals(INTERVALS_TO_RELEASE);
        }
        (self.review_at, self.reviewed) = (now + timing.intervals(INTERVALS_TO_HEED), queued);
    }
}

/// Whether a queue is more than a quarter shorter than it was.
#[inline(always)]
fn has_shrunk(before: u16, now: u16) -> bool {
    4 * u32::from(now) < 3 * u32::from(before)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Rate;

    const TIMING: Timing = Timing {
        target: Nanos::from_millis(4),
        interval: Nanos::from_millis(100),
        spares_bursts: true,
    };
    const START: u64 = 10_000;

    /// Sends a packet each millisecond of `times`, and returns those that are signalled.
    fn signalled(
        codel: &mut Codel,
        times: core::ops::Range<u64>,
        waited: u64,
        queued: impl Fn(u64) -> u32,
    ) -> Vec<u64> {
        let signals = |&time: &u64| {
            let now = Nanos::from_millis(START + time);
            let foreseen = codel.may_signal_by(now);
            let signal = codel.signals(
                &TIMING,
                Nanos::from_millis(waited) > TIMING.target,
                queued(time),
                now,
            );
            assert!(foreseen || !signal, "the signal at {time} ms was not foreseen");
            signal
        };
        times.filter(signals).collect()
    }

    #[test]
    fn a_slow_link_stretches_the_target_and_the_interval() {
        let at = |rate| Timing::new(USUAL_ROUND_TRIP, Pace::of(Rate(rate)), Bytes(1250));
        assert_eq!(at(100_000_000), TIMING);
        let [target, interval] = [35, 111].map(Nanos::from_millis);
        assert_eq!(at(1_000_000), Timing { target, interval, ..TIMING });
    }

    #[test]
    fn signals_begin_after_an_interval_and_close_up_with_the_root_of_their_count() {
        assert_eq!(signalled(&mut Codel::zeroed(), 0..400, 4, |_| 3), []);
        assert_eq!(signalled(&mut Codel::zeroed(), 0..340, 5, |_| 3), [100, 171, 229, 279, 324]);
    }

    #[test]
    fn a_flow_that_comes_straight_back_meets_the_same_pressure_and_a_late_one_none() {
        let first_after_a_pause = |pause: u64, sending: bool| {
            let mut codel = Codel::zeroed();
            signalled(&mut codel, 0..280, 5, |_| 3);
            let back = 280 + pause;
            signalled(&mut codel, if sending { 280 } else { back - 1 }..back, 1, |_| 1);
            signalled(&mut codel, back..back + 200, 5, |_| 3)[0] - back
        };
        // The count is five, and falls by one in each spacing.
        assert_eq!([10, 50, 100, 400].map(|it| first_after_a_pause(it, true)), [45, 50, 58, 100]);
        assert_eq!(
            [60, 120, 1500, 1700].map(|it| first_after_a_pause(it, false)),
            [50, 0, 50, 100]
        );
    }

    #[test]
    fn a_burst_that_is_already_draining_is_spared() {
        let first = |queued: fn(u64) -> u32| signalled(&mut Codel::zeroed(), 0..300, 5, queued)[0];
        assert_eq!(first(|time| if time < 50 { 40 } else { 29 }), 200);
        assert_eq!(first(|time| if time < 50 { 40 } else { 30 }), 100);
        assert_eq!(first(|time| if time < 50 { 4 } else { 2 }), 200);
        assert_eq!(first(|time| if time < 50 { 3 } else { 1 }), 100, "it was no burst");
    }

    #[test]
    fn a_sender_that_has_slowed_down_gets_no_signal_while_its_queue_drains() {
        let queued = |time| match time {
            ..200 => 20,
            200..260 => 14,
            _ => 10,
        };
        // It is spared at 229 and 287 ms, and then its queue stands again.
        assert_eq!(signalled(&mut Codel::zeroed(), 0..400, 5, queued), [100, 171, 345, 395]);
    }

    #[test]
    fn brief_waits_above_the_target_bring_no_signal_however_far_apart() {
        for gap in 2..400 {
            let mut codel = Codel::zeroed();
            for start in (0..2000).step_by(gap) {
                assert_eq!(signalled(&mut codel, start..start + 1, 5, |_| 3), [], "{gap} ms apart");
                signalled(&mut codel, start + 1..start + 2, 1, |_| 1);
            }
        }
    }

    #[test]
    fn a_flow_that_ignores_ten_intervals_of_signals_is_held_to_a_limit_until_it_lets_up() {
        let at = |millis| Nanos::from_millis(START + millis);
        let after = |length, queued: fn(u64) -> u32| {
            let mut codel = Codel::zeroed();
            signalled(&mut codel, 0..length, 5, queued);
            codel
        };
        assert!(!after(990, |_| 20).refuses(&TIMING, 1000, at(990)));
        assert!(!after(1100, |_| 4).refuses(&TIMING, 1000, at(1100)), "TCP needs that many");
        let heeds = |time| if time < 800 { 20 } else { 14 };
        assert!(!after(1100, heeds).refuses(&TIMING, 1000, at(1100)));

        let mut codel = after(1100, |_| 20);
        let refusals = |codel: &mut Codel, sizes: [u32; 2], time| {
            sizes.map(|queued| codel.refuses(&TIMING, queued, at(time)))
        };
        assert_eq!(refusals(&mut codel, [18, 19], 1100), [false, true]);
        assert_eq!(signalled(&mut codel, 1100..1102, 1, |_| 19), []);
        assert_eq!(refusals(&mut codel, [20, 21], 1102), [false, true]);
        assert_eq!(refusals(&mut codel, [0, 21], 1302), [false, true]);
        assert_eq!(refusals(&mut codel, [0, 21], 1503), [false, false]);
    }
}
