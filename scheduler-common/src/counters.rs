//! What the engine counts.

use crate::Nanos;
use crate::verifier::opaque;
use bytemuck::{Pod, Zeroable};
use core::ops::{Index, IndexMut};

pub const ACCOUNTS: usize = 32;
pub const DELAY_BUCKETS: usize = 112;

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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum DropReason {
    /// Its class had no room.
    Overflow = 0,
    /// It made way in a full queue.
    PushOut,
    Policer,
    /// Its flow had all the packets queued that it may.
    OverShare,
    /// Its flow had kept a standing queue.
    Early,
    /// Every entry of the bufferless stage's table that its flow may use was busy.
    FlowTable,
    Expired,
    /// The queue was emptied, as when the link goes down.
    Reset,
    /// Fair order held it past its deadline.
    Overdue,
    /// It was a TCP ACK that a later one made redundant.
    AckFilter,
}

impl DropReason {
    pub const ALL: [Self; 10] = [
        Self::Overflow,
        Self::PushOut,
        Self::Policer,
        Self::OverShare,
        Self::Early,
        Self::FlowTable,
        Self::Expired,
        Self::Reset,
        Self::Overdue,
        Self::AckFilter,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Overflow => "overflow",
            Self::PushOut => "push_out",
            Self::Policer => "policer",
            Self::OverShare => "over_share",
            Self::Early => "early",
            Self::FlowTable => "flow_table",
            Self::Expired => "expired",
            Self::Reset => "reset",
            Self::Overdue => "overdue",
            Self::AckFilter => "ack_filter",
        }
    }
}

/// Queueing delays: steps of 1,024 ns up to the eighth, then four steps to each doubling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Histogram(pub [u64; DELAY_BUCKETS]);

impl Histogram {
    const UNIT_BITS: usize = 10;

    #[inline(always)]
    pub fn bucket(delay: Nanos) -> usize {
        let mut units = opaque((delay.0 >> Self::UNIT_BITS).min(usize::MAX as u64) as usize);
        if units < 8 {
            return units;
        }
        // BPF cannot count leading zeros, so halve the range by hand.
        let mut doublings = 0;
        for shift in [16, 8, 4, 2, 1] {
            if units >= 4 << shift {
                units >>= shift;
                doublings += shift;
            }
        }
        opaque(4 * doublings + units).min(DELAY_BUCKETS - 1)
    }

    /// The least delay that falls in `bucket`.
    pub const fn lower_edge(bucket: usize) -> Nanos {
        let units =
            if bucket < 8 { bucket as u64 } else { (4 + bucket as u64 % 4) << (bucket / 4 - 1) };
        Nanos(units << Self::UNIT_BITS)
    }
}

/// Packet counts follow the class that the rules gave; `overflows`, `push_outs` and
/// `promotions` belong to the buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ClassCounters {
    pub delays: Histogram,
    pub drops: [u64; DropReason::ALL.len()],
    pub sent_bytes: u64,
    pub total_delay: Nanos,
    pub max_delay: Nanos,
    /// Packets that left later than the bound of the buffer that admitted them.
    pub late: u64,
    pub overflows: u64,
    pub push_outs: u64,
    /// Packets that moved up out of this buffer.
    pub promotions: u64,
    /// Packets that were given a congestion mark in place of a drop.
    pub marked: u64,
    /// Last, so that a copy taken in order under traffic never shows more gone than came.
    pub arrived: u64,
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
