//! What the engine needs from the place where it runs.

use crate::{Nanos, SlotId};

/// The kernel, the relay or a simulator.
pub trait Host {
    /// Uniform random bits.
    fn random(&mut self) -> u32;

    /// A packet is leaving later than its bound.
    #[inline(always)]
    fn note_late(&mut self, _delay: Nanos) {}

    /// A queued packet has been dropped on its way out.
    #[inline(always)]
    fn free(&mut self, _slot: SlotId) {}

    /// The packet that is leaving is to carry a congestion mark. Returns false if that cannot be
    /// done, and the packet is then dropped instead.
    #[inline(always)]
    fn mark(&mut self) -> bool {
        true
    }

    /// Calls `step` until it returns false, at most `limit` times. The kernel supplies a loop
    /// that its verifier need not unroll.
    #[inline(always)]
    fn repeat(&mut self, limit: u32, mut step: impl FnMut(&mut Self) -> bool) {
        for _ in 0..limit {
            if !step(self) {
                break;
            }
        }
    }
}

/// A caller that keeps no packets needs nothing but a source of random bits.
impl<Random: FnMut() -> u32> Host for Random {
    #[inline(always)]
    fn random(&mut self) -> u32 {
        self()
    }
}
