//! Writes to packets for the qdisc, which cannot: it washes them, and gives flows the congestion
//! marks that they are owed.

use crate::{header, marks};
use aya_ebpf::bindings::BPF_F_RECOMPUTE_CSUM;
use aya_ebpf::helpers::generated::{
    bpf_get_hash_recalc, bpf_ktime_get_coarse_ns, bpf_set_hash_invalid, bpf_skb_ecn_set_ce,
};
use scheduler_common::Nanos;
use scheduler_common::classify::{LinkLayer, Rewrite};
use scheduler_common::layout::TcStamp;
use scheduler_ebpf::redirect::{Hooked, HookedBytes, add};

#[inline(always)]
pub fn pay_owed_mark(packet: &mut Hooked) {
    if !marks().may_owe_any() {
        return;
    }
    core::hint::cold_path();
    let had_hash = packet.fields().hash != 0;
    // SAFETY: the context is valid, and the other call only reads the clock.
    let (flow, now) = unsafe { (bpf_get_hash_recalc(packet.0.skb.skb), bpf_ktime_get_coarse_ns()) };
    if marks().owes(flow, Nanos(now)) && mark(packet) {
        add(marks().pay(flow), 1);
    }
    if !had_hash {
        // The classifier tells flows apart by it, so it must not come and go with the marks.
        // SAFETY: the context is valid.
        unsafe { bpf_set_hash_invalid(packet.0.skb.skb) };
    }
}

/// Returns false if the packet is not ECN-capable, as a retransmission is not.
#[inline(always)]
fn mark(packet: &mut Hooked) -> bool {
    let identity = &header().identity;
    if identity.ethernet == 0 && !identity.is_ingress() {
        // The kernel knows where the IP header is, but writes only to one that nothing else shares.
        // SAFETY: the context is valid, and no pointer into the packet is held.
        let set = || unsafe { bpf_skb_ecn_set_ce(packet.0.skb.skb) } != 0;
        return set() || packet.0.pull_data(0).is_ok() && set();
    }
    // That helper does not know PPPoE, so on Ethernet we find the header ourselves.
    let mark = Rewrite::congestion_mark(&HookedBytes(&packet.0), LinkLayer::Ethernet);
    mark.is_some_and(|mark| apply(packet, mark))
}

/// Clears the packet's DSCP, and tells the qdisc what it was.
#[inline(never)]
pub fn wash(packet: &mut Hooked) {
    let header = header();
    let link_layer = if header.identity.is_ingress() {
        LinkLayer::Ethernet
    } else if packet.has_tunnel_header(header) {
        return;
    } else {
        header.identity.link_layer()
    };
    if let Some((wash, dscp)) = Rewrite::wash(&HookedBytes(&packet.0), link_layer)
        && apply(packet, wash)
    {
        packet.set_label(TcStamp::washed(dscp));
    }
}

#[inline(always)]
fn apply(packet: &mut Hooked, change: Rewrite) -> bool {
    let (before, after) = (change.before.to_be(), change.after.to_be());
    // In IPv4 the header's own checksum makes up for the change. In IPv6 the card's sum must.
    let flags = if change.checksum.is_some() { 0 } else { BPF_F_RECOMPUTE_CSUM.into() };
    let replace = |at: u32| packet.0.l3_csum_replace(at as usize, before.into(), after.into(), 2);
    change.checksum.is_none_or(|at| replace(at).is_ok())
        && packet.0.store(change.offset as usize, &after, flags).is_ok()
}
