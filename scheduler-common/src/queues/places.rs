//! How a class gets open places, and gives them back.
//!
//! A class takes a place by the rules of any arrival, so the bounds of all other places hold. While its
//! buffer is full or its share is used up, its packets wait without one, and it asks again at each departure.

use super::Queues;
use crate::buffers::PlaceId;
use crate::counters::{ACCOUNTS, Account, Counters};
use crate::settings::Discipline;
use crate::verifier::{checkpoint, nearby, nearby_shared};
use crate::{Class, Host, Nanos, Settings};
use bytemuck::Zeroable;
use core::hint::cold_path;

/// What a request for a place may do to its class's share.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(super) enum Claim {
    WithinShare = 0,
    /// It is for a light packet, which a flood of its class must not keep waiting.
    Overdraft,
    /// It is for a packet that the policers have demoted.
    Demoted,
    /// Nobody else wants the link.
    Surplus,
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Gives the current account a place, if it has the room and the share for the current claim.
    #[inline(always)]
    pub(super) fn ask_for_place(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
    ) {
        let class = self.turns(self.current.account).class.min(settings.last);
        if !self.buffers.has_room_for_turn(settings, class) {
            return;
        }
        (self.current.buffer, self.current.is_prompt) = (class, true);
        if settings.classes[class].ration.turn != Nanos::ZERO
            && !checkpoint(self).draw_on_share(settings)
        {
            return;
        }
        let this = checkpoint(self);
        let (account, is_prompt) = (this.current.account, this.current.is_prompt);
        this.turns(account).add_place(is_prompt);
        let buffer = if settings.discipline == Discipline::Fifo {
            settings.last
        } else {
            this.current.buffer
        };
        this.current.buffer = buffer;
        let id = this.buffers.take_place(buffer, account, now);
        this.buffers.queue.place_mut(id).open(is_prompt);
        let this = checkpoint(this);
        this.buffers.keep_strict(settings, counters, this.current.buffer);
        let this = checkpoint(this);
        if !this.turns(this.current.account).spend_change(settings.max_charge) {
            this.pay_for_place(settings, counters);
        }
    }

    #[inline(never)]
    fn pay_for_place(&mut self, settings: &Settings, counters: &mut Counters) {
        self.buffers.after_arrival(settings, counters, self.current.buffer);
    }

    /// Pays for a place. What a policer demotes goes to a lower buffer instead.
    #[inline(never)]
    fn draw_on_share(&mut self, settings: &Settings) -> bool {
        let (class, claim) = (self.current.buffer, self.current.claim);
        let ration = &settings.classes[class].ration;
        let depth = if claim == Claim::Overdraft { ration.deepest } else { ration.burst };
        let now = self.link_clock;
        let turns = self.turns(self.current.account);
        if claim == Claim::Surplus {
            turns.share.charge(ration.turn, depth, now);
            return true;
        }
        if !(claim == Claim::Demoted && ration.demotes) && turns.share.take(ration.turn, depth, now)
        {
            return true;
        }
        let lower = turns.demoted_to.max(class.below()).min(settings.last);
        (self.current.buffer, self.current.is_prompt) = (lower, false);
        ration.demotes && self.buffers.has_room_for_turn(settings, lower)
    }

    /// Whether the current account is to ask for a place. With a backlog it keeps as many as promotions can
    /// carry through the buffers above, however short its queues are. Otherwise a low class whose senders heed
    /// CoDel would get a small part of what its credits earn.
    #[inline(always)]
    pub(super) fn wants_place(&self, settings: &Settings) -> bool {
        let turns = nearby_shared(&self.turns[self.current.account.index()]);
        let price = u64::from(settings.classes[turns.class].price);
        turns.lacks_place(settings.max_charge)
            || turns.bytes != 0
                && turns.class == settings.last
                && turns.class != Class::TOP
                && u64::from(turns.places) * price
                    < self.buffers.queue.level(turns.class.above()).into()
    }

    /// Lists the current account as waiting if it lacks a place, and else as not.
    #[inline(always)]
    pub(super) fn note_want(&mut self, settings: &Settings) {
        let account = self.current.account;
        let wants = self.wants_place(settings);
        self.waiting = self.waiting & !account.bit() | u32::from(wants) << account.index();
    }

    /// Lets each waiting class ask for one place, before a departure. It may go beyond its share if no place is
    /// taken in its own buffer, the default class's or any above, and so gets what the others leave.
    #[inline(always)]
    pub fn serve_waiting(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        if self.waiting == 0 {
            return;
        }
        (self.current.unasked, self.current.vacant_buffers) = (self.waiting, 0);
        if self.buffers.queue.level(settings.default_class) == 0 {
            cold_path();
            self.current.vacant_buffers = self.buffers.queue.vacant_buffers();
        }
        checkpoint(self).ask_in_turn(settings, counters, now, host);
    }

    #[inline(never)]
    fn ask_in_turn(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        host.repeat(ACCOUNTS as u32, |_| {
            if checkpoint(self).next_is_wanting(settings) {
                checkpoint(self).ask_as_waiting(settings, counters, now);
            }
            checkpoint(self).note_want_apart(settings);
            checkpoint(self).current.unasked != 0
        });
    }

    /// Each step of a loop is a function of its own, whose paths merge as it returns. Linux 6.18 would otherwise
    /// walk every combination of them.
    #[inline(never)]
    fn next_is_wanting(&mut self, settings: &Settings) -> bool {
        self.current.account = Account::take_lowest(&mut self.current.unasked);
        let class = self.turns(self.current.account).class.min(settings.last);
        let is_spare = class.index() < usize::from(self.current.vacant_buffers);
        self.current.claim = if is_spare { Claim::Surplus } else { Claim::WithinShare };
        checkpoint(self).wants_place(settings)
    }

    #[inline(never)]
    fn ask_as_waiting(&mut self, settings: &Settings, counters: &mut Counters, now: Nanos) {
        self.ask_for_place(settings, counters, now);
    }

    #[inline(never)]
    fn note_want_apart(&mut self, settings: &Settings) {
        self.note_want(settings);
    }

    /// Packets wait, and the last place has gone unused. A waiting class gets one, so that the link is not idle. No
    /// buffer has anything to promote, so it earns no credits.
    #[inline(never)]
    pub(super) fn give_spare_place(&mut self, settings: &Settings, now: Nanos) {
        let account = Account::take_lowest(&mut self.waiting);
        let turns = self.turns(account);
        turns.add_place(false);
        let id = self.buffers.take_place(settings.last, account, now);
        self.buffers.queue.place_mut(id).open(false);
    }

    /// Begins the turn of the first place, which is open, unless it has begun.
    #[inline(always)]
    pub(super) fn begin_turn(&mut self, settings: &Settings) {
        let (id, turns) =
            (self.current.place, nearby(&mut self.turns[self.current.account.index()]));
        if turns.begun == id {
            return;
        }
        if turns.begun != PlaceId::NONE {
            // A later place of the class has passed one that was demoted. What that has left is lost, or it
            // could become change that overtakes places which were ahead of it.
            cold_path();
            self.buffers.queue.release(turns.begun);
        }
        let this = checkpoint(self);
        let (id, account) = (this.current.place, this.current.account);
        let is_prompt = this.buffers.queue.place(id).is_prompt();
        this.turns(account).begin(id, is_prompt, settings.max_charge);
    }

    /// Closes the books of the current account's turn. The caller frees its place.
    #[inline(always)]
    pub(super) fn end_turn(&mut self, settings: &Settings) {
        self.turns(self.current.account).end(settings);
        self.note_want(settings);
    }
}
