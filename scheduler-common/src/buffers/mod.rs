//! The second stage: the buffers, who is admitted to them, and who moves up.
//!
//! A departure takes the head of the first buffer that is not empty. Alone that would starve the
//! lower buffers, so under `fsb` each arrival earns every lower buffer a credit, and n_i credits
//! move the head of buffer i up by one. The other disciplines differ only in when packets move up.

mod admission;
mod credits;
mod jumps;
mod levels;
mod queue;

pub use admission::WhenFull;
pub use queue::SlotId;
pub(crate) use queue::{Queue, Slot, Stamp};

use crate::counters::Counters;
use crate::settings::Discipline;
use crate::verifier::checkpoint;
use crate::{Class, Host, MAX_CLASSES, Nanos, PerClass, Settings};
use bytemuck::Zeroable;

/// What an arrival did. The caller stores the packet first and frees the pushed-out one second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Where the packet is queued, or `None` if it is to be dropped.
    pub queued: Option<SlotId>,
    /// A queued packet that made way for it, and is to be dropped.
    pub pushed_out: Option<SlotId>,
}

impl Arrival {
    pub(crate) const REFUSED: Self = Self { queued: None, pushed_out: None };
}

/// The results of the operation under way, from one [`checkpoint`] to the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Latest {
    buffer: Class,
    slot: u16,
    pushed_out: u16,
}

/// Buffers with `N` slots, a power of two. Call [`Self::clear`] on zeroed ones before use.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Buffers<const N: usize> {
    credits: PerClass<u32>,
    latest: Latest,
    service_slot: jumps::ServiceSlot,
    pub(crate) queue: Queue<N>,
}

impl<const N: usize> Buffers<N> {
    pub fn clear(&mut self) {
        self.credits = Zeroable::zeroed();
        self.service_slot = Zeroable::zeroed();
        self.queue.clear();
    }

    /// Q_i: the packets in buffers 0..=`buffer`.
    pub fn level(&self, buffer: Class) -> u32 {
        self.queue.level(buffer)
    }

    pub fn credit(&self, buffer: Class) -> u32 {
        self.credits[buffer]
    }

    /// Queues a packet of `class` if there is room, and makes the moves that its arrival causes.
    #[inline(always)]
    pub fn admit(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        class: Class,
        when_full: WhenFull,
        now: Nanos,
    ) -> Arrival {
        let Some(buffer) = self.find_room(settings, counters, class, when_full) else {
            return Arrival::REFUSED;
        };
        let audited = when_full != WhenFull::UseReserve;
        self.latest.buffer = buffer;

        let this = checkpoint(self);
        let Some(id) = this.queue.push(this.latest.buffer) else { return Arrival::REFUSED };
        this.queue.slot_mut(id.number()).stamp = Stamp::new(now, this.latest.buffer, audited);
        this.latest.slot = id.number();

        let this = checkpoint(this);
        if settings.discipline == Discipline::FsbStrict {
            this.push_down(settings, counters, this.latest.buffer);
        }
        let this = checkpoint(this);
        this.latest.pushed_out =
            this.push_out(settings, counters, this.latest.buffer).map_or(0, SlotId::number);

        let this = checkpoint(this);
        match settings.discipline {
            Discipline::Fsb => this.earn_credits(settings, counters, this.latest.buffer, false),
            Discipline::FsbStrict => {
                this.earn_credits(settings, counters, this.latest.buffer, true)
            }
            _ => this.service_slot.note_arrival(this.latest.buffer),
        }
        checkpoint(this).latest_arrival()
    }

    /// What [`Self::admit`] returned, if it has just queued a packet.
    #[inline(always)]
    pub(crate) fn latest_arrival(&self) -> Arrival {
        Arrival {
            queued: SlotId::new(self.latest.slot),
            pushed_out: SlotId::new(self.latest.pushed_out),
        }
    }

    /// Takes the next packet, and makes the moves that its departure causes.
    #[inline(always)]
    pub fn serve(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) -> Option<SlotId> {
        if settings.discipline.jumps() {
            self.change_slot(settings, counters, now, host);
        }
        let this = checkpoint(self);
        this.latest.slot = this.queue.pop_head(this.queue.front_buffer()).map_or(0, SlotId::number);
        let this = checkpoint(this);
        if settings.discipline == Discipline::Jos {
            this.jump_early(settings, counters);
        }
        SlotId::new(checkpoint(this).latest.slot)
    }

    /// The link has stood idle, so the last departure's slot is long over.
    #[inline(always)]
    pub(crate) fn note_idle(&mut self) {
        self.service_slot = Zeroable::zeroed();
    }

    /// Moves the packets of removed buffers, in order, into the last one that `settings` keeps.
    #[inline(always)]
    pub(crate) fn fit(&mut self, settings: &Settings) {
        for buffer in (1..MAX_CLASSES).rev().map(Class::new) {
            if buffer > settings.last {
                checkpoint(self).queue.promote_all(buffer);
            }
        }
    }

    #[inline(always)]
    fn promote(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) {
        if checkpoint(self).queue.promote(buffer) {
            counters[settings.classes[buffer].account].promotions += 1;
        }
    }
}
