//! Sending a packet from an interface's hook to one of our helper devices, and failing open.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::{
    bpf_check_mtu, bpf_ktime_get_coarse_ns, bpf_redirect, bpf_skb_change_head, bpf_skb_store_bytes,
};
use aya_ebpf::programs::TcContext;
use bytemuck::Pod;
use scheduler_common::layout::{Detour, STALL_LIMIT, Word};

/// The verdict that leaves a packet to the next program or filter.
pub const NEXT: i32 = -1;
pub const DROP: i32 = 2;

/// While a detour is stalled, one packet in this many still tries it.
const PROBE_EVERY: u64 = 1024;

/// Whether a stalled detour is tried now and then, or says by itself when it is back.
#[derive(PartialEq, Eq)]
pub enum Recovery {
    ByProbing,
    ByItself,
}

/// A packet at a tc hook.
pub struct Hooked(pub TcContext);

impl Hooked {
    #[inline(always)]
    pub fn fields(&mut self) -> &mut __sk_buff {
        // SAFETY: the kernel passes a valid context, which is this program's alone while it runs.
        unsafe { &mut *self.0.skb.skb }
    }

    /// Whether to send the packet to `device`. If that is gone, or has swallowed packets for too
    /// long, the packet goes its way unscheduled: no failure of ours may cut the host off.
    #[inline(always)]
    pub fn may_take(&mut self, detour: &Detour, device: u32, recovery: Recovery) -> bool {
        let mut length = 1;
        // SAFETY: the context is valid, and the length is ours to write. Only an error matters
        // here: it says that there is no such device.
        let exists =
            unsafe { bpf_check_mtu(self.0.skb.skb.cast(), device, &raw mut length, 0, 0) } >= 0;
        // SAFETY: it only reads the clock.
        let now = unsafe { bpf_ktime_get_coarse_ns() };
        let since = detour.unanswered_since.get();
        if exists && since == 0 {
            detour.unanswered_since.set(now);
            detour.bypassed_in_a_row.set(0);
        }
        if exists && (since == 0 || now < since + STALL_LIMIT.0) {
            return true;
        }
        // Early probes keep one stray loss from stalling a sound detour for long.
        let count = detour.bypassed_in_a_row.get() + 1;
        detour.bypassed_in_a_row.set(count);
        if exists
            && recovery == Recovery::ByProbing
            && (count == 2 || count.is_multiple_of(PROBE_EVERY))
        {
            return true;
        }
        add(&detour.bypassed, 1);
        false
    }

    /// Puts `header` in front of the frame, as part of its link header. False if nothing changed.
    #[inline(always)]
    pub fn prepend<T: Pod>(&mut self, header: &T) -> bool {
        let (skb, length) = (self.0.skb.skb, size_of::<T>() as u32);
        // SAFETY: the context is valid, and `header` has `length` initialised bytes. The store
        // cannot fail, since the room just made is private and linear.
        unsafe {
            let grown = bpf_skb_change_head(skb, length, 0) == 0;
            if grown {
                bpf_skb_store_bytes(skb, 0, core::ptr::from_ref(header).cast(), length, 0);
            }
            grown
        }
    }
}

/// The verdict that sends the packet out of `device`, or with `inward` in from it.
#[inline(always)]
pub fn redirect(device: u32, inward: bool) -> i32 {
    // SAFETY: it only notes the target, for the kernel to act on afterwards.
    unsafe { bpf_redirect(device, inward.into()) as i32 }
}

/// Hooks run on all processors at once. The BPF target's `AtomicU64` lacks `fetch_add`.
#[inline(always)]
pub fn add(counter: &Word, amount: u64) {
    // SAFETY: an atomic addition to a live, aligned atomic.
    unsafe {
        core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) counter.atomic().as_ptr(), in(reg) amount)
    };
}
