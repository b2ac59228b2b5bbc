//! The way past the engine for an outgoing probe. No hook can send a packet round a root qdisc, so
//! it waits in the slot that the engine never uses, and leaves before all else.

use crate::Shared;
use crate::label;
use scheduler_common::layout::TcStamp;
use scheduler_ebpf::kernel::{Qdisc, Skb};
use scheduler_ebpf::slots;

const SLOT: usize = 0;

/// A probe that finds the slot taken, as behind a stopped device, is queued like any packet.
#[inline(always)]
pub fn wants(shared: &Shared, skb: &Skb) -> bool {
    label::of(skb) == TcStamp::PROBE
        && shared.header.passage.probe_identifier.get() != 0
        && !shared.probe_waits
}

#[inline(always)]
pub fn put(shared: &mut Shared, qdisc: Qdisc, skb: Skb) {
    shared.probe_waits = true;
    qdisc.count_added(&skb);
    if let Some(stray) = slots::put(SLOT, skb) {
        stray.free();
    }
}

/// It does not count as sent, so that `tc` agrees with the classes' counters.
#[inline(always)]
pub fn take(shared: &mut Shared, qdisc: Qdisc) -> Option<Skb> {
    shared.probe_waits = false;
    slots::take(SLOT).inspect(|skb| qdisc.count_removed(skb))
}
