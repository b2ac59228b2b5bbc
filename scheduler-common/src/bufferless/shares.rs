//! Token buckets whose rate follows the load.
//!
//! Each departure's bytes are shared out, by weight, among the flows that are in debt. One clock
//! stands for all their buckets: it reads the tokens that a flow of weight one has earned. The
//! debts so add up to the backlog, as if each flow had a queue of its own under fair queuing.

use super::table::{Flow, FlowId, Table};
use crate::Bytes;
use crate::units::saturating_sub;
use crate::verifier::checkpoint;
use bytemuck::Zeroable;

/// Tokens in a byte. Every weight divides it.
pub(super) const TOKENS: u64 = 16;

/// A flow's claim on the link. It is a power of two, so that dividing by it is a shift.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(transparent)]
pub(super) struct Weight(u8);

impl Weight {
    pub const LOW: Self = Self(0);
    pub const NORMAL: Self = Self(2);
    pub const HIGH: Self = Self(4);

    #[inline(always)]
    pub fn get(self) -> u64 {
        self.times(1)
    }

    #[inline(always)]
    pub fn times(self, value: u64) -> u64 {
        value << (self.0 % 8)
    }

    #[inline(always)]
    pub fn divide(self, value: u64) -> u64 {
        value >> (self.0 % 8)
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Shares {
    pub clock: u64,
    /// The clock when the queue was last empty. Flows paid up later than this are in the round.
    epoch: u64,
    /// The latest `paid_at` of any flow.
    horizon: u64,
    /// Tokens not yet shared out.
    pool: u64,
    /// The sum of the weights of the flows in the round, or zero if there are none.
    pub total_weight: u64,
    first: FlowId,
    last: FlowId,
}

impl Shares {
    /// The total weight once `flow` is in the round with `weight`.
    #[inline(always)]
    pub fn weight_with(&self, flow: &Flow, weight: Weight) -> u64 {
        let counted = if flow.paid_at > self.epoch { flow.weight.get() } else { 0 };
        self.total_weight + weight.get() - counted
    }

    /// Takes a packet's tokens from its flow.
    #[inline(always)]
    pub fn charge<const N: usize>(
        &mut self,
        table: &mut Table<N>,
        id: FlowId,
        weight: Weight,
        charge: Bytes,
    ) {
        let flow = table.flow(id);
        let (in_round, alone) = (flow.paid_at > self.epoch, self.total_weight == 0);
        self.total_weight = self.weight_with(flow, weight);
        if in_round {
            self.pool += flow.weight.times(saturating_sub(self.clock, flow.paid_at));
        }
        flow.weight = weight;
        flow.paid_at =
            flow.paid_at.max(self.clock) + weight.divide(u64::from(charge.0) * TOKENS) + 1;
        self.horizon = self.horizon.max(flow.paid_at);
        if alone {
            (self.first, self.last) = (id, id);
        } else if !in_round {
            table.flow(self.last).next = id;
            self.last = id;
            // Flows must be able to leave the round faster than they join it.
            checkpoint(self).visit_next(table);
        }
    }

    /// Shares out a departed packet's bytes.
    #[inline(always)]
    pub fn pay<const N: usize>(&mut self, table: &mut Table<N>, charge: Bytes) {
        if self.total_weight == 0 {
            return;
        }
        // The extra tokens match the one that `charge` adds to keep every debt above zero.
        self.pool += (u64::from(charge.0) + 1) * TOKENS;
        let earned = self.pool / self.total_weight;
        self.pool -= earned * self.total_weight;
        self.clock += earned;
        self.visit_next(table);
    }

    /// Takes the next flow out of the round if it has paid up. What it has earned since it did
    /// goes back to the others.
    #[inline(always)]
    fn visit_next<const N: usize>(&mut self, table: &mut Table<N>) {
        let id = self.first;
        let flow = table.flow(id);
        let next = flow.next;
        if flow.paid_at <= self.clock {
            self.pool += flow.weight.times(self.clock - flow.paid_at);
            self.total_weight -= flow.weight.get();
            flow.paid_at = 0;
            self.first = next;
        } else if id != self.last {
            table.flow(self.last).next = id;
            (self.first, self.last) = (next, id);
        }
    }

    /// The queue is empty, so no flow owes anything.
    #[inline(always)]
    pub fn forgive(&mut self) {
        self.clock = self.clock.max(self.horizon);
        self.epoch = self.clock;
        (self.pool, self.total_weight) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Nanos;

    #[test]
    fn a_flow_that_has_paid_leaves_the_round_and_the_debts_end_with_the_backlog() {
        let (mut shares, table) = (Shares::zeroed(), &mut Table::<8>::zeroed());
        let flows = [(1, Weight::HIGH, 3), (2, Weight::NORMAL, 20), (3, Weight::LOW, 20)];
        let ids = flows.map(|(key, weight, packets)| {
            let id = table.find(key, false, 0, Nanos::ZERO).unwrap();
            (0..packets).for_each(|_| shares.charge(table, id, weight, Bytes(1000)));
            id
        });
        assert_eq!(shares.total_weight, 21);
        // The packets that each flow still owes, after so many more have left.
        let mut owed_after = |packets| {
            (0..packets).for_each(|_| shares.pay(table, Bytes(1000)));
            let owed = ids.map(|id| {
                let flow = table.flow(id);
                let tokens = flow.weight.times(saturating_sub(flow.paid_at, shares.clock));
                (tokens + 500 * TOKENS) / (1000 * TOKENS)
            });
            (owed, shares.total_weight)
        };
        assert_eq!(owed_after(18), ([0, 8, 17], 5));
        assert_eq!(owed_after(20), ([0, 0, 5], 1));
        assert_eq!(owed_after(5), ([0; 3], 0));
    }
}
