//! The relay's two hooks: one hands an interface's packets to the relay's tap device, and the other
//! takes what the relay writes there back to the interface.

#![no_std]
#![no_main]

use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_skb_change_tail};
use aya_ebpf::{macros::classifier, programs::TcContext};
use scheduler_common::layout::Header;
use scheduler_common::layout::relay::{Labels, PREFIX_TYPE, Prefix};
use scheduler_ebpf::detour::{DROP, Hooked, NEXT, Recovery, add, redirect};

scheduler_ebpf::program_object!(Header);

/// Marks a packet that has been through the relay. `tc_index` survives both kinds of redirection.
const RELAYED: u32 = 0xf5b1;

#[inline(always)]
fn header() -> &'static Header {
    // SAFETY: the map outlives the program, and all that changes in a header is atomic.
    unsafe { &*shared_pointer() }
}

#[classifier]
fn fsb_divert(context: TcContext) -> i32 {
    let (mut packet, header) = (Hooked(context), header());
    // The mark is then that of a relay that we are to replace, which must still find it.
    if header.live.get() == 0 {
        return NEXT;
    }
    if packet.fields().tc_index == RELAYED {
        packet.fields().tc_index = 0;
        return NEXT;
    }
    let tap = header.detour.target.id();
    if !packet.may_take(&header.detour, tap, Recovery::ByItself) {
        return NEXT;
    }
    let fields = packet.fields();
    let segments = if fields.gso_size == 0 { 1 } else { fields.gso_segs.max(1) };
    let prefix = Prefix {
        // SAFETY: it only reads the clock.
        seen_at: unsafe { bpf_ktime_get_ns() },
        unused: [0; 4],
        ether_type: PREFIX_TYPE,
        protocol: (fields.protocol as u16).to_ne_bytes(),
        labels: Labels { mark: fields.mark, priority: fields.priority },
    };
    if !packet.prepend(&prefix) {
        add(&header.detour.bypassed, 1);
        return NEXT;
    }
    add(&header.detour.diverted, segments.into());
    redirect(tap, false)
}

#[classifier]
fn fsb_deliver(context: TcContext) -> i32 {
    let (mut packet, identity) = (Hooked(context), &header().identity);
    let Some(length) = packet.0.len().checked_sub(size_of::<Labels>() as u32) else { return DROP };
    let Ok(labels) = packet.0.load::<Labels>(length as usize) else { return DROP };
    // SAFETY: the context is valid, and no pointer into the packet is held.
    if unsafe { bpf_skb_change_tail(packet.0.skb.skb, length, 0) } != 0 {
        return DROP;
    }
    let fields = packet.fields();
    (fields.mark, fields.priority, fields.tc_index) = (labels.mark, labels.priority, RELAYED);
    redirect(identity.device, identity.is_ingress())
}
