//! What the engine needs from the place where it runs.

/// The kernel, the relay or a simulator.
pub trait Host {
    /// Uniform random bits.
    fn random(&mut self) -> u32;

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

/// Hides what the compiler knows of `value`, so that it keeps the mask or comparison that follows.
/// The verifier needs those even where the compiler has proved them idle.
#[inline(always)]
#[cfg_attr(target_arch = "bpf", allow(unsafe_code))]
pub(crate) fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let mut value = value;
    #[cfg(target_arch = "bpf")]
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe {
        core::arch::asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack));
    }
    value
}
