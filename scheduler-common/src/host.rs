//! What the engine needs from the place where it runs.

use crate::Nanos;

/// The kernel, the relay or a simulator.
pub trait Host {
    /// Uniform random bits.
    fn random(&mut self) -> u32;

    /// A packet is leaving later than its bound.
    #[inline(always)]
    fn note_late(&mut self, _delay: Nanos) {}

    /// Calls `step` until it returns false, at most `limit` times. The kernel supplies a loop
    /// that its verifier need not unroll.
    #[inline(always)]
    fn repeat(&mut self, limit: u32, mut step: impl FnMut() -> bool) {
        for _ in 0..limit {
            if !step() {
                break;
            }
        }
    }
}
