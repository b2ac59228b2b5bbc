//! All that is queued: the packets, their places in the buffers, and the fair queues.
//!
//! Under `flows: fair` a place is open: it is a turn of its class, whose fair queues choose the packets
//! when it comes. Otherwise it is bound to the packet that took it. After a change of mode the buffers
//! may hold both kinds.

mod dequeue;
mod enqueue;
mod fair_arrival;
mod places;
mod turns;

pub use enqueue::Arrival;
pub(crate) use turns::MOST_CHANGE;

use crate::buffers::{Buffers, PlaceId};
use crate::counters::{ACCOUNTS, Account, Counters, DropReason};
use crate::fair::FairQueues;
use crate::packets::{Packets, Tag};
use crate::settings::WhenFull;
use crate::verifier::{checkpoint, nearby};
use crate::{Class, Nanos, Settings, Signal};
use bytemuck::Zeroable;
use places::Claim;
use turns::Turns;

/// Where the first stage sends a packet.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Assignment {
    /// The first buffer to try.
    pub buffer: Class,
    pub when_full: WhenFull,
    /// Where the packet is counted.
    pub account: Account,
    /// Whether it goes to the fair queues.
    pub fair: bool,
    /// Whether nothing is queued or being sent, in which case the fair queues take the packet for
    /// light.
    pub link_idle: bool,
    pub tag: Tag,
}

/// What becomes of the packet that is chosen for the first place.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Verdict {
    Send = 0,
    Drop,
    /// The turn has no room for it, or its class has no packet.
    EndTurn,
}

/// The results of the operation under way, from one [`crate::verifier::checkpoint`] to the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Current {
    /// The packet that is arriving, or that was dequeued.
    slot: u16,
    /// The packet that the arrival pushed out, or zero.
    pushed_out: u16,
    place: PlaceId,
    /// The buffer that admits the arrival.
    buffer: Class,
    /// The account of the packet that leaves, or that asks for a place.
    account: Account,
    claim: Claim,
    /// Whether the place that is asked for has its class's bound.
    is_prompt: bool,
    /// The waiting accounts that have yet to ask.
    unasked: u32,
    /// How many buffers, from the top, held no place before they asked.
    vacant_buffers: u8,
    /// The account that loses a packet for the arrival, if `evicts`.
    victim: Account,
    evicts: bool,
    /// The bytes by which that account is beyond its threshold.
    excess: i64,
    /// Whether the packet that leaves comes from the fair queues.
    open: bool,
    turn_goes_on: bool,
    verdict: Verdict,
    signal: Signal,
    /// Why it is dropped, if it is.
    reason: DropReason,
}

/// Room for `N` packets, a power of two. Call [`Self::clear`] on zeroed ones before use.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Queues<const N: usize, const FLOWS: usize, const HOSTS: usize> {
    current: Current,
    /// When the settings last changed.
    pub configured_at: Nanos,
    /// When more than the rate and the thresholds last changed. Packets that came before this are
    /// held to no deadline, and to no bound.
    pub audited_since: Nanos,
    /// The bytes of link time that have been used, which is the clock of deadlines. A late timer
    /// or a stalled device does not advance it, and so costs no flow its packets.
    link_used: u64,
    /// How far the link has got, which is the clock of the shares. It lags while the shaper makes up for a late
    /// timer, so that a class earns its share of that time too.
    pub link_clock: Nanos,
    /// The packets queued.
    len: u32,
    /// A bit for each account whose places cannot carry all of its packets.
    waiting: u32,
    /// What the link will be charged for the packets in the fair queues.
    fair_bytes: u64,
    turns: [Turns; ACCOUNTS],
    pub fair: FairQueues<FLOWS, HOSTS>,
    pub buffers: Buffers<N>,
    pub packets: Packets<N>,
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Forgets every packet, whatever state the queues are in. Not for the datapath.
    pub fn clear(&mut self) {
        (self.len, self.waiting, self.fair_bytes) = (0, 0, 0);
        bytemuck::write_zeroes(&mut self.turns);
        self.fair.clear();
        self.buffers.clear();
        self.packets.clear();
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.len
    }

    #[inline(always)]
    fn turns(&mut self, account: Account) -> &mut Turns {
        nearby(&mut self.turns[account.index()])
    }

    /// Forgives what new settings could never have let a class owe.
    #[inline(always)]
    pub fn fit_shares(&mut self, settings: &Settings, now: Nanos) {
        for class in &settings.classes.0 {
            if class.ration.turn != Nanos::ZERO {
                checkpoint(self).turns(class.account).share.fit(class.ration.deepest, now);
            }
        }
    }

    /// Counts a packet of the current account as dropped, and frees its slot.
    #[inline(always)]
    fn drop_packet(&mut self, counters: &mut Counters, slot: u16, reason: DropReason) {
        if !self.packets.get(slot).tag.is_stand_in() {
            counters[self.current.account].count_drop(reason);
        }
        self.release(slot);
    }

    /// Frees a packet's slot, which stays readable until the next arrival.
    #[inline(always)]
    fn release(&mut self, slot: u16) {
        if self.packets.get(slot).tag == Tag::CONTROL {
            core::hint::cold_path();
            self.buffers.controls -= 1;
        }
        self.len -= 1;
        self.packets.release(slot);
    }

    /// Takes the packet that the fair queues have chosen, which is the current account's, out of them.
    #[inline(always)]
    fn remove_from_fair(&mut self, slot: u16) {
        let charge = u64::from(self.packets.get(slot).charge.0);
        self.turns(self.current.account).bytes -= charge;
        self.fair_bytes -= charge;
        self.fair.remove_chosen(&mut self.packets);
    }
}

#[cfg(test)]
mod search;
