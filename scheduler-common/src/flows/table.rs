//! The flow table: a fixed number of places, in sets of eight.

use super::early_drop::EarlyDrop;
use super::shares::Weight;
use crate::Nanos;
use crate::verifier::{nearby, opaque};
use bytemuck::Zeroable;

const WAYS: usize = 8;
const PLACES: usize = 8192;

/// A place in the table.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(super) struct FlowId(u16);

/// What a queued packet remembers of its flow. Zero where the flow stage never saw it.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(crate) struct FlowTag(u16);

impl FlowTag {
    pub const NONE: Self = Self(0);
    const TRACKED: u16 = 1 << 15;
    const CHARGED: u16 = 1 << 14;

    #[inline(always)]
    pub(super) fn new(id: FlowId, charged: bool) -> Self {
        Self(id.0 | Self::TRACKED | if charged { Self::CHARGED } else { 0 })
    }

    #[inline(always)]
    pub(super) fn id(self) -> FlowId {
        FlowId(self.0 % PLACES as u16)
    }

    /// Whether the packet was paid for from its flow's token bucket.
    #[inline(always)]
    pub(super) fn charged(self) -> bool {
        self.0 & Self::CHARGED != 0
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Flow {
    /// The reading of the share clock at which the flow has earned all that it sent.
    pub paid_at: u64,
    /// When a flow at the light rate would have sent as much as this one has.
    pub light_at: Nanos,
    pub early_drop: EarlyDrop,
    /// The slot of its newest queued packet, or zero if that one was dropped.
    pub newest: u16,
    pub queued: u16,
    /// The next flow in the round of those in debt.
    pub next: FlowId,
    /// Its weight in that round.
    pub weight: Weight,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Table {
    keys: [[u32; WAYS]; PLACES / WAYS],
    flows: [Flow; PLACES],
}

impl Table {
    #[inline(always)]
    pub fn flow(&mut self, id: FlowId) -> &mut Flow {
        nearby(&mut self.flows[opaque(id.0.into()) % PLACES])
    }

    /// The place of the flow with this hash, taking over an idle one if need be.
    ///
    /// A flow with queued packets never loses its place, which is what keeps them in order. The
    /// last place of each set is for `favoured` flows, so a storm of others cannot lock them out.
    #[inline(always)]
    pub fn place(&mut self, hash: u64, favoured: bool, clock: u64, now: Nanos) -> Option<FlowId> {
        let (set, key) = ((hash >> 54) as usize % (PLACES / WAYS), hash as u32);
        let id = |way: usize| FlowId((set * WAYS + way) as u16);
        if let Some(way) = self.keys[set].iter().position(|&known| known == key) {
            return Some(id(way));
        }
        // A place whose flow is forgotten is best; next best is one with nothing queued.
        let ways = if favoured { WAYS } else { WAYS - 1 };
        let way = (0..ways)
            .find(|&way| {
                let flow = self.flow(id(way));
                flow.queued == 0 && flow.paid_at <= clock && flow.light_at <= now
            })
            .or_else(|| (0..ways).rev().find(|&way| self.flow(id(way)).queued == 0))?;
        self.keys[set][opaque(way) % WAYS] = key;
        let flow = self.flow(id(way));
        // The debt goes, all but a token: a place that is in the round must still show it.
        flow.paid_at = flow.paid_at.min(clock + 1);
        flow.light_at = Nanos::ZERO;
        flow.early_drop = EarlyDrop::zeroed();
        Some(id(way))
    }
}
