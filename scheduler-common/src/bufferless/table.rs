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

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Nanos = Nanos::from_millis(1000);
    const CLOCK: u64 = 100;

    /// The entry of a flow of the second set, which then has a packet queued.
    fn enter(table: &mut Table<16>, key: u64, favoured: bool) -> Option<u16> {
        let id = table.find(1 << 54 | key, favoured, CLOCK, NOW)?;
        table.flow(id).queued += 1;
        Some(id.0)
    }

    #[test]
    fn a_flow_keeps_its_entry_and_the_last_of_a_set_is_for_the_favoured() {
        let table = &mut Table::zeroed();
        for _ in 0..2 {
            assert!((1..=7).all(|key| enter(table, key, false) == Some(7 + key as u16)));
        }
        assert_eq!([false, true].map(|favoured| enter(table, 8, favoured)), [None, Some(15)]);
        assert_eq!(enter(table, 9, true), None);
    }

    #[test]
    fn a_forgotten_entry_goes_before_one_that_is_merely_idle_whose_debt_is_then_forgiven() {
        let table = &mut Table::zeroed();
        (1..=7).for_each(|key| _ = enter(table, key, false));
        (9..=11).for_each(|id| table.flow(FlowId(id)).queued = 0);
        table.flow(FlowId(9)).paid_at = 5 * CLOCK;
        table.flow(FlowId(10)).light_at = NOW + Nanos(1);
        assert_eq!([8, 9, 10].map(|key| enter(table, key, false)), [11, 10, 9].map(Some));
        assert_eq!(table.flow(FlowId(9)).paid_at, CLOCK + 1);
    }
}
