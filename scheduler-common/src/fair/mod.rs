//! The fair queues of `flows: fair`: they choose which packet of a class gets its next place.
//!
//! A class sends its light packets first, in the order of their arrival. All others wait in their
//! flows' own queues, which are served by deficit round robin, first among hosts and then among
//! each host's flows. docs/flows.md describes the whole.

mod acks;
mod arrival;
pub mod census;
pub(crate) mod codel;
mod departure;
mod fifo;
mod light;
mod loads;
mod round;
mod table;

use crate::classify::{Address, Endpoints};
use crate::counters::{ACCOUNTS, Account};
use crate::verifier::{nearby, nearby_shared};
use bytemuck::Zeroable;
use codel::Codel;
use fifo::Fifo;
use light::LightMeter;
use round::Round;
use table::Table;

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Flow {
    packets: Fifo,
    /// The host whose round it is in, or was in last.
    host: u16,
    /// Whether its latest packet was light.
    light: bool,
    /// Whether its sender answers each mark with a small step, as L4S asks.
    is_scalable: bool,
    codel: Codel,
    endpoints: Endpoints,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Host {
    flows: Round,
    address: Address,
}

/// Each class has a flow and two hosts set aside, which take what the tables have no room for.
///
/// - The *spill* is one queue for all flows that have no entry. It is a host of its own.
/// - The *crowd* is the host of the flows whose own is new or has no entry, so that a storm of
///   hosts gets the share of one.
const RESERVED_FLOWS: usize = ACCOUNTS;
const RESERVED_HOSTS: usize = 2 * ACCOUNTS;

#[inline(always)]
fn spill(account: Account) -> u16 {
    account.index() as u16
}

#[inline(always)]
fn is_spill(flow: u16) -> bool {
    usize::from(flow) < RESERVED_FLOWS
}

#[inline(always)]
fn crowd(account: Account) -> u16 {
    (ACCOUNTS + account.index()) as u16
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct ClassQueues {
    meter: LightMeter,
    light: Fifo,
    hosts: Round,
    /// The flows that have heavy packets queued.
    backlogged: u16,
    /// Light and heavy packets together.
    queued: u32,
}

/// The packet in hand, from one [`crate::verifier::checkpoint`] to the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Current {
    flow: u16,
    host: u16,
    /// The slot of the packet that is chosen to leave.
    slot: u16,
    light: bool,
    /// Whether its flow's packet before it was light.
    was_light: bool,
    /// Whether its flow had an entry before it came.
    known: bool,
    host_known: bool,
    account: Account,
    /// Whether its host is the machine on the far side of the link.
    far: bool,
    /// It holds only while the ACK filter is on.
    is_dense_ack: bool,
}

/// `FLOWS` and `HOSTS` are powers of two, and `FLOWS` is at most half of [`crate::packets::Tag::NUMBERS`].
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct FairQueues<const FLOWS: usize, const HOSTS: usize> {
    current: Current,
    classes: [ClassQueues; ACCOUNTS],
    /// The packets in spills, by a hash of their flow. A flow gets no entry while its count is
    /// above zero, as its new packets could then pass its spilled ones.
    spilled: [u16; FLOWS],
    flows: Table<Flow, FLOWS, RESERVED_FLOWS>,
    hosts: Table<Host, HOSTS, RESERVED_HOSTS>,
    acks: [acks::Latest; FLOWS],
    loads: loads::Loads<HOSTS>,
}

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// All that a [`census`] reads lies within this many bytes.
    pub(crate) const VISIBLE_BYTES: usize = core::mem::offset_of!(Self, acks);

    /// Forgets every flow and host. What follows their tables holds only hints.
    pub(crate) fn clear(&mut self) {
        bytemuck::write_zeroes(&mut self.classes);
        bytemuck::write_zeroes(&mut self.spilled);
        bytemuck::write_zeroes(&mut self.flows);
        bytemuck::write_zeroes(&mut self.hosts);
    }

    #[inline(always)]
    pub(crate) fn queued(&self, account: Account) -> u32 {
        self.class(account).queued
    }

    #[inline(always)]
    pub(crate) fn has_light(&self, account: Account) -> bool {
        !self.class(account).light.is_empty()
    }

    #[inline(always)]
    pub(crate) fn has_heavy(&self, account: Account) -> bool {
        self.class(account).hosts.len != 0
    }

    #[inline(always)]
    fn class(&self, account: Account) -> &ClassQueues {
        nearby_shared(&self.classes[account.index()])
    }

    #[inline(always)]
    fn class_mut(&mut self, account: Account) -> &mut ClassQueues {
        nearby(&mut self.classes[account.index()])
    }
}

#[cfg(test)]
mod outline;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spill_and_crowd_has_a_reserved_entry_of_its_own() {
        let accounts = || (0..ACCOUNTS).map(Account::new);
        assert!(accounts().map(spill).eq(0..RESERVED_FLOWS as u16));
        assert!(accounts().map(spill).chain(accounts().map(crowd)).eq(0..RESERVED_HOSTS as u16));
    }
}
