//! The queued packets, one to each of the engine's slots.

use crate::kernel::{Pointer, Skb};
use aya_ebpf::helpers::generated::bpf_kptr_xchg;
use aya_ebpf::{macros::map, maps::Array};
use core::ptr::{NonNull, null_mut};
use scheduler_common::SLOTS;

/// The loader tags the values as pointers that own an `sk_buff`, so the kernel frees any that
/// remain when the map goes.
#[map(name = "fsb_packets")]
static PACKETS: Array<u64> = Array::with_max_entries(SLOTS as u32, 0);

/// Returns what the slot held, or `skb` itself if there is no such slot.
#[inline(always)]
fn swap(slot: usize, skb: Pointer) -> Option<Skb> {
    let previous = match PACKETS.get_ptr_mut(slot as u32) {
        // SAFETY: the place is a kptr to `sk_buff`, and `skb` is null or ours to give up.
        Some(place) => unsafe { bpf_kptr_xchg(place.cast(), skb) },
        None => skb,
    };
    NonNull::new(previous).map(Skb)
}

/// Returns the packet that was there, which is an ACK that this one replaces.
#[inline(always)]
pub fn put(slot: usize, skb: Skb) -> Option<Skb> {
    swap(slot, skb.pointer())
}

#[inline(always)]
pub fn take(slot: usize) -> Option<Skb> {
    swap(slot, null_mut())
}
