//! Hints for the BPF compiler and verifier. Elsewhere they do nothing.

#![cfg_attr(target_arch = "bpf", allow(unsafe_code))]

/// Hides what the compiler knows of `value`, so that it keeps the mask or comparison that follows.
/// The verifier needs those even where the compiler has proved them idle.
#[inline(always)]
pub fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let mut value = value;
    #[cfg(target_arch = "bpf")]
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe {
        core::arch::asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack));
    }
    value
}

/// Has `value` worked out here and now. In a long chain of lookups the compiler would otherwise
/// start them all at once, and run out of registers.
#[inline(always)]
pub(crate) fn settled(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let mut value = value;
    #[cfg(target_arch = "bpf")]
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe {
        core::arch::asm!("/* {0} */", inout(reg) value, options(nostack));
    }
    value
}

/// Has the compiler reach the fields of `value` from its address. An instruction's offset has 16
/// bits, and the compiler would otherwise add up a larger one anew for each field.
#[inline(always)]
pub(crate) fn nearby<T>(value: &mut T) -> &mut T {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the same address, with the same lifetime.
    let value = unsafe { &mut *hide(value) };
    value
}

/// As [`nearby`], for a shared reference.
#[inline(always)]
pub(crate) fn nearby_shared<T>(value: &T) -> &T {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the same address, with the same lifetime.
    let value = unsafe { &*hide(core::ptr::from_ref(value).cast_mut()) };
    value
}

/// Hides where a pointer leads, so that the compiler assumes nothing of it.
#[cfg(target_arch = "bpf")]
#[inline(always)]
pub fn hide<T>(mut pointer: *mut T) -> *mut T {
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe { core::arch::asm!("/* {0} */", inout(reg) pointer, options(pure, readonly, nostack)) };
    pointer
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

/// `*to = *from`, for a value that is too large for the BPF compiler to copy by itself.
#[inline(always)]
pub(crate) fn copy_large<T: Copy>(to: &mut T, from: &T) {
    const { assert!(align_of::<T>() == size_of::<u64>()) };
    #[cfg(not(target_arch = "bpf"))]
    {
        *to = *from;
    }
    #[cfg(target_arch = "bpf")]
    for word in 0..size_of::<T>() / size_of::<u64>() {
        type Word = core::mem::MaybeUninit<u64>;
        let (to, from) = (core::ptr::from_mut(to), core::ptr::from_ref(from));
        // SAFETY: both are whole, aligned values of a type that may be copied, padding and all.
        unsafe { to.cast::<Word>().add(word).write_volatile(from.cast::<Word>().add(word).read()) };
    }
}

/// The smaller of two values below 2^63, found without a branch. In a loop, comparisons would give
/// the verifier a path for every order of the values.
#[inline(always)]
pub(crate) fn lesser(a: u64, b: u64) -> u64 {
    let difference = a.wrapping_sub(b);
    b.wrapping_add(difference & settled((difference.cast_signed() >> 63).cast_unsigned()))
}

/// The larger of two such values.
#[inline(always)]
pub(crate) fn greater(a: u64, b: u64) -> u64 {
    a + b - lesser(a, b)
}

/// All ones if `count` is not zero, likewise without a branch.
#[inline(always)]
pub(crate) fn mask_if_any(count: u32) -> u64 {
    (settled(u64::from(count).wrapping_neg()).cast_signed() >> 63).cast_unsigned()
}
