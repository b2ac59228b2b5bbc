//! An arrival: its place, and the packet that makes way for it if there is no room.

use super::{Assignment, Queues};
use crate::buffers::PlaceId;
use crate::counters::{Account, Counters, DropReason};
use crate::packets::{LinkTime, Packet, Stamp, Tag};
use crate::settings::{AckFilter, BufferRule, Discipline, WhenFull};
use crate::verifier::checkpoint;
use crate::{Class, MAX_CLASSES, Nanos, PacketInfo, Settings, SlotId};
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
        (self.current.takes_place, self.current.evicts, self.current.pushed_out) = (true, false, 0);
        if assignment.fair {
            let admitted = self.fair.look_up(settings, info, assignment.account, now);
            if settings.ack_filter != AckFilter::Off {
                cold_path();
                self.current.slot =
                    self.fair.filter_ack(settings, &self.packets, info, &[now, self.configured_at]);
                if checkpoint(self).current.slot != 0 {
                    return Err(DropReason::AckFilter);
                }
            }
            if !admitted {
                return Err(DropReason::OverShare);
            }
            checkpoint(self).steer(settings, counters, info, checkpoint(assignment), now);
        }

        let (this, assignment) = (checkpoint(self), checkpoint(assignment));
        let Assignment { buffer, when_full, .. } = *assignment;
        let room = this
            .current
            .takes_place
            .then(|| this.buffers.find_room(settings, counters, buffer, when_full));
        match room.flatten() {
            Some(buffer) => this.current.buffer = buffer,
            None if assignment.fair && checkpoint(this).find_victim(settings, assignment) => {}
            None => return Err(DropReason::Overflow),
        }

        checkpoint(this).store(settings, info, checkpoint(assignment), now);
        if checkpoint(this).current.takes_place {
            this.take_place(settings, counters, assignment, now);
        }
        if checkpoint(assignment).fair {
            let this = checkpoint(this);
            let slot = this.current.slot;
            this.fair.push(settings, &mut this.packets, slot, info, &this.configured_at);
            if info.ack.signature != 0 {
                cold_path();
                let this = checkpoint(this);
                this.fair.note_queued_ack(&mut this.packets);
            }
        }
        let this = checkpoint(this);
        if this.current.evicts || this.buffers.is_overfull(settings, this.current.buffer) {
            cold_path();
            this.push_out(settings, counters);
        }
        let this = checkpoint(this);
        if this.current.takes_place {
            this.buffers.after_arrival(settings, counters, this.current.buffer);
        }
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

    /// Charges a light packet that has left already to its flow, its host and its class's share.
    pub fn note_sent_early(&mut self, settings: &Settings, info: &PacketInfo, now: Nanos) {
        let class = &settings.classes[info.class];
        if self.fair.look_up(settings, info, class.account, now) {
            self.fair.note_light(settings, info.charge, now);
        }
        if !class.share.is_whole_link() {
            self.fair.class_mut(class.account).share.allows(&class.share, info.charge, true, now);
        }
    }

    /// Weighs an arrival for the fair queues against its flow's, its host's and its class's shares.
    #[inline(always)]
    fn steer(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) {
        if assignment.link_idle {
            self.fair.note_idle_link();
        } else {
            self.fair.weigh(settings, info);
        }
        checkpoint(self).apply_share(settings, counters, info, assignment, now);
        // A packet that is about to leave needs no queue. No later one of its class can get ahead
        // of its place, as long as that is in the class's own buffer and is never pushed down.
        let (this, assignment) = (checkpoint(self), checkpoint(assignment));
        if !assignment.link_idle {
            return;
        }
        if assignment.buffer != info.class {
            this.fair.make_arrival_heavy();
        } else if settings.discipline != Discipline::FsbStrict {
            this.fair.note_light(settings, info.charge, now);
            (assignment.fair, assignment.tag) = (false, Tag::PLAIN);
        }
    }

    /// Names the class that loses a packet when an arrival in the fair queues finds no room.
    /// Returns false if the arrival itself must go.
    #[inline(never)]
    fn find_victim(&mut self, settings: &Settings, assignment: &Assignment) -> bool {
        let queue_is_full = settings.buffer_rule == BufferRule::Nested
            && assignment.when_full != WhenFull::Drop
            && self.len() == settings.capacity;
        (self.current.evicts, self.current.account) = (true, assignment.account);
        if queue_is_full {
            checkpoint(self).blame_for_full_queue(settings);
        }
        let this = checkpoint(self);
        this.current.takes_place = this.current.account != assignment.account;
        this.current.buffer = settings.last;
        if this.current.takes_place {
            return true;
        }
        if !this.fair.can_make_way() {
            return false;
        }
        // The arrival may need any of its class's places, and so has the bound of the latest.
        let places = &this.fair.class(assignment.account).places;
        this.current.buffer = places.latest_due(settings, &this.buffers.queue);
        true
    }

    /// Moves the blame to the class that has taken the most places in the last buffer.
    #[inline(never)]
    fn blame_for_full_queue(&mut self, settings: &Settings) {
        for class in (0..MAX_CLASSES).map(Class::new).take_while(|&class| class <= settings.last) {
            let this = checkpoint(self);
            let held =
                |account: Account| this.fair.class(account).places.admitted_to(settings.last);
            let account = settings.classes[class].account;
            if held(account) > held(this.current.account) {
                this.current.account = account;
            }
        }
    }

    #[inline(always)]
    fn store(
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
        self.current.slot = slot;
    }

    #[inline(always)]
    fn take_place(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        assignment: &Assignment,
        now: Nanos,
    ) {
        let buffer = self.current.buffer;
        let id = self.buffers.take_place(buffer, assignment.account, now);
        if assignment.fair {
            self.fair.class_mut(assignment.account).places.add(&mut self.buffers.queue, buffer, id);
            if buffer == settings.last && assignment.account != settings.classes[buffer].account {
                self.may_have_excess = true;
            }
        } else {
            self.buffers.queue.place_mut(id).bind(self.current.slot);
        }
        self.current.place = id;
        if settings.discipline == Discipline::FsbStrict {
            cold_path();
            let this = checkpoint(self);
            this.buffers.push_down(settings, counters, this.current.buffer);
        }
    }

    /// Drops a packet for the arrival: the last of all, or one that the fair queues choose.
    #[inline(never)]
    fn push_out(&mut self, settings: &Settings, counters: &mut Counters) {
        if !self.current.evicts {
            let last = self.buffers.queue.last(Class::BOTTOM);
            let place = *self.buffers.queue.place(last);
            (self.current.account, self.current.evicts) = (place.account, place.is_open());
            if place.is_open() {
                checkpoint(self).blame_for_full_queue(settings);
            } else {
                self.buffers.queue.release(last);
                self.current.pushed_out = place.slot();
            }
        }
        let this = checkpoint(self);
        if this.current.evicts {
            this.current.pushed_out = this.fair.choose_victim(this.current.account);
            this.fair.remove_chosen(&mut this.packets);
            if checkpoint(this).current.takes_place {
                this.give_up_place(settings);
            }
        }
        let this = checkpoint(this);
        let mut reason = DropReason::Overflow;
        if this.current.takes_place {
            counters[settings.classes[settings.last].account].push_outs += 1;
            reason = DropReason::PushOut;
        }
        this.drop_packet(counters, this.current.pushed_out, reason);
    }

    /// The place that the latest arrival took.
    #[inline(always)]
    pub fn arrivals_place(&self) -> PlaceId {
        self.current.place
    }
}
