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

/// For tests of disciplines that draw no random numbers.
#[cfg(test)]
pub(crate) struct NoChance;

#[cfg(test)]
impl Host for NoChance {
    fn random(&mut self) -> u32 {
        0
    }
}
