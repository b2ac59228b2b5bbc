//! Holds departures to the link's rate.

use crate::{Bytes, Nanos, Settings, bound};
use bytemuck::Zeroable;

/// The most lost time that the shaper makes up. It covers a late timer, yet a device that stalled
/// for seconds is not followed by seconds above the rate.
pub const MAX_CATCH_UP: Nanos = Nanos::from_millis(10);
/// Drops beyond this many full packets are forgiven, so that a flood does not slow the link for
/// long after it has ended.
const MOST_DROPS_OWED: u32 = 64;

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Shaper {
    /// When the link has finished the packets sent so far.
    free_at: Nanos,
    carry: u64,
    /// The bytes of dropped packets that the link is still to be charged for.
    dropped: u32,
}

impl Shaper {
    #[inline(always)]
    pub fn free_at(&self) -> Nanos {
        self.free_at
    }

    /// A packet meets an empty queue. Idle time earns no burst. Returns whether the link was idle.
    #[inline(always)]
    pub fn wake(&mut self, now: Nanos) -> bool {
        let idle = self.free_at < now;
        if idle {
            (self.free_at, self.dropped) = (now, 0);
        }
        idle
    }

    #[inline(always)]
    pub fn send(&mut self, settings: &Settings, charge: Bytes, now: Nanos) {
        if self.free_at + MAX_CATCH_UP < now {
            self.free_at = Nanos(now.0 - MAX_CATCH_UP.0);
        }
        self.free_at += settings.pace.time_carrying(charge, &mut self.carry);
    }

    /// A packet was dropped. If it came in, it has used the link all the same.
    #[inline(always)]
    pub fn note_drop(&mut self, settings: &Settings, charge: Bytes) {
        if settings.charges_drops {
            self.dropped = (self.dropped + charge.0).min(MOST_DROPS_OWED * settings.max_charge.0);
        }
    }

    /// What to charge for a departure: its own `charge`, and as much for earlier drops as the
    /// bounds allow. Drops so take a third of the link at most.
    #[inline(always)]
    pub fn with_drops(&mut self, settings: &Settings, charge: Bytes) -> Bytes {
        if self.dropped == 0 {
            return charge;
        }
        core::hint::cold_path();
        let allowed = bound::longest_departure(charge, settings.charges_drops).0 - charge.0;
        let paid = self.dropped.min(allowed);
        self.dropped -= paid;
        Bytes(charge.0 + paid)
    }

    /// Carries over to a new rate no credit, and no debt beyond one packet at that rate.
    #[inline(always)]
    pub fn change_rate(&mut self, new: &Settings, now: Nanos) {
        let one_packet = if new.shaped { new.pace.time(new.max_charge) } else { Nanos::ZERO };
        self.free_at = now + Nanos(self.free_at.since(now).0.min(one_packet.0));
    }
}
