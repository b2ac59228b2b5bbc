//! The tc hooks that bring packets to the qdisc in one piece each.
//!
//! A BPF qdisc cannot split a GSO packet, but the kernel splits one for any device that cannot
//! take it. The splitter is such a device: a macvlan on top of our ifb device. Its pieces reach
//! the ifb device within the same call, so no later packet can pass them. Incoming pieces queue
//! there, and outgoing ones go back to their interface.

mod incoming;
mod nat;
mod outgoing;
mod rewrite;
mod survey;

pub use outgoing::is_nested;

use scheduler_common::layout::TcStamp;
use scheduler_common::wire::VLAN_TAG;
use scheduler_ebpf::redirect::{Hooked, NEXT};

/// The last word before the queue, in both directions. Each packet that the qdisc is about to get
/// comes here once, after splitting, with its headers as the qdisc will see them. Of the control
/// block only `cb[4]` is free, and it reaches the qdisc.
#[inline(always)]
fn to_queue(packet: &mut Hooked) -> i32 {
    packet.set_label(TcStamp::NONE);
    if crate::hook_settings().washes {
        core::hint::cold_path();
        rewrite::wash(packet);
    }
    rewrite::pay_owed_mark(packet);
    NEXT
}

/// The bytes that the splitter writes into the frame: the outer one of several VLAN tags.
#[inline(always)]
fn tag_growth(packet: &Hooked) -> u32 {
    if packet.has_inline_tag() { VLAN_TAG } else { 0 }
}
