//! The tc hooks that bring packets to the qdisc in one piece each.
//!
//! A BPF qdisc cannot split a super-packet, but the kernel splits one for any device that cannot
//! take it. The splitter is such a device: a macvlan on top of our ifb device. Its pieces reach
//! the ifb device within the same call, so no later packet can pass them. Incoming pieces queue
//! there, and outgoing ones go back to their interface.

use crate::header;
use aya_ebpf::helpers::generated::{bpf_skb_vlan_pop, bpf_skb_vlan_push};
use aya_ebpf::{macros::classifier, programs::TcContext};
use scheduler_ebpf::detour::{DROP, Hooked, NEXT, Recovery, redirect};

/// Notes in the packet's control block, which segmentation copies to every piece.
const DIVERTED: u32 = 0xf5b0_d1fe;
const REJOINED: u32 = 0xf5b0_4e70;

#[inline(always)]
fn has_inline_tag(packet: &mut Hooked) -> bool {
    matches!(u16::from_be(packet.fields().protocol as u16), 0x8100 | 0x88a8)
}

#[inline(always)]
fn divert(mut packet: Hooked, device: u32) -> i32 {
    let header = header();
    if header.live.get() == 0 || !packet.may_take(&header.detour, device, Recovery::ByProbing) {
        return NEXT;
    }
    if header.identity.ethernet == 0 {
        // Our devices are Ethernet ones. The way back takes this header off again.
        let mut ethernet = [0u16; 7];
        ethernet[6] = packet.fields().protocol as u16;
        if !packet.prepend(&ethernet) {
            return NEXT;
        }
    }
    packet.fields().cb[0] = DIVERTED;
    redirect(device, false)
}

/// On the interface's egress hook.
#[classifier]
fn fsb_split(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    if packet.fields().gso_size == 0 || packet.fields().cb[0] == REJOINED {
        return NEXT;
    }
    match header().detour.splitter.id() {
        0 => NEXT,
        splitter => divert(packet, splitter),
    }
}

/// On the interface's ingress hook.
#[classifier]
fn fsb_ingress(context: TcContext) -> i32 {
    let (mut packet, detour) = (Hooked(context), &header().detour);
    let splitter = detour.splitter.id();
    // The ifb device could not hand back pieces with two VLAN tags, so those stay whole.
    let split = splitter != 0 && packet.fields().gso_size != 0 && !has_inline_tag(&mut packet);
    divert(packet, if split { splitter } else { detour.target.id() })
}

/// On the ifb device's egress hook.
#[classifier]
fn fsb_rejoin(context: TcContext) -> i32 {
    let (mut packet, header) = (Hooked(context), header());
    if packet.fields().cb[0] != DIVERTED {
        return DROP;
    }
    packet.fields().cb[0] = REJOINED;
    if has_inline_tag(&mut packet) && packet.fields().vlan_present == 0 {
        offload_tag(&mut packet);
    }
    if header.identity.is_ingress() {
        return NEXT;
    }
    header.detour.unanswered_since.set(0);
    redirect(header.identity.device, false)
}

/// The splitter wrote the packet's offloaded VLAN tag into each piece. This takes it out again.
#[inline(always)]
fn offload_tag(packet: &mut Hooked) {
    let (skb, protocol) = (packet.0.skb.skb, packet.fields().protocol as u16);
    let Ok(tag) = packet.0.load::<u16>(14) else { return };
    // SAFETY: the context is valid, and no pointer into the packet is held.
    unsafe {
        if bpf_skb_vlan_pop(skb) == 0 {
            bpf_skb_vlan_push(skb, protocol, u16::from_be(tag));
        }
    }
}
