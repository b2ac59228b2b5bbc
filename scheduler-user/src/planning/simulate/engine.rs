//! The scheduler, with the randomness that it borrows.

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use scheduler_common::{Departure, Nanos, Scheduler, Settings, SlotId};

pub struct Engine {
    pub scheduler: Box<Scheduler>,
    /// It is apart from the traffic's randomness, so that every discipline meets the same arrivals.
    random: SmallRng,
}

impl Engine {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let mut scheduler: Box<Scheduler> = bytemuck::zeroed_box();
        scheduler.clear();
        let mut random = SmallRng::seed_from_u64(!seed);
        scheduler.configure(settings, Nanos::ZERO, &mut || random.next_u32());
        Self { scheduler, random }
    }

    /// The packet that is sent at `now`, after any that are dropped then.
    #[inline(always)]
    pub fn send(&mut self, now: Nanos) -> Option<SlotId> {
        match self.scheduler.dequeue(now, &mut || self.random.next_u32()) {
            Departure::Send(id) => Some(id),
            Departure::Wait(_) | Departure::Empty => None,
        }
    }
}
