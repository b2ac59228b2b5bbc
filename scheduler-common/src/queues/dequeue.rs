//! A departure: the packet that gets the first place, and whether it is sent or dropped.

use super::{Queues, Verdict};
use crate::counters::{Account, Counters, DropReason};
use crate::packets::{LinkTime, Packet, Tag};
use crate::verifier::{checkpoint, nearby_shared};
use crate::{Host, Nanos, Settings};
use core::hint::cold_path;

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Chooses the next packet, of which there must be one, and says whether it may be sent.
    /// [`Self::send_chosen`] or else [`Self::pass_over`] must follow.
    #[inline(always)]
    pub fn choose_and_examine(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) -> bool {
        self.choose(settings);
        checkpoint(self).examine(settings, counters, now, host);
        checkpoint(self).current.verdict == Verdict::Send
    }

    /// Deals with a choice that may not be sent. Returns whether that dropped the packet.
    #[inline(always)]
    pub fn pass_over(&mut self, settings: &Settings, counters: &mut Counters, now: Nanos) -> bool {
        if self.current.verdict == Verdict::Yield {
            self.yield_place(settings, now);
            return false;
        }
        self.drop_chosen(settings, counters);
        true
    }

    #[inline(always)]
    pub fn send_chosen(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        if self.current.open {
            self.serve_open_place(settings, now);
        }
        let this = checkpoint(self);
        this.buffers.serve(settings, counters, this.current.place, now, host);
        let this = checkpoint(this);
        this.link_used +=
            u64::from(this.packets.get(this.current.slot).charge.0.min(settings.max_charge.0));
        this.release(this.current.slot);
        let this = checkpoint(this);
        if this.may_have_excess {
            cold_path();
            this.reclaim_place(settings, counters, now);
        }
    }

    /// Drops the next packet, as when the link goes down. There must be one.
    #[inline(always)]
    pub fn discard(&mut self, settings: &Settings, counters: &mut Counters) {
        self.choose(settings);
        checkpoint(self).condemn(DropReason::Reset);
        self.drop_chosen(settings, counters);
    }

    /// The next packet, of which there must be one, if it is heavy and is not about to be passed over
    /// for a signal or for its class's share.
    #[inline(always)]
    pub fn next_heavy(&self, settings: &Settings, time: Nanos) -> Option<&Packet> {
        let queue = nearby_shared(&self.buffers.queue);
        let place = queue.place(queue.first());
        if !place.is_open() || place.has_risen_from(settings.last) {
            return None;
        }
        self.fair.next_heavy(place.account, time).map(|slot| self.packets.get(slot))
    }

    /// The chosen packet's slot, which stays readable until the next arrival, and its account.
    #[inline(always)]
    pub fn chosen(&self) -> (u16, Account) {
        (self.current.slot, self.current.account)
    }

    #[inline(always)]
    fn choose(&mut self, settings: &Settings) {
        self.current.place = nearby_shared(&self.buffers.queue).first();
        let this = checkpoint(self);
        let place = this.buffers.queue.place(this.current.place);
        (this.current.account, this.current.open) = (place.account, place.is_open());
        (this.current.slot, this.current.verdict) = (place.slot(), Verdict::Send);
        if place.is_open() {
            this.current.slot = this.fair.choose_next(settings, place.account);
        }
    }

    #[inline(always)]
    fn condemn(&mut self, reason: DropReason) {
        (self.current.verdict, self.current.reason) = (Verdict::Drop, reason);
    }

    /// Condemns the chosen packet if it has waited too long, or marks it.
    #[inline(always)]
    fn examine(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        let packet = self.packets.get(self.current.slot);
        if settings.expiring {
            cold_path();
            let limit = settings.expire[self.current.account.index()];
            if limit != Nanos::ZERO && now > packet.stamp.arrived() + limit {
                return self.condemn(DropReason::Expired);
            }
        }
        if self.current.open {
            if self.fair.chosen_is_light() {
                return;
            }
            let arrived = packet.stamp.arrived();
            if LinkTime::of(self.link_used).after(packet.deadline) > 0
                && arrived >= self.audited_since
            {
                return self.condemn(DropReason::Overdue);
            }
            if self.must_yield(settings, now) {
                return self.current.verdict = Verdict::Yield;
            }
            if !checkpoint(self).fair.signals(settings, now.since(arrived), now) {
                return;
            }
        } else if !packet.tag.is(Tag::MARKED) {
            return;
        }
        cold_path();
        let this = checkpoint(self);
        if !this.packets.get(this.current.slot).tag.is(Tag::FAIR) && host.mark() {
            counters[this.current.account].marked += 1;
        } else if !this.current.open || !this.fair.chosen_is_last() {
            this.condemn(DropReason::Early);
        }
    }

    #[inline(never)]
    pub(super) fn drop_chosen(&mut self, settings: &Settings, counters: &mut Counters) {
        if self.current.open {
            self.fair.remove_chosen(&mut self.packets);
            checkpoint(self).give_up_place(settings);
        } else {
            self.buffers.queue.release(self.current.place);
        }
        let this = checkpoint(self);
        this.drop_packet(counters, this.current.slot, this.current.reason);
    }

    #[inline(always)]
    fn serve_open_place(&mut self, settings: &Settings, now: Nanos) {
        self.fair.charge(settings, self.packets.get(self.current.slot).charge);
        let this = checkpoint(self);
        this.fair.remove_chosen(&mut this.packets);
        let this = checkpoint(this);
        let admitted_to = this.buffers.queue.place(this.current.place).stamp.admitted_to();
        let class = this.fair.class_mut(this.current.account);
        class.places.remove(&mut this.buffers.queue, admitted_to, this.current.place);
        let share = &settings.classes[class.class].share;
        if !share.is_whole_link() {
            // The place is still counted, and the packet no longer.
            let alone = class.queued + 1 == this.buffers.queue.total();
            class.share.settle(share, this.packets.get(this.current.slot).charge, alone, now);
        } else if class.class == settings.last {
            checkpoint(this).charge_promotion(settings, now);
        }
    }
}
