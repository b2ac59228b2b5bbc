//! All that is queued: the packets, their places in the buffers, and the fair queues.
//!
//! There are always as many places as packets. Under `flows: fair` a place is open: it names only a
//! class, whose fair queues choose the packet when its turn comes. Otherwise it is bound to the
//! packet that took it. After a change of mode the buffers may hold both kinds.

mod dequeue;
mod enqueue;
mod shares;

pub use enqueue::Arrival;

use crate::buffers::{Buffers, PlaceId};
use crate::counters::{Account, Counters, DropReason};
use crate::fair::FairQueues;
use crate::packets::{Packets, Tag};
use crate::settings::WhenFull;
use crate::{Class, Nanos, Settings};
use bytemuck::Zeroable;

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
    /// It stays queued, and its class moves the place back.
    Yield,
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
    /// Whether the arrival gets a place. If not, it takes over that of a packet of its class.
    takes_place: bool,
    /// Whether the fair queues of `account` must lose a packet for the arrival.
    evicts: bool,
    /// The account of the packet that leaves.
    account: Account,
    /// Whether the packet that leaves comes from the fair queues.
    open: bool,
    verdict: Verdict,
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
    /// False only if no class that trades places has one that the last buffer admitted. It spares
    /// most departures the search for such a class.
    may_have_excess: bool,
    pub fair: FairQueues<FLOWS, HOSTS>,
    pub buffers: Buffers<N>,
    pub packets: Packets<N>,
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Forgets every packet, whatever state the queues are in. Not for the datapath.
    pub fn clear(&mut self) {
        self.fair.clear();
        self.buffers.clear();
        self.packets.clear();
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.buffers.queue.total()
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
        self.packets.release(slot);
    }

    /// A packet of the fair queues was dropped, which costs its class the place whose bound ends
    /// last. Its other packets so keep the places that they count on.
    #[inline(never)]
    fn give_up_place(&mut self, settings: &Settings) {
        let (places, queue) =
            (&mut self.fair.class_mut(self.current.account).places, &mut self.buffers.queue);
        places.give_up(queue, places.latest_due(settings, queue));
    }
}

#[cfg(test)]
mod search;
