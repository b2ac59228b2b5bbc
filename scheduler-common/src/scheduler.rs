//! The first stage, the queues, the shaper and the audit, joined.

use crate::audit::History;
use crate::bufferless::Bufferless;
use crate::buffers::WhenFull;
use crate::counters::{Counters, DropReason, Histogram};
use crate::fair::FairQueues;
use crate::packets::Tag;
use crate::policer::Policers;
use crate::queues::{Arrival, Placement, Queues};
use crate::settings::FlowMode;
use crate::shaper::Shaper;
use crate::verifier::{checkpoint, copy_large, nearby};
use crate::{Bytes, Class, Host, Nanos, Offer, SLOTS, Settings, SlotId};
use bytemuck::Zeroable;
use core::hint::cold_path;
use core::mem::offset_of;

const FLOWS: usize = 4096;
const HOSTS: usize = 2048;

/// The part of a [`Scheduler`] that knows which hosts and flows have been sending.
pub type FlowTables = FairQueues<FLOWS, HOSTS>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    Send(SlotId),
    /// The link is busy until then.
    Wait(Nanos),
    Empty,
}

/// One link's scheduler, about 4 MB. Start from zeroed memory, then [`Self::clear`] and
/// [`Self::configure`] it. Small fields come first, within reach of a BPF instruction's offset.
#[derive(Zeroable)]
#[repr(C)]
pub struct Scheduler {
    settings: Settings,
    shaper: Shaper,
    policers: Policers,
    /// Of the packet that is arriving.
    placement: Placement,
    queues: Queues<SLOTS, FLOWS, HOSTS>,
    bufferless: Bufferless,
    history: History,
    pub counters: Counters,
}

impl Scheduler {
    /// Where its [`FlowTables`] are, for a reader that copies them while the datapath runs.
    pub const FLOW_TABLES_OFFSET: usize =
        offset_of!(Self, queues) + offset_of!(Queues<SLOTS, FLOWS, HOSTS>, fair);

    /// Empties the queue, whatever state it is in, counting what it held as dropped.
    /// Not for the datapath.
    pub fn clear(&mut self) {
        self.queues.clear();
        bytemuck::write_zeroes(&mut self.bufferless);
        for class in &mut self.counters.accounts {
            class.drops[DropReason::Reset as usize] += class.backlog();
        }
    }

    /// Changes the settings. Queued packets keep their order, and none is dropped.
    #[inline(always)]
    pub fn configure(&mut self, settings: &Settings, now: Nanos, host: &mut impl Host) {
        if settings.pace != self.settings.pace || settings.shaped != self.settings.shaped {
            self.shaper.change_rate(settings, now);
        }
        if settings.premises != self.settings.premises {
            self.queues.audited_since = now;
        }
        copy_large(&mut checkpoint(self).settings, settings);
        self.queues.configured_at = now;
        nearby(&mut self.history).note_change(&settings.terms, now);
        let this = checkpoint(self);
        this.queues.buffers.fit(&this.settings, host);
        this.policers.fit(&this.settings, now);
    }

    #[inline(always)]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn flow_tables(&self) -> &FlowTables {
        &self.queues.fair
    }

    /// The packets queued.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.queues.len()
    }

    /// Q_i: the places taken in buffers 0..=`buffer`.
    pub fn level(&self, buffer: Class) -> u32 {
        self.queues.buffers.queue.level(buffer)
    }

    /// Charges the link for bytes that did not come through the queue.
    #[inline(always)]
    pub fn occupy_link(&mut self, bytes: Bytes, now: Nanos) {
        self.shaper.send(&self.settings, bytes, now);
    }

    /// What `buffer` has saved toward its next promotion.
    pub fn credit(&self, buffer: Class) -> u32 {
        self.queues.buffers.credits[buffer]
    }

    /// When the link has finished the packets sent so far.
    pub fn link_free_at(&self) -> Nanos {
        self.shaper.free_at()
    }

    #[inline(always)]
    pub fn arrive(&mut self, offer: &Offer, now: Nanos) -> Arrival {
        if offer.unparsed {
            cold_path();
            self.counters.unparsed += 1;
        }
        if offer.size > self.settings.max_packet {
            cold_path();
            self.counters.oversize += 1;
        }
        self.placement.link_idle = self.backlog() == 0 && self.shaper.wake(now);
        if checkpoint(self).placement.link_idle {
            self.queues.buffers.note_idle();
        }
        let placed = checkpoint(self).place(offer, now);
        self.counters[self.placement.account].arrived += 1;
        let queued = placed.and_then(|()| {
            let this = checkpoint(self);
            this.queues.enqueue(&this.settings, &mut this.counters, offer, &mut this.placement, now)
        });
        if let Err(reason) = queued {
            let counters = &mut self.counters[self.placement.account];
            counters.overflows += u64::from(reason == DropReason::OverShare);
            counters.count_drop(reason);
            self.shaper.note_drop(&self.settings, offer.charge);
            // The ACK that the filter drops is the earlier one, whose slot the arrival takes.
            let replaces = reason == DropReason::AckFilter;
            return if replaces { self.queues.arrival() } else { Arrival::REFUSED };
        }

        let this = checkpoint(self);
        if this.placement.tag.is_bufferless() {
            let place = this.queues.arrivals_place();
            nearby(&mut this.bufferless).admitted(this.placement.tag, place, offer.charge);
        }
        if let Some(victim) = checkpoint(this).queues.arrival().pushed_out {
            cold_path();
            this.shaper.note_drop(&this.settings, this.queues.packets.get(victim.number()).charge);
            checkpoint(this).left(victim.number());
        }
        checkpoint(this).queues.arrival()
    }

    /// The first stage after the rules: the policers, and then what the flow mode does.
    #[inline(always)]
    fn place(&mut self, offer: &Offer, now: Nanos) -> Result<(), DropReason> {
        let (settings, link_idle) = (&self.settings, self.placement.link_idle);
        let placement = |class: Class, when_full, tag| {
            let account = settings.classes[class].account;
            Placement { buffer: class, when_full, account, fair: false, link_idle, tag }
        };
        if offer.control && self.policers.favours_control(settings, offer.charge, now) {
            self.placement = placement(Class::TOP, WhenFull::UseReserve, Tag::CONTROL);
            return Ok(());
        }
        self.placement =
            placement(offer.class, settings.classes[offer.class].when_full, Tag::PLAIN);
        if settings.policed {
            cold_path();
            let policed = self.policers.police(settings, offer.class, offer.charge, now);
            let class = policed.ok_or(DropReason::Policer)?;
            if class != offer.class {
                (self.placement.buffer, self.placement.when_full) = (class, WhenFull::Demote);
                // With no stage for flows, the packet becomes one of the lower class.
                if settings.flows == FlowMode::Off {
                    self.placement.account = settings.classes[class].account;
                }
            }
        }
        let this = checkpoint(self);
        match this.settings.flows {
            FlowMode::Off => Ok(()),
            FlowMode::Fair => {
                this.placement.fair = true;
                this.placement.tag = if offer.ecn_capable { Tag::FAIR_ECN } else { Tag::FAIR };
                Ok(())
            }
            FlowMode::Wfq | FlowMode::Las => nearby(&mut this.bufferless).place(
                &this.settings,
                &this.queues.buffers.queue,
                offer,
                &mut this.placement,
                now,
            ),
        }
    }

    #[inline(always)]
    pub fn depart(&mut self, now: Nanos, host: &mut impl Host) -> Departure {
        if self.backlog() == 0 {
            return Departure::Empty;
        }
        if self.settings.shaped && now < self.shaper.free_at() {
            return Departure::Wait(self.shaper.free_at());
        }
        if !self.queues.choose_and_examine(&self.settings, &mut self.counters, now, host) {
            cold_path();
            checkpoint(self).find_one_to_send(now, host);
            if checkpoint(self).backlog() == 0 {
                return Departure::Empty;
            }
        }
        let this = checkpoint(self);
        this.queues.send_chosen(&this.settings, &mut this.counters, now, host);
        checkpoint(this).count_sent(now, host);
        checkpoint(this).chosen_left().map_or(Departure::Empty, Departure::Send)
    }

    /// The kernel's loop costs too much to set up for every packet, so it starts only when needed.
    /// In a function of its own, it leaves the verifier nothing that tells its exits apart.
    #[inline(never)]
    fn find_one_to_send(&mut self, now: Nanos, host: &mut impl Host) {
        host.repeat(2 * SLOTS as u32, |host| {
            let this = checkpoint(self);
            if this.queues.pass_over(&this.settings, &mut this.counters, now)
                && let Some(slot) = checkpoint(this).chosen_left()
            {
                this.shaper
                    .note_drop(&this.settings, this.queues.packets.get(slot.number()).charge);
                host.free(slot);
            }
            let this = checkpoint(this);
            this.backlog() != 0
                && !this.queues.choose_and_examine(&this.settings, &mut this.counters, now, host)
        });
    }

    #[inline(always)]
    fn chosen_left(&mut self) -> Option<SlotId> {
        self.left(self.queues.chosen().0);
        SlotId::new(checkpoint(self).queues.chosen().0)
    }

    /// Charges the link for the packet just dequeued, and audits its delay.
    #[inline(always)]
    fn count_sent(&mut self, now: Nanos, host: &mut impl Host) {
        let (slot, account) = self.queues.chosen();
        let packet = self.queues.packets.get(slot);
        if self.settings.shaped {
            let charge = self.shaper.with_drops(&self.settings, packet.charge);
            self.shaper.send(&self.settings, charge, now);
        }
        let delay = now.since(packet.stamp.arrived());
        let counters = nearby(&mut self.counters[account]);
        counters.sent_bytes += u64::from(packet.size.0);
        counters.total_delay += delay;
        if delay > counters.max_delay {
            cold_path();
            counters.max_delay = delay;
        }
        counters.delays.0[Histogram::bucket(delay)] += 1;
        if delay > self.settings.bounds[packet.stamp.bound_index()] {
            cold_path();
            if checkpoint(self).is_late(delay) {
                let this = checkpoint(self);
                this.counters[this.queues.chosen().1].late += 1;
                host.note_late(delay);
            }
        }
    }

    /// For the packet just dequeued, whose `delay` is beyond the present bound.
    #[inline(always)]
    fn is_late(&mut self, delay: Nanos) -> bool {
        let stamp = self.queues.packets.get(self.queues.chosen().0).stamp;
        stamp.arrived() >= self.queues.configured_at
            || stamp.arrived() >= self.queues.audited_since
                && delay > nearby(&mut self.history).bound(stamp)
    }

    /// Removes the next packet unsent, as when the link goes down.
    #[inline(always)]
    pub fn discard(&mut self) -> Option<SlotId> {
        if self.backlog() == 0 {
            return None;
        }
        self.queues.discard(&self.settings, &mut self.counters);
        checkpoint(self).chosen_left()
    }

    /// A packet has left the queues, one way or another.
    #[inline(always)]
    fn left(&mut self, slot: u16) {
        let packet = self.queues.packets.get(slot);
        if packet.tag.is_bufferless() {
            nearby(&mut self.bufferless).left(slot, packet, &self.queues.buffers.queue);
        }
    }
}
