//! Slotted time: every packet takes one slot, and none leaves in the slot in which it came.
//!
//! A tick is a slot. A slot's arrivals are stamped with its end, and the next slot's departure
//! follows them at that same time, which is when the engine makes the late jumps.

use super::engine::Engine;
use super::experiment::{Clock, Experiment};
use super::tally::Tally;
use super::{ClassResult, Measuring, Queueing};
use crate::traffic::{Load, SlotLaw};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use scheduler_common::{Bytes, Class, Nanos, Offer, SLOTS};

const CLOCK: Clock = Clock { ticks_per_packet: 1.0, ticks_per_unit: 1.0 };
/// Contents change slowly, so looking at every slot would add cost and little else.
const SAMPLE_EVERY: u64 = 16;

pub fn run(
    queueing: &Queueing,
    law: SlotLaw,
    loads: &[Load],
    measuring: &Measuring,
) -> Vec<ClassResult> {
    let total = Load::total(loads);
    let experiment = Slotted {
        random: SmallRng::seed_from_u64(measuring.seed),
        count_steps: steps(law.chances(total)),
        class_steps: steps(loads.iter().map(|load| load.0 / total).collect()),
        queued: bytemuck::zeroed_box(),
        now: Nanos::ZERO,
    };
    measuring.measure(experiment, &queueing.settings(CLOCK), loads.len(), CLOCK)
}

/// Cuts the range of a random word by `chances`. An outcome is the number of steps that it passes.
fn steps(mut chances: Vec<f64>) -> Vec<u64> {
    chances.pop();
    let mut sum = 0.0;
    let step = |chance| {
        sum += chance;
        (sum * 2_f64.powi(64)) as u64
    };
    chances.into_iter().map(step).collect()
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Queued {
    arrived: Nanos,
    class: Class,
}

struct Slotted {
    random: SmallRng,
    count_steps: Vec<u64>,
    class_steps: Vec<u64>,
    queued: Box<[Queued; SLOTS]>,
    now: Nanos,
}

impl Experiment for Slotted {
    fn advance(&mut self, slots: u64, engine: &mut Engine, tally: &mut Tally) {
        for _ in 0..slots {
            self.now += Nanos(1);
            let (now, count) = (self.now, self.random.next_u64());
            for _ in self.count_steps.iter().take_while(|&&step| count > step) {
                let pick = self.random.next_u64();
                let class =
                    Class::new(self.class_steps.iter().filter(|&&step| pick > step).count());
                let arrival = engine.scheduler.arrive(&Offer::plain(class, Bytes(1)), now);
                if let Some(id) = arrival.queued {
                    self.queued[id.index()] = Queued { arrived: now, class };
                }
            }
            if now.0.is_multiple_of(SAMPLE_EVERY) {
                tally.sample_contents(&engine.scheduler);
            }
            if let Some(id) = engine.send(now) {
                let Queued { arrived, class } = self.queued[id.index()];
                tally.classes[class.index()].sent_after_slots(now.since(arrived).0 + 1);
            }
        }
        tally.elapsed += slots as f64;
    }
}
