//! The buffer rules: who has room, and who makes way.

use super::{Buffers, SlotId};
use crate::counters::Counters;
use crate::settings::{BufferRule, Discipline, Excess};
use crate::verifier::checkpoint;
use crate::{Class, MAX_CLASSES, Settings};
use bytemuck::Zeroable;
use core::hint::cold_path;

/// Places beyond a threshold that only control packets may take.
const RESERVE: u32 = 4;

/// What a packet does when its buffer is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum WhenFull {
    Demote = 0,
    Drop,
    /// Take a place beyond the threshold. No bound is promised to such a packet, and those of the
    /// others still hold: it earns credits like any arrival.
    UseReserve,
}

impl From<Excess> for WhenFull {
    #[inline(always)]
    fn from(excess: Excess) -> Self {
        match excess {
            Excess::Demote => Self::Demote,
            Excess::Drop => Self::Drop,
        }
    }
}

impl<const N: usize> Buffers<N> {
    /// The buffer that admits a packet of `class`.
    #[inline(always)]
    pub(super) fn find_room(
        &self,
        settings: &Settings,
        counters: &mut Counters,
        class: Class,
        when_full: WhenFull,
    ) -> Option<Class> {
        let nested = settings.nested;
        if nested && self.queue.level(class) < settings.threshold(class) {
            return Some(class);
        }
        cold_path();
        let mut buffer =
            if settings.discipline == Discipline::Fifo { settings.last } else { class };
        if when_full == WhenFull::UseReserve {
            if self.queue.level(buffer) < settings.threshold(buffer) + RESERVE {
                return Some(buffer);
            }
        } else if !nested && self.has_room(settings, class, buffer) {
            return Some(buffer);
        }
        counters[settings.classes[class].account].overflows += 1;
        if !nested || when_full != WhenFull::Demote {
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

    /// Drops the last packet if an arrival in `buffer` took the queue past K_M.
    #[inline(always)]
    pub(super) fn push_out(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        buffer: Class,
    ) -> Option<SlotId> {
        let total = self.queue.total();
        if total <= settings.capacity {
            return None;
        }
        cold_path();
        // The arrival is itself the last packet only if it took a reserved place.
        if settings.buffer_rule == BufferRule::Separate || self.queue.level(buffer) == total {
            return None;
        }
        counters[settings.classes[settings.last].account].push_outs += 1;
        self.queue.pop_last()
    }

    /// `fsb-strict` keeps every Q_j at K_j or less by moving packets down.
    #[inline(always)]
    pub(super) fn push_down(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        buffer: Class,
    ) {
        for lower in buffer.lower_to(settings.last) {
            let this = checkpoint(self);
            if lower != settings.last && this.queue.level(lower) > settings.threshold(lower) {
                this.queue.demote_last(lower);
                counters[settings.classes[lower].account].push_outs += 1;
            }
        }
    }
}
