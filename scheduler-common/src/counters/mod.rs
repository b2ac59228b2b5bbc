//! What the engine counts.

mod declare;
mod histogram;

pub use declare::Counter;
pub(crate) use declare::reasons;
pub use histogram::{DELAY_BUCKETS, Histogram};

use crate::verifier::opaque;
use crate::{Nanos, Signal};
use bytemuck::{Pod, Zeroable};
use core::ops::{Index, IndexMut};

pub const ACCOUNTS: usize = 32;

/// Where a class's counters are kept. A class keeps its account when a change moves it up or down,
/// and the packets of a removed class are still counted in theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Account(u8);

impl Account {
    pub const fn new(index: usize) -> Self {
        Self((index % ACCOUNTS) as u8)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % ACCOUNTS
    }

    /// Its place in a set of accounts.
    #[inline(always)]
    pub(crate) const fn bit(self) -> u32 {
        1 << self.index()
    }

    /// Removes an account from a set that has one.
    #[inline(always)]
    pub(crate) fn take_lowest(set: &mut u32) -> Self {
        let lowest = Self::new(set.trailing_zeros() as usize);
        *set &= set.wrapping_sub(1);
        lowest
    }
}

reasons! {
    #[derive(Zeroable)]
    pub enum DropReason {
        /// The packet's class had no room.
        Overflow = 0 => "overflow",
        /// It made way in a full queue: as the last packet, or with `flows: fair` as the oldest of the
        /// fattest flow.
        PushOut => "push_out",
        /// Its class was above its policer's rate.
        Policer => "policer",
        /// Its flow ignored early drops or marks, or under `wfq` and `las` was beyond the last buffer's
        /// limit.
        OverShare => "over_share",
        /// Its flow had kept a standing queue.
        Early => "early",
        /// Under `wfq` or `las`, the table had no entry for its flow.
        FlowTable => "flow_table",
        /// It had waited longer than its class's `expire`.
        Expired => "expired",
        /// The queue was emptied, as when the link goes down.
        Reset => "reset",
        /// Fair order had held it past its deadline.
        Overdue => "overdue",
        /// It was a TCP ACK that a later one made redundant.
        AckFilter => "ack_filter",
    }
}

crate::counters! {
    /// Packet counts follow the class that the rules gave; `overflows`, `push_outs` and
    /// `promotions` belong to the buffer. `arrived` comes last, so that a copy which is taken in order
    /// under traffic never shows more gone than came.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
    #[repr(C)]
    pub struct ClassCounters {
        delays: Histogram,
        drops: [u64; DropReason::ALL.len()],
        /// Bytes sent.
        sent_bytes: u64 => "sent_bytes",
        total_delay: Nanos,
        max_delay: Nanos,
        /// Packets that left later than the bound of the buffer that admitted them.
        late: u64 => "late_packets",
        /// Packets that the class had no room for within its own bound. They waited longer, or were dropped.
        overflows: u64 => "overflows",
        /// Packets pushed out of the class's buffer.
        push_outs: u64 => "push_outs",
        /// Packets that moved up out of the class's buffer.
        promotions: u64 => "promotions",
        /// Packets given an ECN mark in place of a drop.
        marked: u64 => "marked_packets",
        /// Packets of scalable (L4S) senders given an ECN mark for their own short wait.
        l4s_marked: u64 => "l4s_marked_packets",
        /// Packets that came, whatever became of them.
        arrived: u64 => "arrived_packets",
    }
    /// Packets sent.
    sent() => "sent_packets",
}

impl ClassCounters {
    pub fn sent(&self) -> u64 {
        self.delays.0.iter().sum()
    }

    pub fn dropped(&self) -> u64 {
        self.drops.iter().sum()
    }

    pub fn backlog(&self) -> u64 {
        self.arrived.saturating_sub(self.sent() + self.dropped())
    }

    /// The delay that `per_mille` of the sent packets kept under, interpolated within its bucket.
    pub fn delay_quantile(&self, per_mille: u64) -> Option<Nanos> {
        let mut rank = (u128::from(self.sent()) * u128::from(per_mille)).div_ceil(1000).max(1);
        for (bucket, count) in self.delays.0.iter().map(|&count| u128::from(count)).enumerate() {
            if rank <= count {
                let low = Histogram::lower_edge(bucket);
                let width = u128::from(Histogram::lower_edge(bucket + 1).since(low).0);
                return Some((low + Nanos((width * rank / count) as u64)).min(self.max_delay));
            }
            rank -= count;
        }
        None
    }

    #[inline(always)]
    pub(crate) fn count_mark(&mut self, signal: Signal) {
        match signal {
            Signal::Classic => self.marked += 1,
            Signal::Scalable => self.l4s_marked += 1,
        }
    }

    #[inline(always)]
    pub(crate) fn count_drop(&mut self, reason: DropReason) {
        if let Some(count) = self.drops.get_mut(opaque(reason as usize)) {
            *count += 1;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    /// Packets whose headers could not be read.
    pub unparsed: u64,
    /// Packets larger than the bounds allow for.
    pub oversize: u64,
    pub accounts: [ClassCounters; ACCOUNTS],
}

impl Index<Account> for Counters {
    type Output = ClassCounters;

    #[inline(always)]
    fn index(&self, account: Account) -> &ClassCounters {
        &self.accounts[account.index()]
    }
}

impl IndexMut<Account> for Counters {
    #[inline(always)]
    fn index_mut(&mut self, account: Account) -> &mut ClassCounters {
        &mut self.accounts[account.index()]
    }
}
