//! Holds a packet to its bound although the rate and the thresholds changed while it waited.
//!
//! docs/guarantee.md shows why the bound is then that of the slowest rate of its wait, with the
//! largest thresholds that the buffers above its own had meanwhile.

use crate::packets::Stamp;
use crate::settings::Terms;
use crate::verifier::{checkpoint, greater, opaque, settled};
use crate::{Class, MAX_CLASSES, Nanos};
use bytemuck::Zeroable;

/// A packet that has waited through more changes than this is not audited.
const EPOCHS: usize = 32;

/// The time from one change until the next.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct Epoch {
    since: Nanos,
    /// The bounds of the packets that arrived in this epoch. Each later change may raise them.
    terms: Terms,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct History {
    newest: usize,
    epochs: [Epoch; EPOCHS],
}

impl History {
    #[inline(never)]
    pub fn note_change(&mut self, terms: &Terms, now: Nanos) {
        for index in 0..EPOCHS {
            let earlier = &mut checkpoint(self).epochs[opaque(index) % EPOCHS].terms;
            earlier.packet_time.0 = greater(earlier.packet_time.0, terms.packet_time.0);
            for (earlier, &new) in earlier.passing.0.iter_mut().zip(&terms.passing.0) {
                *earlier = greater(*earlier, new);
            }
        }
        self.newest += 1;
        self.epochs[opaque(self.newest) % EPOCHS] = Epoch { since: now, terms: *terms };
    }

    /// The bound of a packet that arrived before the latest change.
    #[inline(never)]
    pub fn bound(&self, stamp: Stamp) -> Nanos {
        let by_age = |age| &self.epochs[opaque(self.newest.wrapping_sub(age)) % EPOCHS];
        let Some(Epoch { terms, .. }) =
            (0..EPOCHS).map(by_age).find(|epoch| epoch.since <= stamp.arrived())
        else {
            return Nanos::NEVER;
        };
        let above = (0..MAX_CLASSES).map(Class::new).take_while(|&it| it < stamp.admitted_to());
        let passing: u64 = above.map(|buffer| terms.passing[buffer]).sum();
        let departures = terms.own[stamp.admitted_to()] + passing + 1;
        // BPF has no multiplication that reports an overflow.
        if u64::MAX.checked_div(settled(terms.packet_time.0)).is_none_or(|most| departures >= most)
        {
            return Nanos::NEVER;
        }
        Nanos(departures * terms.packet_time.0)
    }
}
