//! The flow table: a fixed number of entries, in sets of eight.

use super::early_drop::EarlyDrop;
use super::shares::Weight;
use crate::Nanos;
use crate::buffers::PlaceId;
use crate::packets::Tag;
use crate::verifier::{nearby, opaque};
use bytemuck::Zeroable;

const WAYS: usize = 8;

/// An entry of the table.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(super) struct FlowId(u16);

impl FlowId {
    #[inline(always)]
    pub fn of(tag: Tag) -> Self {
        Self(tag.number())
    }

    /// A tag of this `kind` for one of the flow's packets.
    #[inline(always)]
    pub fn tag(self, kind: Tag) -> Tag {
        kind.numbered(self.0)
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
    /// The bytes that it has been allowed to queue since it was last idle.
    pub attained: u32,
    /// The place of its newest queued packet, or none if that one was dropped.
    pub newest: PlaceId,
    pub queued: u16,
    /// The next flow in the round of those in debt.
    pub next: FlowId,
    /// The flow's weight in that round.
    pub weight: Weight,
}

/// `ENTRIES` is a power of two, and at most [`Tag::NUMBERS`].
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Table<const ENTRIES: usize> {
    keys: [u32; ENTRIES],
    flows: [Flow; ENTRIES],
}

impl<const ENTRIES: usize> Table<ENTRIES> {
    #[inline(always)]
    pub fn flow(&mut self, id: FlowId) -> &mut Flow {
        nearby(&mut self.flows[opaque(id.0.into()) % ENTRIES])
    }

    /// The entry of the flow with this hash, taking over an idle one if need be.
    ///
    /// A flow with queued packets never loses its entry, which is what keeps them in order. The
    /// last entry of each set is for `favoured` flows, so a storm of others cannot lock them out.
    #[inline(always)]
    pub fn find(&mut self, hash: u64, favoured: bool, clock: u64, now: Nanos) -> Option<FlowId> {
        let (set, key) = ((hash >> 54) as usize % (ENTRIES / WAYS), hash as u32);
        let id = |way: usize| FlowId((set * WAYS + way) as u16);
        let keys = &self.keys.as_chunks::<WAYS>().0[set];
        if let Some(way) = keys.iter().position(|&known| known == key) {
            return Some(id(way));
        }
        // An entry whose flow is forgotten is best; next best is one with nothing queued.
        let ways = if favoured { WAYS } else { WAYS - 1 };
        let way = (0..ways)
            .find(|&way| {
                let flow = self.flow(id(way));
                flow.queued == 0 && flow.paid_at <= clock && flow.light_at <= now
            })
            .or_else(|| (0..ways).rev().find(|&way| self.flow(id(way)).queued == 0))?;
        self.keys[set * WAYS + opaque(way) % WAYS] = key;
        let flow = self.flow(id(way));
        // The old flow's debt is forgiven but for one token, since an entry that is still in the
        // round of debtors must show a debt.
        flow.paid_at = flow.paid_at.min(clock + 1);
        flow.light_at = Nanos::ZERO;
        flow.early_drop = EarlyDrop::zeroed();
        Some(id(way))
    }
}
