//! The distribution of a class's delays.

use crate::Nanos;
use crate::verifier::opaque;
use bytemuck::{Pod, Zeroable};

pub const DELAY_BUCKETS: usize = 112;

/// Queueing delays: steps of 1,024 ns up to the eighth, then four steps to each doubling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Histogram(pub [u64; DELAY_BUCKETS]);

impl Histogram {
    const UNIT_BITS: usize = 10;

    #[inline(always)]
    pub fn bucket(delay: Nanos) -> usize {
        let mut units = opaque((delay.0 >> Self::UNIT_BITS).min(usize::MAX as u64) as usize);
        if units < 8 {
            return units;
        }
        // BPF cannot count leading zeros, so halve the range by hand.
        let mut doublings = 0;
        for shift in [16, 8, 4, 2, 1] {
            if units >= 4 << shift {
                units >>= shift;
                doublings += shift;
            }
        }
        opaque(4 * doublings + units).min(DELAY_BUCKETS - 1)
    }

    /// The least delay that falls in `bucket`.
    pub const fn lower_edge(bucket: usize) -> Nanos {
        let units =
            if bucket < 8 { bucket as u64 } else { (4 + bucket as u64 % 4) << (bucket / 4 - 1) };
        Nanos(units << Self::UNIT_BITS)
    }
}
