//! Fractional service: arrivals earn the lower buffers their promotions.

use super::Buffers;
use crate::counters::Counters;
use crate::settings::Discipline;
use crate::{Class, Settings};

impl<const N: usize> Buffers<N> {
    /// Credits every buffer under `buffer`. Under `fsb-strict`, as in the paper, a promotion into a
    /// full buffer is lost, which lets a flood starve the classes below it.
    #[inline(always)]
    pub(super) fn earn_credits(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        buffer: Class,
    ) {
        for lower in buffer.lower_to(settings.last) {
            let credit = self.credits[lower] + 1;
            if credit < settings.classes[lower].price {
                self.credits[lower] = credit;
                continue;
            }
            self.credits[lower] = 0;
            let above = lower.above();
            if settings.discipline != Discipline::FsbStrict
                || self.queue.level(above) < settings.threshold(above)
            {
                self.promote(settings, counters, lower);
            }
        }
    }
}
