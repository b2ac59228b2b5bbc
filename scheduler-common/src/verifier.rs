//! Two hints for the BPF verifier. Elsewhere they do nothing.

#![cfg_attr(target_arch = "bpf", allow(unsafe_code))]

/// Hides what the compiler knows of `value`, so that it keeps the mask or comparison that follows.
/// The verifier needs those even where the compiler has proved them idle.
#[inline(always)]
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

/// Ends a step, whose results the next one reads from `state`.
///
/// The verifier walks every path, and merges two only where its picture of the registers and the
/// stack is the same. It knows nothing of a map's contents, so results that pass through one merge
/// all paths, and the steps' costs add up instead of multiplying. This keeps the compiler from
/// carrying the results over in registers.
#[inline(always)]
pub(crate) fn checkpoint<T>(state: &mut T) -> &mut T {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the template is a comment, so the pointer comes back as it went in.
    let state = unsafe {
        let mut pointer = core::ptr::from_mut(state);
        core::arch::asm!("/* {0} */", inout(reg) pointer, options(nostack));
        &mut *pointer
    };
    state
}
