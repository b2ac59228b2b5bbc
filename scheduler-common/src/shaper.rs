//! Holds departures to the link's rate.

use crate::{Bytes, Nanos, Settings};
use bytemuck::Zeroable;

/// The most lost time that the shaper makes up. It covers a late timer, yet a device that stalled
/// for seconds is not followed by seconds above the rate.
const MAX_CATCH_UP: Nanos = Nanos::from_millis(10);

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Shaper {
    /// When the link has finished the packets sent so far.
    free_at: Nanos,
    carry: u64,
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
            self.free_at = now;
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

    /// Carries over to a new rate no credit, and no debt beyond one packet at that rate.
    #[inline(always)]
    pub fn change_rate(&mut self, new: &Settings, now: Nanos) {
        let one_packet = if new.shaped { new.pace.time(new.max_charge) } else { Nanos::ZERO };
        self.free_at = now + Nanos(self.free_at.since(now).0.min(one_packet.0));
    }
}
