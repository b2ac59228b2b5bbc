//! The buffer rules: who has room, and who makes way.

use super::{Buffers, Queue};
use crate::counters::Counters;
use crate::settings::{BufferRule, Discipline, WhenFull};
use crate::verifier::checkpoint;
use crate::{Class, MAX_CLASSES, Settings};
use core::hint::cold_path;

/// So many control packets always find room, however full the top buffer is.
const RESERVE: u32 = 4;

impl<const N: usize> Buffers<N> {
    /// The buffer that admits a packet of `class`.
    #[inline(always)]
    pub fn find_room(
        &self,
        settings: &Settings,
        counters: &mut Counters,
        class: Class,
        when_full: WhenFull,
    ) -> Option<Class> {
        // Lowering the thresholds while the largest queue is full could otherwise overrun it.
        if self.queue.total() >= Queue::<N>::ROOM {
            return None;
        }
        let nested = settings.nested;
        if nested && self.queue.level(class) < settings.threshold(class) {
            return Some(class);
        }
        cold_path();
        let mut buffer =
            if settings.discipline == Discipline::Fifo { settings.last } else { class };
        if when_full == WhenFull::UseReserve {
            // Under some disciplines other packets fill the top buffer far past its threshold.
            let level = self.queue.level(buffer);
            if self.controls < RESERVE || level < settings.threshold(buffer) + RESERVE {
                return Some(buffer);
            }
        } else if !nested && self.has_room(settings, class, buffer) {
            return Some(buffer);
        }
        counters[settings.classes[class].account].overflows += 1;
        if !nested || matches!(when_full, WhenFull::Drop | WhenFull::UseReserve) {
            return None;
        }
        for _ in 1..MAX_CLASSES {
            if buffer >= settings.last {
                break;
            }
            buffer = buffer.below();
            if self.queue.level(buffer) < settings.threshold(buffer) {
                return Some(buffer);
            }
            counters[settings.classes[buffer].account].overflows += 1;
        }
        None
    }

    /// Whether `class` may take an open place. No place is pushed out for one, since the fair queues limit
    /// their packets by themselves.
    #[inline(always)]
    pub fn has_room_for_turn(&self, settings: &Settings, class: Class) -> bool {
        let has_room = if settings.nested {
            self.queue.level(class) < settings.classes[class].open_threshold.into()
        } else {
            cold_path();
            let fifo = settings.discipline == Discipline::Fifo;
            self.has_room(settings, class, if fifo { settings.last } else { class })
        };
        has_room && self.queue.total() < Queue::<N>::ROOM
    }

    /// The rules that never pass a refused packet on. Under `fifo`, `buffer` is not `class`.
    #[inline(always)]
    fn has_room(&self, settings: &Settings, class: Class, buffer: Class) -> bool {
        let total = self.queue.total();
        match settings.buffer_rule {
            BufferRule::Nested => total < settings.capacity,
            BufferRule::Shared => {
                let level = self.queue.level(buffer);
                level < settings.capacity && (total < settings.capacity || level < total)
            }
            BufferRule::Partial => total < settings.threshold(class),
            BufferRule::Separate => {
                let above = if class == Class::TOP { 0 } else { settings.threshold(class.above()) };
                self.queue.len(buffer) + above < settings.threshold(class)
            }
        }
    }

    /// Whether an arrival in `buffer` took the queue past K_M, so that another must make way.
    #[inline(always)]
    pub fn is_overfull(&self, settings: &Settings, buffer: Class) -> bool {
        let total = self.queue.total();
        if total <= settings.capacity {
            return false;
        }
        cold_path();
        // The arrival is itself the last packet only if it took a reserved place.
        settings.buffer_rule != BufferRule::Separate && self.queue.level(buffer) != total
    }

    /// `fsb-strict` keeps every Q_j at K_j or less by moving packets down.
    #[inline(always)]
    pub fn keep_strict(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) {
        if settings.discipline == Discipline::FsbStrict {
            cold_path();
            self.push_down(settings, counters, buffer);
        }
    }

    #[inline(never)]
    fn push_down(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) {
        for lower in buffer.lower_to(settings.last) {
            let this = checkpoint(self);
            if lower != settings.last && this.queue.level(lower) > settings.threshold(lower) {
                this.demote_last(settings, counters, lower);
            }
        }
    }

    #[inline(never)]
    fn demote_last(&mut self, settings: &Settings, counters: &mut Counters, buffer: Class) {
        self.queue.demote_last(buffer);
        counters[settings.classes[buffer].account].push_outs += 1;
    }
}
