//! Tells the hook which packets are still with the relay, so that none of their flows' later ones
//! takes the fast path past them.
//!
//! The hook takes a hold for each ticket. The relay takes one more for each packet that it queues,
//! and gives each back when that ticket is done with, or that packet has reached the interface.

use scheduler_common::Nanos;
use scheduler_common::layout::fast_path::{FastPath, Lane};
use std::sync::atomic::Ordering::Release;

/// A packet that has not come back to the interface in this long was lost on the way.
const PATIENCE: Nanos = Nanos::from_millis(50);

#[derive(Default)]
pub struct Holds {
    /// The holds that were taken since the last [`Self::publish`].
    taken: Batch,
    given_back: Batch,
    /// These are given back once `written_by_then` packets have returned to the interface.
    returning: Batch,
    returning_since: Nanos,
    written_by_then: u64,
    /// What the hook's count of returned packets will be when all have.
    written: u64,
}

#[derive(Default)]
struct Batch {
    count: u64,
    /// The lanes of those that are not in [`Lane::LOWER`], which has no count of its own.
    lanes: Vec<Lane>,
}

impl Batch {
    fn add(&mut self, lane: Lane) {
        self.count += 1;
        if lane != Lane::LOWER {
            self.lanes.push(lane);
        }
    }

    /// Adds `each` to the shared counts for every hold, and forgets them.
    fn apply(&mut self, shared: &FastPath, each: i64) {
        for lane in self.lanes.drain(..) {
            shared.redirected_in(lane).atomic().fetch_add(each.cast_unsigned(), Release);
        }
        let total = std::mem::take(&mut self.count).wrapping_mul(each.cast_unsigned());
        if total != 0 {
            shared.redirected.atomic().fetch_add(total, Release);
        }
    }
}

impl Holds {
    pub fn new(shared: &FastPath) -> Self {
        shared.forget_redirected();
        Self { written: shared.returned.get(), ..Self::default() }
    }

    pub fn take(&mut self, lane: Lane) {
        self.taken.add(lane);
    }

    pub fn give_back(&mut self, lane: Lane) {
        self.given_back.add(lane);
    }

    /// The packets that were written and have not come back to the interface yet.
    pub fn unreturned(&self, shared: &FastPath) -> u64 {
        self.written.saturating_sub(shared.returned.get())
    }

    pub fn note_written(&mut self) {
        self.written += 1;
    }

    /// Returns whether some holds wait for packets that are still on their way back. Usually a packet
    /// is back when the write returns, but the kernel may leave it to another processor.
    pub fn publish(&mut self, shared: &FastPath, now: Nanos) -> bool {
        self.taken.apply(shared, 1);
        for _ in 0..2 {
            if self.returning.count == 0 {
                std::mem::swap(&mut self.returning, &mut self.given_back);
                (self.returning_since, self.written_by_then) = (now, self.written);
            }
            let missing = self.written_by_then.saturating_sub(shared.returned.get());
            if missing != 0 && now < self.returning_since + PATIENCE {
                return self.returning.count != 0;
            }
            self.written -= missing;
            self.returning.apply(shared, -1);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;

    #[test]
    fn a_hold_lasts_until_its_packet_is_back_or_must_be_lost() {
        let (shared, lane) = (FastPath::zeroed(), Lane::UNKNOWN);
        let mut holds = Holds::new(&shared);
        let held = || (shared.redirected.get(), shared.redirected_in(lane).get());
        let write_one = |holds: &mut Holds, now| {
            holds.take(lane);
            holds.note_written();
            holds.give_back(lane);
            holds.publish(&shared, now)
        };
        assert!(write_one(&mut holds, Nanos::ZERO) && held() == (1, 1));
        shared.returned.set(1);
        assert!(!holds.publish(&shared, Nanos(1)) && held() == (0, 0));

        assert!(write_one(&mut holds, Nanos(2)) && held() == (1, 1));
        assert!(!holds.publish(&shared, Nanos(2) + PATIENCE) && held() == (0, 0));
        shared.returned.set(2);
        assert!(
            !write_one(&mut holds, PATIENCE + PATIENCE),
            "the lost one is not waited for again"
        );
    }
}
