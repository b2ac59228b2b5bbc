//! Draws the arrivals of many slots at once.
//!
//! A branch on a random number is mispredicted often, and that would be most of the simulator's
//! cost. So the common cases here are counted and written without one.

use crate::planning::traffic::{Load, SlotLaw};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use scheduler_common::Class;

/// The most slots in a block. Its arrivals should stay in the first-level cache.
pub const BLOCK: u16 = 1024;
/// A slot seldom has this many arrivals.
const FEW: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct SlotArrival {
    /// Counted from the start of the block.
    pub slot: u16,
    pub class: Class,
}

pub struct SlotArrivals {
    random: SmallRng,
    few_steps: [u64; FEW],
    many_steps: Vec<u64>,
    class_steps: Vec<u64>,
    block: Vec<SlotArrival>,
}

impl SlotArrivals {
    pub fn new(law: SlotLaw, loads: &[Load], seed: u64) -> Self {
        let total = Load::total(loads);
        let mut count_steps = steps(law.chances(total)).into_iter();
        let few_steps = std::array::from_fn(|_| count_steps.next().unwrap_or(u64::MAX));
        Self {
            random: SmallRng::seed_from_u64(seed),
            few_steps,
            block: vec![SlotArrival::default(); usize::from(BLOCK) * (FEW + count_steps.len())],
            many_steps: count_steps.collect(),
            class_steps: steps(loads.iter().map(|load| load.0 / total).collect()),
        }
    }

    /// The arrivals of the next `slots` slots, in order.
    pub fn draw(&mut self, slots: u16) -> &[SlotArrival] {
        let (mut random, mut length) = (self.random.clone(), 0);
        for slot in 0..slots {
            let (word, arrival) = (random.next_u64(), SlotArrival { slot, class: Class::TOP });
            let mut count = passed(&self.few_steps, word);
            self.block[length..length + FEW].fill(arrival);
            if count == FEW {
                count += self.many_steps.partition_point(|&step| word > step);
                self.block[length..length + count].fill(arrival);
            }
            length += count;
        }
        for arrival in &mut self.block[..length] {
            arrival.class = Class::new(passed(&self.class_steps, random.next_u64()));
        }
        self.random = random;
        &self.block[..length]
    }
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

#[inline(always)]
fn passed(steps: &[u64], word: u64) -> usize {
    steps.iter().map(|&step| usize::from(word > step)).sum()
}
