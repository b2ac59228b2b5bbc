//! A token bucket, kept as the time at which it is full again.

use crate::Nanos;
use bytemuck::Zeroable;

#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(crate) struct Meter {
    full_at: Nanos,
}

impl Meter {
    /// Takes tokens that `cost` earns, unless that leaves it more than `depth` from full.
    #[inline(always)]
    pub fn take(&mut self, cost: Nanos, depth: Nanos, now: Nanos) -> bool {
        let owed = self.full_at.since(now) + cost;
        if owed <= depth {
            self.full_at = now + owed;
        }
        owed <= depth
    }

    /// Takes tokens for what has happened already, but none beyond `depth`.
    #[inline(always)]
    pub fn charge(&mut self, cost: Nanos, depth: Nanos, now: Nanos) {
        let owed = self.full_at.since(now);
        self.full_at = now + (owed + cost).min(depth).max(owed);
    }

    /// Gives back tokens that were taken and not used.
    #[inline(always)]
    pub fn refund(&mut self, cost: Nanos) {
        self.full_at = self.full_at.since(cost);
    }

    /// Forgives any debt beyond `depth`, which new settings could never have allowed.
    #[inline(always)]
    pub fn fit(&mut self, depth: Nanos, now: Nanos) {
        self.full_at = self.full_at.min(now + depth);
    }
}
