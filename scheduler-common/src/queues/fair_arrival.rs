//! An arrival under `flows: fair`: the packet that makes way for it, its place, and its queue.

use super::{Assignment, Claim, Queues};
use crate::counters::{Counters, DropReason};
use crate::packets::Tag;
use crate::settings::{AckFilter, BufferRule, Discipline};
use crate::verifier::checkpoint;
use crate::{Class, MAX_CLASSES, Nanos, PacketInfo, Settings};
use core::hint::cold_path;

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// Finds the arrival's flow, and decides whether it is light. One that is about to leave needs no
    /// queue, and is reassigned to a place of its own.
    #[inline(always)]
    pub(super) fn look_up(
        &mut self,
        settings: &Settings,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) -> Result<(), DropReason> {
        if assignment.tag.is_stand_in() {
            self.fair.expect_stand_in(assignment.account);
            return Ok(());
        }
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
        let (this, assignment) = (checkpoint(self), checkpoint(assignment));
        if !assignment.link_idle {
            this.fair.weigh(settings, info);
            return Ok(());
        }
        this.fair.set_arrival_light(true);
        // No later packet of its class can get ahead of it, as long as its place is the first, is in
        // the class's own buffer and is never pushed down.
        if this.buffers.queue.total() == 0
            && assignment.buffer == info.class
            && settings.discipline != Discipline::FsbStrict
        {
            this.fair.note_light(settings, info.charge, now);
            (assignment.fair, assignment.tag) = (false, Tag::PLAIN);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn enqueue_fair(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        info: &PacketInfo,
        assignment: &Assignment,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let (own, account) = (&settings.classes[info.class], assignment.account);
        (self.current.account, self.current.evicts) = (account, false);
        (self.turns(account).class, self.current.claim) = (info.class, Claim::WithinShare);
        if assignment.buffer != info.class {
            cold_path();
            (self.turns(account).demoted_to, self.current.claim) =
                (assignment.buffer, Claim::Demoted);
            self.fair.set_arrival_light(false);
        }
        if self.fair_bytes >= own.total_limit
            || self.turns(account).bytes >= own.own_limit
            || self.len >= settings.packet_limit
        {
            cold_path();
            if !self.find_victim(settings, counters) {
                return Err(DropReason::Overflow);
            }
        }
        checkpoint(self).find_turn(settings, counters, info, now);

        let this = checkpoint(self);
        if this.fair.arrival_is_light() {
            this.current.buffer = info.class;
        } else if assignment.tag.is_stand_in() {
            this.fair_bytes -= u64::from(info.charge.0);
            this.turns(account).bytes -= u64::from(info.charge.0);
            return Err(DropReason::Overflow);
        } else {
            this.current.buffer = own.fallback;
        }
        checkpoint(this).store(settings, info, assignment, now);
        let this = checkpoint(this);
        this.fair.push(settings, &mut this.packets, this.current.slot, info);
        if info.ack.signature != 0 && !assignment.tag.is_stand_in() {
            cold_path();
            let this = checkpoint(this);
            this.fair.note_queued_ack(&mut this.packets);
        }
        if checkpoint(this).current.evicts {
            cold_path();
            this.evict(settings, counters);
        }
        Ok(())
    }

    /// Asks for a place if the class needs one. The arrival stays light only if one within the class's
    /// bound will carry it.
    #[inline(always)]
    fn find_turn(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        info: &PacketInfo,
        now: Nanos,
    ) {
        let (account, light) = (self.current.account, self.fair.arrival_is_light());
        self.fair_bytes += u64::from(info.charge.0);
        let is_first_light = light && !self.fair.has_light(account);
        let turns = self.turns(account);
        turns.bytes += u64::from(info.charge.0);
        if is_first_light {
            turns.forget_promises();
        }
        let is_urgent = light && !turns.can_promise(info.charge);
        if is_urgent || self.wants_place(settings) {
            if is_urgent {
                self.current.claim = Claim::Overdraft;
            }
            checkpoint(self).ask_for_place(settings, counters, now);
        }
        checkpoint(self).note_want(settings);
        let this = checkpoint(self);
        if this.fair.arrival_is_light() {
            let turns = this.turns(this.current.account);
            if turns.can_promise(info.charge) {
                turns.promise(info.charge, settings.max_charge);
            } else {
                this.fair.set_arrival_light(false);
            }
        }
    }

    /// Charges a light packet that has left already to its flow and its host.
    pub fn note_sent_early(&mut self, settings: &Settings, info: &PacketInfo, now: Nanos) {
        if self.fair.look_up(settings, info, settings.classes[info.class].account, now) {
            self.fair.note_light(settings, info.charge, now);
        }
    }

    /// Names the class that loses a packet when the arrival finds no room. Returns false if the arrival
    /// itself must go.
    #[inline(never)]
    fn find_victim(&mut self, settings: &Settings, counters: &mut Counters) -> bool {
        let account = self.current.account;
        (self.current.evicts, self.current.victim) = (true, account);
        let turns = self.turns(account);
        if turns.bytes < settings.classes[turns.class].own_limit
            && settings.buffer_rule != BufferRule::Partial
        {
            checkpoint(self).blame_for_full_queue(settings);
        }
        let this = checkpoint(self);
        counters[this.current.victim].overflows += 1;
        this.current.victim != account || this.fair.has_heavy(account)
    }

    /// Moves the blame to the class that holds the most beyond its threshold. All that the last class
    /// holds counts as beyond.
    #[inline(never)]
    fn blame_for_full_queue(&mut self, settings: &Settings) {
        // When it is the packets that are too many, each counts as much as any other.
        let by_packets = self.len >= settings.packet_limit;
        self.current.excess = i64::MIN;
        for class in (0..MAX_CLASSES).map(Class::new).take_while(|&class| class <= settings.last) {
            let (this, own) = (checkpoint(self), &settings.classes[class]);
            let (packets, full) = (this.fair.queued(own.account), i64::from(settings.max_charge.0));
            let held = if by_packets {
                i64::from(packets) * full
            } else {
                this.turns(own.account).bytes as i64
            };
            let excess =
                held - if class == settings.last { 0 } else { i64::from(own.threshold) * full };
            if packets != 0 && excess >= this.current.excess {
                (this.current.victim, this.current.excess) = (own.account, excess);
            }
        }
    }

    /// Drops the packet that the victim's fair queues choose.
    #[inline(never)]
    fn evict(&mut self, settings: &Settings, counters: &mut Counters) {
        let is_own = self.current.victim == self.current.account;
        self.current.account = self.current.victim;
        self.current.reason = if is_own { DropReason::Overflow } else { DropReason::PushOut };
        counters[settings.classes[settings.last].account].push_outs += u64::from(!is_own);
        let this = checkpoint(self);
        this.current.pushed_out = this.fair.choose_victim(this.current.account);
        let this = checkpoint(this);
        this.remove_from_fair(this.current.pushed_out);
        let this = checkpoint(this);
        this.drop_packet(counters, this.current.pushed_out, this.current.reason);
    }
}
