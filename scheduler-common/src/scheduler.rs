//! The two stages, the shaper and the audit, joined.

use crate::buffers::{Arrival, Buffers, SlotId, WhenFull};
use crate::counters::{Counters, DropReason, Histogram};
use crate::flows::{FlowTag, Flows, Placement};
use crate::policer::Policers;
use crate::shaper::Shaper;
use crate::verifier::{checkpoint, nearby};
use crate::{Bytes, Class, Host, Nanos, SLOTS, Settings};
use bytemuck::Zeroable;
use core::hint::cold_path;

/// A classified packet. [`crate::classify::classify`] makes one from a real packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct Offer {
    /// A class that the settings have.
    pub class: Class,
    /// ARP, neighbour discovery or the like, without which the link stops working.
    pub control: bool,
    /// Whether its headers could not be read.
    pub unparsed: bool,
    pub size: Bytes,
    /// Its size on the link.
    pub charge: Bytes,
    /// Well mixed in all 64 bits. Only the flow stage reads it.
    pub flow_hash: u64,
}

impl Offer {
    /// An ordinary packet on a link with no overhead.
    pub const fn plain(class: Class, size: Bytes) -> Self {
        Self { class, control: false, unparsed: false, size, charge: size, flow_hash: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    Send(SlotId),
    /// The link is busy until then.
    Wait(Nanos),
    Empty,
}

/// One link's scheduler, about 2 MB. Start from zeroed memory, then [`Self::clear`] and
/// [`Self::configure`] it. Small fields come first, within reach of a BPF instruction's offset.
#[derive(Zeroable)]
#[repr(C)]
pub struct Scheduler {
    settings: Settings,
    /// Packets that came before this are not held to the present bounds.
    configured_at: Nanos,
    shaper: Shaper,
    policers: Policers,
    /// Of the packet that is arriving.
    placement: Placement,
    buffers: Buffers<SLOTS>,
    flows: Flows,
    pub counters: Counters,
}

impl Scheduler {
    /// Empties the queue, whatever state it is in, counting what it held as dropped.
    /// Not for the datapath.
    pub fn clear(&mut self) {
        self.buffers.clear();
        bytemuck::write_zeroes(&mut self.flows);
        for class in &mut self.counters.accounts {
            class.drops[DropReason::Reset as usize] += class.backlog();
        }
    }

    /// Changes the settings. Queued packets keep their order, and none is dropped.
    #[inline(always)]
    pub fn configure(&mut self, settings: &Settings, now: Nanos) {
        if settings.pace != self.settings.pace || settings.shaped != self.settings.shaped {
            self.shaper.change_rate(settings, now);
        }
        self.settings = *settings;
        self.configured_at = now;
        let this = checkpoint(self);
        this.buffers.fit(&this.settings);
        this.policers.fit(&this.settings, now);
    }

    #[inline(always)]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The packets queued.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.buffers.queue.total()
    }

    /// Q_i: the packets in buffers 0..=`buffer`.
    pub fn level(&self, buffer: Class) -> u32 {
        self.buffers.level(buffer)
    }

    /// Charges the link for bytes that did not come through the queue.
    #[inline(always)]
    pub fn occupy_link(&mut self, bytes: Bytes, now: Nanos) {
        self.shaper.send(&self.settings, bytes, now);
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
        if self.backlog() == 0 && self.shaper.wake(now) {
            self.buffers.note_idle();
        }
        let this = checkpoint(self);
        if let Err(reason) = this.place(offer, now) {
            return checkpoint(this).refuse(reason);
        }

        let this = checkpoint(this);
        let Placement { class, when_full, .. } = this.placement;
        let Some(id) =
            this.buffers.admit(&this.settings, &mut this.counters, class, when_full, now).queued
        else {
            return checkpoint(this).refuse(DropReason::Overflow);
        };
        let this = checkpoint(this);
        let account = this.settings.classes[this.placement.class].account;
        this.counters[account].arrived += 1;
        let slot = this.buffers.queue.slot_mut(id.number());
        (slot.account, slot.flow) = (account, this.placement.flow);
        (slot.size, slot.charge) = (offer.size, offer.charge);
        if this.placement.flow != FlowTag::NONE {
            nearby(&mut this.flows).admitted(this.placement, id, offer.charge);
        }

        let this = checkpoint(this);
        if let Some(victim) = this.buffers.latest_arrival().pushed_out {
            this.dropped(victim, DropReason::PushOut);
        }
        checkpoint(this).buffers.latest_arrival()
    }

    #[inline(always)]
    fn refuse(&mut self, reason: DropReason) -> Arrival {
        let counters = &mut self.counters[self.settings.classes[self.placement.class].account];
        counters.arrived += 1;
        counters.count_drop(reason);
        Arrival::REFUSED
    }

    /// The first stage after the rules: the policers, then the flows.
    #[inline(always)]
    fn place(&mut self, offer: &Offer, now: Nanos) -> Result<(), DropReason> {
        if offer.control && self.policers.favours_control(&self.settings, offer.charge, now) {
            self.placement = Placement::without_flow(Class::TOP, WhenFull::UseReserve);
            return Ok(());
        }
        self.placement = Placement::without_flow(
            offer.class,
            self.settings.classes[offer.class].overflow.into(),
        );
        if self.settings.policed {
            cold_path();
            let class = self
                .policers
                .police(&self.settings, offer.class, offer.charge, now)
                .ok_or(DropReason::Policer)?;
            if class != offer.class {
                self.placement = Placement::without_flow(class, WhenFull::Demote);
            }
        }
        let this = checkpoint(self);
        if this.settings.fair_flows {
            return nearby(&mut this.flows).place(
                &this.settings,
                &this.buffers.queue,
                offer,
                &mut this.placement,
                now,
            );
        }
        Ok(())
    }

    /// Whether any class expires packets, so that [`Self::take_expired`] is worth calling.
    #[inline(always)]
    pub fn expires(&self) -> bool {
        self.settings.expiring
    }

    /// Removes the next packet if the link is free and it has waited too long to be sent.
    /// Call it until it gives `None` before each [`Self::depart`].
    #[inline(always)]
    pub fn take_expired(&mut self, now: Nanos) -> Option<SlotId> {
        let queue = &mut self.buffers.queue;
        let buffer = queue.front_buffer();
        let slot = queue.slot(queue.head(buffer)?.number());
        let limit = self.settings.expire[slot.account.index()];
        if limit == Nanos::ZERO
            || now <= slot.stamp.arrived() + limit
            || now < self.shaper.free_at()
        {
            return None;
        }
        let id = queue.pop_head(buffer)?;
        self.dropped(id, DropReason::Expired);
        Some(id)
    }

    #[inline(always)]
    pub fn depart(&mut self, now: Nanos, host: &mut impl Host) -> Departure {
        if self.backlog() == 0 {
            return Departure::Empty;
        }
        if self.settings.shaped && now < self.shaper.free_at() {
            return Departure::Wait(self.shaper.free_at());
        }
        let Some(id) = self.buffers.serve(&self.settings, &mut self.counters, now, host) else {
            return Departure::Empty;
        };
        let slot = self.buffers.queue.slot(id.number());
        if self.settings.shaped {
            self.shaper.send(&self.settings, slot.charge, now);
        }
        let delay = now.since(slot.stamp.arrived());
        let counters = nearby(&mut self.counters[slot.account]);
        counters.sent_bytes += u64::from(slot.size.0);
        counters.total_delay += delay;
        if delay > counters.max_delay {
            cold_path();
            counters.max_delay = delay;
        }
        if delay > self.settings.bounds[slot.stamp.bound_index()]
            && slot.stamp.arrived() >= self.configured_at
        {
            cold_path();
            counters.late += 1;
            host.note_late(delay);
        }
        counters.delays.0[Histogram::bucket(delay)] += 1;
        checkpoint(self).left(id);
        Departure::Send(id)
    }

    /// Removes the next packet unsent, as when the link goes down.
    #[inline(always)]
    pub fn discard(&mut self) -> Option<SlotId> {
        let queue = &mut self.buffers.queue;
        let id = queue.pop_head(queue.front_buffer())?;
        self.dropped(id, DropReason::Reset);
        Some(id)
    }

    #[inline(always)]
    fn dropped(&mut self, id: SlotId, reason: DropReason) {
        self.counters[self.buffers.queue.slot(id.number()).account].count_drop(reason);
        self.left(id);
    }

    #[inline(always)]
    fn left(&mut self, id: SlotId) {
        let slot = self.buffers.queue.slot(id.number());
        if slot.flow != FlowTag::NONE {
            nearby(&mut self.flows).left(id, slot, self.buffers.queue.total() == 0);
        }
    }
}
