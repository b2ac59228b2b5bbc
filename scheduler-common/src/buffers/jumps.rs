//! The priority-jump disciplines, which work in slots that run from one departure to the next.
//!
//! The papers have two queues. With more, their rule applies at each boundary, and everything
//! above a boundary counts as its high queue.

use super::Buffers;
use crate::counters::Counters;
use crate::settings::Discipline;
use crate::verifier::{checkpoint, opaque};
use crate::{Class, Host, MAX_CLASSES, Nanos, SLOTS, Settings};
use bytemuck::Zeroable;

/// What happened in the current slot, one bit to a buffer.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(4))]
pub(super) struct ServiceSlot {
    /// A higher buffer was served.
    passed_over: u8,
    /// The buffer held packets when the slot began.
    occupied: u8,
    arrivals: u8,
    /// The buffers whose heads are being moved.
    jumping: u8,
}

#[inline(always)]
fn bit(buffer: Class) -> u8 {
    1 << buffer.index()
}

impl ServiceSlot {
    #[inline(always)]
    pub fn note_arrival(&mut self, buffer: Class) {
        self.arrivals |= bit(buffer);
    }
}

impl<const N: usize> Buffers<N> {
    /// Before a departure: ends one slot with its late jumps, and begins the next.
    #[inline(never)]
    pub(super) fn change_slot(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        let ended = self.service_slot;
        match settings.discipline {
            Discipline::Pj => self.jump_overdue(settings, counters, now, host),
            Discipline::Mbp => self.jump_by_chance(settings, counters, host),
            Discipline::Jia1 => self.jump_heads(
                settings,
                counters,
                ended.passed_over & ended.arrivals & ended.occupied,
            ),
            Discipline::Jia2 => {
                self.jump_heads(settings, counters, ended.passed_over & ended.arrivals)
            }
            _ => {}
        }

        let this = checkpoint(self);
        let mut occupied = 0_u8;
        for buffer in (0..MAX_CLASSES).map(Class::new) {
            // Without a branch, so that the verifier sees one path and not 256.
            occupied |=
                ((opaque(this.queue.len(buffer) as usize + 0xffff) >> 16) as u8) << buffer.index();
        }
        // Every bit above the lowest, which is that of the buffer about to be served.
        let passed_over = occupied ^ occupied.wrapping_neg();
        this.service_slot = ServiceSlot { passed_over, occupied, arrivals: 0, jumping: 0 };
    }

    /// After a departure under `jos`.
    #[inline(always)]
    pub(super) fn jump_early(&mut self, settings: &Settings, counters: &mut Counters) {
        self.jump_heads(
            settings,
            counters,
            self.service_slot.passed_over & self.service_slot.occupied,
        );
    }

    #[inline(always)]
    fn jump_heads(&mut self, settings: &Settings, counters: &mut Counters, buffers: u8) {
        self.service_slot.jumping = buffers;
        for buffer in Class::TOP.lower_to(settings.last) {
            if checkpoint(self).service_slot.jumping & bit(buffer) != 0 {
                self.promote(settings, counters, buffer);
            }
        }
    }

    #[inline(always)]
    fn jump_by_chance(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        host: &mut impl Host,
    ) {
        self.service_slot.jumping = 0;
        for buffer in Class::TOP.lower_to(settings.last) {
            let waiting = checkpoint(self).queue.len(buffer);
            if waiting != 0 && u64::from(host.random()) < settings.jump_chance {
                self.service_slot.jumping |= bit(buffer);
            }
        }
        // A place moves up only once for each buffer, so the work for a packet stays constant.
        host.repeat((MAX_CLASSES * SLOTS) as u32, |_| {
            let jumping = checkpoint(self).service_slot.jumping;
            let buffer = Class::new(jumping.trailing_zeros() as usize);
            if jumping != 0 && !self.promote(settings, counters, buffer) {
                self.service_slot.jumping &= !bit(buffer);
            }
            jumping != 0
        });
    }

    /// A packet moves up one buffer for each `jump_after` that it has waited.
    #[inline(always)]
    fn jump_overdue(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
        host: &mut impl Host,
    ) {
        host.repeat(SLOTS as u32, |_| {
            let overdue = Class::TOP.lower_to(settings.last).find(|&buffer| {
                let queue = &checkpoint(self).queue;
                queue.head(buffer).is_some_and(|id| {
                    let stamp = queue.place(id).stamp;
                    let jumps = stamp.admitted_to().index().saturating_sub(buffer.index()) + 1;
                    stamp.arrived().0 + settings.jump_after.0 * jumps as u64 <= now.0
                })
            });
            overdue.is_some_and(|buffer| self.promote(settings, counters, buffer))
        });
    }
}
