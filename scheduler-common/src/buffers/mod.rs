//! The buffers: who is admitted to them, and who moves up. They hold places, not packets.
//!
//! A departure takes the head of the first buffer that is not empty. Alone that would starve the
//! lower buffers, so under `fsb` each arrival earns every lower buffer a credit, and n_i credits
//! move the head of buffer i up by one. The other disciplines differ only in when places move up.

mod admission;
mod credits;
mod jumps;
mod levels;
mod queue;

pub(crate) use queue::{PlaceId, Queue};

use crate::counters::{Account, Counters};
use crate::packets::Stamp;
use crate::settings::Discipline;
use crate::verifier::checkpoint;
use crate::{Class, Host, MAX_CLASSES, Nanos, PerClass, SLOTS, Settings};
use bytemuck::Zeroable;

/// Buffers with `N` places, a power of two. Call [`Self::clear`] on zeroed ones before use.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Buffers<const N: usize> {
    pub credits: PerClass<u32>,
    /// The control packets that are queued.
    pub controls: u32,
    service_slot: jumps::ServiceSlot,
    pub queue: Queue<N>,
}

impl<const N: usize> Buffers<N> {
    pub fn clear(&mut self) {
        (self.credits, self.controls) = (Zeroable::zeroed(), 0);
        self.service_slot = Zeroable::zeroed();
        self.queue.clear();
    }

    /// Takes a place in a buffer that [`Self::find_room`] gave.
    #[inline(always)]
    pub fn take_place(&mut self, buffer: Class, account: Account, now: Nanos) -> PlaceId {
        let id = self.queue.push(buffer);
        let place = self.queue.place_mut(id);
        (place.account, place.stamp) = (account, Stamp::new(now, buffer));
        id
    }

    /// Makes the moves that an arrival in `buffer` causes, once any push-out is done.
    #[inline(always)]
    pub fn after_arrival(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) {
        match settings.discipline {
            Discipline::Fsb | Discipline::FsbStrict => {
                self.earn_credits(settings, counters, buffer)
            }
            Discipline::Fifo
            | Discipline::Hol
            | Discipline::Pj
            | Discipline::Mbp
            | Discipline::Jos
            | Discipline::Jia1
            | Discipline::Jia2 => self.service_slot.note_arrival(buffer),
        }
    }

    /// Frees the first place, and makes the moves that a departure causes.
    #[inline(always)]
    pub fn serve(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        first: PlaceId,
        now: Nanos,
        host: &mut impl Host,
    ) {
        if settings.discipline.jumps() {
            self.change_slot(settings, counters, now, host);
        }
        checkpoint(self).queue.release(first);
        if settings.discipline == Discipline::Jos {
            checkpoint(self).jump_early(settings, counters);
        }
    }

    /// The link has stood idle, so the last departure's slot is long over.
    #[inline(always)]
    pub fn note_idle(&mut self) {
        self.service_slot = Zeroable::zeroed();
    }

    /// Moves the places of removed buffers, in order, into the last one that `settings` keeps.
    #[inline(never)]
    pub fn fit(&mut self, settings: &Settings, host: &mut impl Host) {
        host.repeat((MAX_CLASSES * SLOTS) as u32, |_| {
            let queue = &mut checkpoint(self).queue;
            let mut removed = settings.last.lower_to(Class::BOTTOM);
            let occupied = removed.find(|&buffer| queue.head(buffer).is_some());
            occupied.is_some_and(|buffer| queue.promote(buffer))
        });
    }

    #[inline(always)]
    fn promote(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) -> bool {
        let moved = checkpoint(self).queue.promote(buffer);
        if moved {
            counters[settings.classes[buffer].account].promotions += 1;
        }
        moved
    }
}

#[cfg(test)]
mod worst_cases;
