//! CoDel's control law for one flow: a queue that stands for an interval costs a packet, and the
//! intervals shrink with the square root of the drops until it goes.

use crate::Nanos;
use bytemuck::Zeroable;

/// The standing delay that a flow may keep.
pub(super) const TARGET: Nanos = Nanos::from_millis(5);
/// About the longest usual round trip, the time that a sender needs to react.
const INTERVAL: Nanos = Nanos::from_millis(100);

const MAX_DROPS: usize = 255;

/// INTERVAL / √(drops + 1), in nanoseconds.
const SPACING: [u32; MAX_DROPS + 1] = {
    let mut table = [0; MAX_DROPS + 1];
    let mut drops = 0;
    while drops <= MAX_DROPS {
        table[drops] = (INTERVAL.0 * INTERVAL.0 / (drops as u64 + 1)).isqrt() as u32;
        drops += 1;
    }
    table
};

/// The time of the next drop, or zero if none is due, above a byte that counts recent drops.
#[derive(Clone, Copy, Zeroable)]
#[repr(transparent)]
pub(super) struct EarlyDrop(u64);

impl EarlyDrop {
    const COUNT: u64 = MAX_DROPS as u64;

    /// Whether to drop an arrival, given whether its flow is now over the target.
    #[inline(always)]
    pub fn should_drop(&mut self, over_target: bool, now: Nanos) -> bool {
        let (due, drops) = (self.0 & !Self::COUNT, self.0 & Self::COUNT);
        if !over_target {
            // Halved, not cleared: a flow that comes straight back needs about the same pressure.
            self.0 = drops / 2;
            return false;
        }
        if now.0 < due {
            return false;
        }
        let dropping = due != 0;
        let drops = (drops + u64::from(dropping)).min(Self::COUNT);
        let spacing = SPACING[crate::verifier::opaque(drops as usize) & MAX_DROPS];
        self.0 = (now.0 + u64::from(spacing)) & !Self::COUNT | drops;
        dropping
    }
}
