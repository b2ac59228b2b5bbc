//! A departure: the packet that gets the first place, and whether it is sent or dropped.

use super::{Queues, Verdict};
use crate::counters::{Account, Counters, DropReason};
use crate::packets::{LinkTime, Packet, Stamp, Tag};
use crate::verifier::{checkpoint, nearby_shared};
use crate::{Bytes, Class, Host, Nanos, Settings, Signal};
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
        if checkpoint(self).current.verdict == Verdict::Send {
            self.examine(settings, counters, now, host);
        }
        checkpoint(self).current.verdict == Verdict::Send
    }

    /// The same for a loop, in two functions of their own, whose paths merge as they return.
    #[inline(always)]
    pub fn choose_again(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) -> bool {
        self.choose_apart(settings);
        if checkpoint(self).current.verdict == Verdict::Send {
            self.examine_apart(settings, counters, now, host);
        }
        checkpoint(self).current.verdict == Verdict::Send
    }

    #[inline(never)]
    fn choose_apart(&mut self, settings: &Settings) {
        self.choose(settings);
    }

    #[inline(never)]
    fn examine_apart(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        self.examine(settings, counters, now, host);
    }

    /// Chooses the next packet to be dropped, as when the link goes down. [`Self::pass_over`] must follow.
    #[inline(always)]
    pub fn choose_to_discard(&mut self, settings: &Settings) {
        self.choose(settings);
        if checkpoint(self).current.verdict == Verdict::Send {
            self.condemn(DropReason::Reset);
        }
    }

    /// Makes sure that there is a place, of which the packets that are queued may have none.
    #[inline(always)]
    pub fn ensure_place(&mut self, settings: &Settings, now: Nanos) {
        if self.buffers.queue.total() == 0 {
            self.give_spare_place(settings, now);
        }
    }

    /// Deals with a choice that may not be sent. Returns whether that dropped a packet.
    #[inline(never)]
    pub fn pass_over(&mut self, settings: &Settings, counters: &mut Counters) -> bool {
        match self.current.verdict {
            Verdict::Drop if self.current.open => self.remove_from_fair(self.current.slot),
            Verdict::Drop => self.buffers.queue.release(self.current.place),
            Verdict::EndTurn => {
                self.buffers.queue.release(self.current.place);
                self.end_turn(settings);
                return false;
            }
            Verdict::Send => return false,
        }
        let this = checkpoint(self);
        this.drop_packet(counters, this.current.slot, this.current.reason);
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
        self.current.turn_goes_on = self.current.open && self.spend_turn(settings, counters);
        if !checkpoint(self).current.turn_goes_on {
            let this = checkpoint(self);
            this.buffers.serve(settings, counters, this.current.place, now, host);
        }
        let this = checkpoint(self);
        this.link_used +=
            u64::from(this.packets.get(this.current.slot).charge.0.min(settings.max_charge.0));
        this.release(this.current.slot);
    }

    /// The next packet and its class, if it is heavy and is not about to be passed over.
    #[inline(always)]
    pub fn next_heavy(&self, time: Nanos) -> Option<(&Packet, Class)> {
        let queue = nearby_shared(&self.buffers.queue);
        let place = queue.place(queue.first());
        if queue.total() == 0 || !place.is_open() {
            return None;
        }
        let slot = self.fair.next_heavy(place.account, time)?;
        Some((self.packets.get(slot), self.turns[place.account.index()].class))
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
        if !place.is_open() {
            return;
        }
        checkpoint(this).begin_turn(settings);
        let this = checkpoint(this);
        if this.fair.queued(this.current.account) != 0 {
            this.current.slot = this.fair.choose_next(settings, this.current.account);
            let charge = this.packets.get(this.current.slot).charge;
            if this.turns(this.current.account).fits(charge, settings.max_charge) {
                return;
            }
        }
        this.current.verdict = Verdict::EndTurn;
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
                counters[self.current.account].overflows += 1;
                return self.condemn(DropReason::Overdue);
            }
            let this = checkpoint(self);
            let target = settings.classes[this.turns(this.current.account).class].target;
            match this.fair.signal(settings, [now.since(arrived), target], now) {
                Some(signal) => this.current.signal = signal,
                None => return,
            }
        } else if packet.tag.is(Tag::MARKED) {
            self.current.signal = Signal::Classic;
        } else {
            return;
        }
        cold_path();
        let this = checkpoint(self);
        let (signal, account) = (this.current.signal, this.current.account);
        if !this.packets.get(this.current.slot).tag.is(Tag::FAIR) {
            if host.mark(signal, account) {
                counters[account].count_mark(signal);
            }
        } else if signal == Signal::Classic {
            this.condemn(DropReason::Early);
        }
    }

    /// Holds the chosen heavy packet to its class's own bound, unless fair order has kept it for more link time
    /// than that allows. It then counts as an overflow, and has the bound that it was stored with.
    #[inline(always)]
    fn settle_bound(&mut self, settings: &Settings, counters: &mut Counters) {
        let class = self.turns(self.current.account).class;
        let packet = self.packets.get_mut(self.current.slot);
        let grace = settings.classes[packet.stamp.admitted_to()]
            .patience
            .wrapping_sub(settings.classes[class].patience);
        if LinkTime::of(self.link_used.wrapping_add(grace)).after(packet.deadline) > 0 {
            counters[self.current.account].overflows += 1;
        } else if packet.stamp.arrived() >= self.configured_at {
            packet.stamp = Stamp::new(packet.stamp.arrived(), class);
        }
    }

    /// Takes the chosen packet out of the fair queues. Returns whether its class's turn goes on.
    #[inline(always)]
    fn spend_turn(&mut self, settings: &Settings, counters: &mut Counters) -> bool {
        if !self.fair.chosen_is_light() {
            self.settle_bound(settings, counters);
        }
        checkpoint(self);
        let charge = self.packets.get(self.current.slot).charge;
        let (account, class) = (self.current.account, self.turns(self.current.account).class);
        if charge > settings.max_charge {
            cold_path();
            let (own, beyond) = (&settings.classes[class], Bytes(charge.0 - settings.max_charge.0));
            let clock = self.link_clock;
            self.turns(account).share.charge(
                own.ration.pace.time(beyond),
                own.ration.deepest,
                clock,
            );
        }
        checkpoint(self).fair.charge(settings, charge);
        let this = checkpoint(self);
        this.remove_from_fair(this.current.slot);

        let this = checkpoint(this);
        let (account, charge) = (this.current.account, this.packets.get(this.current.slot).charge);
        if this.turns(account).spend(charge) && this.fair.queued(account) != 0 {
            let next = this.packets.get(this.fair.likely_next(account)).charge;
            if this.turns(account).fits(next, settings.max_charge) {
                return true;
            }
        }
        checkpoint(this).end_turn(settings);
        false
    }
}
