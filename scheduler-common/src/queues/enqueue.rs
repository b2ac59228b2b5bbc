//! An arrival: its place, and the packet that makes way for it if there is no room.

use super::{Assignment, Queues};
use crate::buffers::{PlaceId, Queue};
use crate::counters::{Counters, DropReason};
use crate::packets::{LinkTime, Packet, Stamp, Tag};
use crate::verifier::checkpoint;
use crate::{Class, Nanos, PacketInfo, Settings, SlotId};
use core::hint::cold_path;

/// What an arrival did. The caller stores the packet first and frees the pushed-out one second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Where the packet is queued, or `None` if it is to be dropped. The slot may hold an ACK that
    /// the arrival makes redundant, which is then dropped.
    pub queued: Option<SlotId>,
    /// A packet that made way, and is to be dropped. It may be the arrival itself.
    pub pushed_out: Option<SlotId>,
}

impl Arrival {
    pub(crate) const REFUSED: Self = Self { queued: None, pushed_out: None };
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Queues a packet, or says why it is dropped. [`Self::arrival`] then has the details.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) -> Result<(), DropReason> {
        self.current.pushed_out = 0;
        // Lowering the thresholds while the largest queue is full could otherwise overrun it.
        if self.len >= Queue::<N>::ROOM {
            return Err(DropReason::Overflow);
        }
        if assignment.fair {
            self.look_up(settings, info, assignment, now)?;
        }
        let (this, assignment) = (checkpoint(self), checkpoint(assignment));
        if assignment.fair {
            return this.enqueue_fair(settings, counters, info, assignment, now);
        }
        let Assignment { buffer, when_full, .. } = *assignment;
        let room = this.buffers.find_room(settings, counters, buffer, when_full);
        this.current.buffer = room.ok_or(DropReason::Overflow)?;
        checkpoint(this).store(settings, info, checkpoint(assignment), now);

        let this = checkpoint(this);
        this.current.place = this.buffers.take_place(this.current.buffer, assignment.account, now);
        this.buffers.queue.place_mut(this.current.place).bind(this.current.slot);
        let this = checkpoint(this);
        this.buffers.keep_strict(settings, counters, this.current.buffer);
        let this = checkpoint(this);
        if this.buffers.is_overfull(settings, this.current.buffer) {
            cold_path();
            this.push_out_last(settings, counters);
        }
        let this = checkpoint(this);
        this.buffers.after_arrival(settings, counters, this.current.buffer);
        Ok(())
    }

    /// What [`Self::enqueue`] did, if it has just queued a packet.
    #[inline(always)]
    pub fn arrival(&self) -> Arrival {
        Arrival {
            queued: SlotId::new(self.current.slot),
            pushed_out: SlotId::new(self.current.pushed_out),
        }
    }

    /// Keeps the arrival, with the bound of the current buffer.
    #[inline(always)]
    pub(super) fn store(
        &mut self,
        settings: &Settings,
        info: &PacketInfo,
        assignment: &Assignment,
        now: Nanos,
    ) {
        let (slot, buffer) = (self.packets.allocate(), self.current.buffer);
        let packet = self.packets.get_mut(slot);
        *packet = Packet {
            stamp: Stamp::new(now, buffer),
            size: info.size,
            charge: info.charge,
            deadline: LinkTime::of(self.link_used + settings.classes[buffer].patience),
            next: 0,
            tag: assignment.tag,
        };
        if assignment.tag == Tag::CONTROL {
            cold_path();
            packet.stamp = packet.stamp.unaudited();
            self.buffers.controls += 1;
        }
        (self.current.slot, self.len) = (slot, self.len + 1);
    }

    /// Drops the last packet of all for the arrival. An open place stays, since packets count on it.
    #[inline(never)]
    fn push_out_last(&mut self, settings: &Settings, counters: &mut Counters) {
        let last = self.buffers.queue.last(Class::BOTTOM);
        let place = *self.buffers.queue.place(last);
        if place.is_open() {
            return;
        }
        self.buffers.queue.release(last);
        (self.current.account, self.current.pushed_out) = (place.account, place.slot());
        counters[settings.classes[settings.last].account].push_outs += 1;
        let this = checkpoint(self);
        this.drop_packet(counters, this.current.pushed_out, DropReason::PushOut);
    }

    /// The place that the latest arrival took.
    #[inline(always)]
    pub fn arrivals_place(&self) -> PlaceId {
        self.current.place
    }
}
