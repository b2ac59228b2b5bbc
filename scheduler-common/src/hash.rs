//! A hash that is cheap in BPF. It keeps strangers from choosing collisions only if it is seeded.

#[inline(always)]
pub(crate) fn mix(state: u64, high: u32, low: u32) -> u64 {
    let product =
        (state ^ (u64::from(high) << 32 | u64::from(low))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}
