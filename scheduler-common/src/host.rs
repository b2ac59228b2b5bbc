//! What the engine needs from the place where it runs.

use crate::counters::Account;
use crate::{Nanos, SlotId};
use bytemuck::Zeroable;

/// Why a sender is told of congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Signal {
    /// Its queue has stood for a while. It gets a mark if it takes one, and else a drop.
    Classic = 0,
    /// It uses L4S, and this packet has waited. It gets a mark or nothing.
    Scalable,
}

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

    /// The packet that is leaving, which `account` counts, is to carry a congestion mark. Returns false if a
    /// later one of its flow gets that instead, and is counted then.
    #[inline(always)]
    fn mark(&mut self, _signal: Signal, _account: Account) -> bool {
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
