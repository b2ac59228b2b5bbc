//! The congestion marks that flows are owed.
//!
//! A BPF qdisc cannot write to a packet, and no hook follows one. So the qdisc notes here that a
//! flow is owed a mark, and the hook before the qdisc gives it to that flow's next packet, and counts it.

use super::Word;
use crate::counters::{ACCOUNTS, Account};
use crate::{Nanos, Signal};
use bytemuck::Zeroable;

const SLOTS: usize = 1024;
/// A flow that sends nothing for this long has no need of its marks.
const LIFETIME: Nanos = Nanos::from_millis(2000);
/// A scalable sender's marks speak of a queue that is gone much sooner.
const SCALABLE_LIFETIME: Nanos = Nanos::from_millis(100);
/// Times are kept in units of 2^24 ns, about 17 ms.
const TIME_SHIFT: u32 = 24;

/// From the low bits up: how many marks, their signal, their account, when they lapse, and the flow's hash.
#[derive(Clone, Copy)]
struct Debt(u64);

impl Debt {
    const MOST: u64 = 63;
    const TIME_MASK: u64 = (1 << 20) - 1;

    #[inline(always)]
    fn new(flow: u32, mark: OwedMark, lapses: Nanos, count: u64) -> Self {
        let kind = (mark.account.index() as u64) << 1 | mark.signal as u64;
        Self(
            u64::from(flow) << 32
                | (lapses.0 >> TIME_SHIFT & Self::TIME_MASK) << 12
                | kind << 6
                | count,
        )
    }

    /// The marks that it holds for `flow` now.
    #[inline(always)]
    fn count(self, flow: u32, now: Nanos) -> u64 {
        let time_left = (self.0 >> 12).wrapping_sub(now.0 >> TIME_SHIFT) & Self::TIME_MASK;
        let applies = (self.0 >> 32) as u32 == flow && time_left <= (LIFETIME.0 >> TIME_SHIFT) + 2;
        if applies { self.0 & Self::MOST } else { 0 }
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct OwedMark {
    pub signal: Signal,
    pub account: Account,
}

/// Flows go by the kernel's own hash, which the qdisc and the hook both have.
#[derive(Zeroable)]
#[repr(C)]
pub struct OwedMarks {
    /// When the latest mark lapses, or zero once it has. It spares other packets the search.
    until: Word,
    /// The marks that each account's packets have been given, by their [`Signal`].
    pub given: [[Word; 2]; ACCOUNTS],
    flows: [Word; SLOTS],
}

impl OwedMarks {
    #[inline(always)]
    pub fn owe(&self, flow: u32, mark: OwedMark, now: Nanos) {
        let lapses =
            now + if mark.signal == Signal::Scalable { SCALABLE_LIFETIME } else { LIFETIME };
        let count = (Debt(self.slot(flow).get()).count(flow, now) + 1).min(Debt::MOST);
        self.slot(flow).set(Debt::new(flow, mark, lapses, count).0);
        self.until.set(lapses.0.max(self.until.get()));
    }

    #[inline(always)]
    pub fn may_owe_any(&self) -> bool {
        self.until.get() != 0
    }

    #[inline(always)]
    pub fn owes(&self, flow: u32, now: Nanos) -> bool {
        if now.0 > self.until.get() {
            self.until.set(0);
        }
        Debt(self.slot(flow).get()).count(flow, now) != 0
    }

    /// One of the flow's packets has been marked. Returns the counter that the caller is to add it to.
    #[inline(always)]
    pub fn pay(&self, flow: u32) -> &Word {
        let debt = self.slot(flow).get();
        // Another processor may have paid the last one meanwhile.
        self.slot(flow).set(debt - u64::from(debt & Debt::MOST != 0));
        &self.given[(debt >> 7) as usize % ACCOUNTS][(debt >> 6) as usize % 2]
    }

    #[inline(always)]
    fn slot(&self, flow: u32) -> &Word {
        &self.flows[flow as usize % SLOTS]
    }
}
