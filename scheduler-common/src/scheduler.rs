//! The first stage, the queues, the shaper and the audit, joined.

use crate::audit::History;
use crate::bufferless::Bufferless;
use crate::counters::{Counters, DropReason, Histogram};
use crate::fair::FairQueues;
use crate::packets::Tag;
use crate::policer::Policers;
use crate::queues::{Arrival, Assignment, Queues};
use crate::settings::{Discipline, FlowMode, WhenFull};
use crate::shaper::Shaper;
use crate::verifier::{checkpoint, copy_large, nearby, nearby_shared};
use crate::{Bytes, Class, Host, MAX_THRESHOLD, Nanos, PacketInfo, SLOTS, Settings, SlotId};
use bytemuck::Zeroable;
use core::hint::cold_path;
use core::mem::offset_of;

/// A [`Scheduler`] in a sixth of the memory. With the default preset it has room up to 450 Mbit/s.
pub type CompactScheduler = Scheduler<4096, 2048, 512, 1024>;

/// The longest that a packet waits for a shared timer, and so the most that a pair of packets can
/// delay a third in the modem. It is a full packet's time at 48 Mbit/s.
const MAX_HOLD: Nanos = Nanos(250_000);

/// More than all the packets and places that a queue can have, and a turn for each of those packets.
const MOST_PASSED_OVER: u32 = 4 * SLOTS as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    Send(SlotId),
    /// The link is busy until then.
    Wait(Nanos),
    Empty,
}

/// One link's scheduler, of about 4 MB at its full size. Start from zeroed memory, then
/// [`Self::clear`] and [`Self::configure`] it.
///
/// It has `N` slots for packets, and tables of `FLOWS` flows and `HOSTS` hosts for the fair queues
/// and of `METERED` flows for `wfq` and `las`. All four are powers of two. Small fields come first,
/// within reach of a BPF instruction's offset, and then all that other programs read.
#[derive(Zeroable)]
#[repr(C)]
pub struct Scheduler<
    const N: usize = SLOTS,
    const FLOWS: usize = 4096,
    const HOSTS: usize = 1024,
    const METERED: usize = 8192,
> {
    settings: Settings,
    shaper: Shaper,
    policers: Policers,
    /// Where the first stage sends the packet that is arriving.
    assignment: Assignment,
    pub counters: Counters,
    queues: Queues<N, FLOWS, HOSTS>,
    bufferless: Bufferless<N, METERED>,
    history: History,
}

impl<const N: usize, const FLOWS: usize, const HOSTS: usize, const METERED: usize>
    Scheduler<N, FLOWS, HOSTS, METERED>
{
    pub const SLOTS: usize = N;
    /// The largest K_M that it has room for.
    pub const MAX_THRESHOLD: usize = N - (SLOTS - MAX_THRESHOLD as usize);
    /// The counters and the flow tables end within this many bytes. Only the datapath needs the
    /// rest.
    pub const VISIBLE_BYTES: usize = offset_of!(Self, queues)
        + offset_of!(Queues<N, FLOWS, HOSTS>, fair)
        + FairQueues::<FLOWS, HOSTS>::VISIBLE_BYTES;

    /// Empties the queue, counting what it held as dropped. Its visible part may be in any state,
    /// and the rest must be zeroed. It touches little of the rest, and is not for the datapath.
    pub fn clear(&mut self) {
        self.queues.clear();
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
        (self.queues.configured_at, self.queues.link_clock) = (now, now);
        nearby(&mut self.history).note_change(&settings.terms, now);
        let this = checkpoint(self);
        this.queues.buffers.fit(&this.settings, host);
        this.queues.fit_shares(&this.settings, now);
        this.policers.fit(&this.settings, now);
    }

    #[inline(always)]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn flow_tables(&self) -> &FairQueues<FLOWS, HOSTS> {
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

    /// When a caller that pays for each timer should dequeue again, after a [`Departure::Wait`].
    ///
    /// A timer costs more than a packet. So a heavy packet that is far from its bound waits until
    /// the next is due, and both leave on one timer. No other packet leaves any later for that.
    #[inline(always)]
    pub fn coalesced_wake(&self) -> Nanos {
        let (due, settings) = (self.shaper.free_at(), &self.settings);
        if self.backlog() < 2 || settings.expiring {
            return due;
        }
        let Some((packet, class)) = nearby_shared(&self.queues).next_heavy(due + MAX_HOLD) else {
            return due;
        };
        let hold = settings.pace.time(packet.charge);
        let waited = (due + hold).since(packet.stamp.arrived());
        let has_time = waited + waited < settings.bounds[class.index()];
        if hold <= MAX_HOLD && has_time { due + hold } else { due }
    }

    #[inline(always)]
    pub fn enqueue(&mut self, info: &PacketInfo, now: Nanos) -> Arrival {
        if info.unparsed {
            cold_path();
            self.counters.unparsed += 1;
        }
        if info.size > self.settings.max_packet {
            cold_path();
            self.counters.oversize += 1;
        }
        self.wake_link(now);
        let assigned = checkpoint(self).assign(info, now);
        self.counters[self.assignment.account].arrived += 1;
        let queued = assigned.and_then(|()| {
            let this = checkpoint(self);
            this.queues.enqueue(&this.settings, &mut this.counters, info, &mut this.assignment, now)
        });
        if let Err(reason) = queued {
            let counters = &mut self.counters[self.assignment.account];
            counters.overflows += u64::from(reason == DropReason::OverShare);
            counters.count_drop(reason);
            self.shaper.note_drop(&self.settings, info.charge);
            // The ACK that the filter drops is the earlier one, whose slot the arrival takes.
            let replaces = reason == DropReason::AckFilter;
            return if replaces { self.queues.arrival() } else { Arrival::REFUSED };
        }

        let this = checkpoint(self);
        if this.assignment.tag.is_bufferless() {
            let place = this.queues.arrivals_place();
            nearby(&mut this.bufferless).admitted(this.assignment.tag, place, info.charge);
        }
        checkpoint(this).finish_arrival()
    }

    /// Settles the books for the packet that a queued arrival pushed out, if any.
    #[inline(always)]
    fn finish_arrival(&mut self) -> Arrival {
        if let Some(victim) = self.queues.arrival().pushed_out {
            cold_path();
            self.charge_drop(victim);
            checkpoint(self).left(victim.number());
        }
        checkpoint(self).queues.arrival()
    }

    /// A queued packet was dropped. For a stand-in, the relay charges the link in full.
    #[inline(always)]
    fn charge_drop(&mut self, slot: SlotId) {
        let packet = self.queues.packets.get(slot.number());
        if !packet.tag.is_stand_in() {
            self.shaper.note_drop(&self.settings, packet.charge);
        }
    }

    #[inline(always)]
    fn wake_link(&mut self, now: Nanos) {
        self.assignment.link_idle = self.backlog() == 0 && self.shaper.wake(now);
        if checkpoint(self).assignment.link_idle {
            self.queues.buffers.note_idle();
            self.queues.link_clock = now;
        }
    }

    /// Charges a packet that has left by the relay's fast path to its flow and its host.
    pub fn note_sent_early(&mut self, info: &PacketInfo, now: Nanos) {
        self.queues.note_sent_early(&self.settings, info, now);
    }

    /// Queues a stand-in for such a packet, which has been counted already.
    /// The stand-in takes the packet's turn at the link, so the bounds of all others hold.
    pub fn enqueue_stand_in(&mut self, info: &PacketInfo, now: Nanos) -> Arrival {
        self.wake_link(now);
        self.assign_to(info.class, self.settings.classes[info.class].when_full, Tag::STAND_IN);
        self.assignment.fair = self.settings.flows == FlowMode::Fair;
        let Self { settings, counters, queues, assignment, .. } = self;
        match queues.enqueue(settings, counters, info, assignment, now) {
            Ok(()) => self.finish_arrival(),
            Err(_) => Arrival::REFUSED,
        }
    }

    /// Drops heavy packets `lag` sooner, so that none leaves late although the caller may serve the
    /// queue that late. It holds until the next [`Self::configure`].
    pub fn allow_for_lag(&mut self, lag: Nanos) {
        let full = u64::from(self.settings.max_charge.0);
        let bytes = self.settings.pace.bytes_in(lag) / full * full;
        for class in &mut self.settings.classes.0 {
            class.patience = class.patience.saturating_sub(bytes);
        }
    }

    /// Whether the buffer that is served first is so full that a packet which enters it now would
    /// miss its bound by leaving `lag` late. No other buffer's bound is tight unless this one is.
    pub fn is_pressed(&self, lag: Nanos) -> bool {
        let settings = &self.settings;
        let first =
            if settings.discipline == Discipline::Fifo { settings.last } else { Class::TOP };
        let room = settings.threshold(first).saturating_sub(self.level(first));
        settings.pace.time_of_many(settings.max_charge, room.into()) < lag
    }

    /// Sends the arrival to the buffer of `class`, past any stage for flows.
    #[inline(always)]
    fn assign_to(&mut self, class: Class, when_full: WhenFull, tag: Tag) {
        let account = self.settings.classes[class].account;
        self.assignment =
            Assignment { buffer: class, when_full, account, fair: false, tag, ..self.assignment };
    }

    /// The first stage after the rules: the policers, and then what the flow mode does.
    #[inline(always)]
    fn assign(&mut self, info: &PacketInfo, now: Nanos) -> Result<(), DropReason> {
        if info.control && self.policers.favours_control(&self.settings, info.charge, now) {
            self.assign_to(Class::TOP, WhenFull::UseReserve, Tag::CONTROL);
            return Ok(());
        }
        self.assign_to(info.class, self.settings.classes[info.class].when_full, Tag::PLAIN);
        let settings = &self.settings;
        if settings.policed {
            cold_path();
            let policed = self.policers.police(settings, info.class, info.charge, now);
            let class = policed.ok_or(DropReason::Policer)?;
            if class != info.class {
                (self.assignment.buffer, self.assignment.when_full) = (class, WhenFull::Demote);
                // With no stage for flows, the packet becomes one of the lower class.
                if settings.flows == FlowMode::Off {
                    self.assignment.account = settings.classes[class].account;
                }
            }
        }
        let this = checkpoint(self);
        match this.settings.flows {
            FlowMode::Off => Ok(()),
            FlowMode::Fair => {
                this.assignment.fair = true;
                this.assignment.tag = if info.ecn.is_capable() { Tag::FAIR_ECN } else { Tag::FAIR };
                Ok(())
            }
            FlowMode::Wfq | FlowMode::Las => nearby(&mut this.bufferless).assign(
                &this.settings,
                &this.queues.buffers.queue,
                info,
                &mut this.assignment,
                now,
            ),
        }
    }

    #[inline(always)]
    pub fn dequeue(&mut self, now: Nanos, host: &mut impl Host) -> Departure {
        if self.backlog() == 0 {
            return Departure::Empty;
        }
        if self.settings.shaped && now < self.shaper.free_at() {
            return Departure::Wait(self.shaper.free_at());
        }
        self.queues.link_clock = if self.settings.shaped { self.shaper.free_at() } else { now };
        self.queues.serve_waiting(&self.settings, &mut self.counters, now, host);
        checkpoint(self);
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
        host.repeat(MOST_PASSED_OVER, |host| {
            checkpoint(self).pass_over(host);
            let this = checkpoint(self);
            if this.backlog() == 0 {
                return false;
            }
            this.queues.ensure_place(&this.settings, now);
            let this = checkpoint(this);
            !this.queues.choose_again(&this.settings, &mut this.counters, now, host)
        });
    }

    #[inline(never)]
    fn pass_over(&mut self, host: &mut impl Host) {
        if self.queues.pass_over(&self.settings, &mut self.counters)
            && let Some(slot) = checkpoint(self).chosen_left()
        {
            self.charge_drop(slot);
            host.free(slot);
        }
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
        if packet.tag.is_stand_in() {
            return;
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

    /// Whether the packet just dequeued, whose `delay` is beyond the present bound, is also beyond
    /// its own.
    #[inline(always)]
    fn is_late(&mut self, delay: Nanos) -> bool {
        let stamp = self.queues.packets.get(self.queues.chosen().0).stamp;
        stamp.arrived() >= self.queues.configured_at
            || stamp.arrived() >= self.queues.audited_since
                && delay > nearby(&mut self.history).bound(stamp)
    }

    /// Drops every packet, as when the link goes down.
    #[inline(always)]
    pub fn discard_all(&mut self, host: &mut impl Host) {
        host.repeat(MOST_PASSED_OVER, |host| {
            let this = checkpoint(self);
            if this.backlog() == 0 {
                return false;
            }
            this.queues.ensure_place(&this.settings, Nanos::ZERO);
            let this = checkpoint(this);
            this.queues.choose_to_discard(&this.settings);
            checkpoint(this).pass_over(host);
            true
        });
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
