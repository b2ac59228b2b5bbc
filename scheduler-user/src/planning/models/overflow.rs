//! How often FSB's buffers overflow, in Chang and Lee's model: buffers 0..=i are one queue, and
//! the buffer below never empties, so every n-th arrival brings a promoted packet with it.

use super::chain::Chain;
use crate::planning::traffic::{Burstiness, Load, SizeLaw, count_chances};

/// Buffers 0..=i together.
#[derive(Clone, Copy, Debug)]
pub struct NestedQueue {
    /// The load of classes 0..=i, without the promoted packets.
    pub load: f64,
    /// Counting the packet in service.
    pub capacity: u32,
    /// The arrivals that bring one promotion, if there is a buffer below.
    pub price_below: Option<u32>,
    pub burstiness: Burstiness,
    pub sizes: SizeLaw,
}

/// Ways to put a number on the variability of arrivals and promotions together.
#[derive(Clone, Copy, Debug)]
pub enum Variability {
    /// The variability of many gaps together, which is what a diffusion sees.
    LongRun,
    SingleGap,
    /// The paper's, with its units mended.
    Paper,
}

impl NestedQueue {
    /// One for each class, under Poisson arrivals, with no buffer below the last.
    pub fn all(loads: &[Load], thresholds: &[u32], m: u32, sizes: SizeLaw) -> Vec<Self> {
        let queue = |(class, &capacity): (usize, &u32)| Self {
            load: Load::total(&loads[..=class]),
            capacity,
            price_below: (class + 1 < thresholds.len()).then_some(m * (class as u32 + 1)),
            burstiness: Burstiness::POISSON,
            sizes,
        };
        thresholds.iter().enumerate().map(queue).collect()
    }

    /// η, the promotions for each arrival.
    fn promoted(&self) -> f64 {
        self.price_below.map_or(0.0, |price| 1.0 / f64::from(price))
    }

    /// The mean gap with promotions, over the mean gap without.
    pub fn gap_ratio(&self) -> f64 {
        1.0 / (1.0 + self.promoted())
    }

    pub fn effective_load(&self) -> f64 {
        self.load / self.gap_ratio()
    }

    pub fn arrival_scv(&self, variability: Variability) -> f64 {
        let (eta, scv) = (self.promoted(), self.burstiness.0);
        match variability {
            Variability::LongRun => (1.0 + eta) * scv,
            Variability::SingleGap => (1.0 + eta) * scv + eta,
            Variability::Paper => scv + eta * (1.0 + eta),
        }
    }

    /// Gelenbe's diffusion estimate of the overflow probability.
    pub fn diffusion(&self, variability: Variability) -> f64 {
        let load = self.effective_load();
        let spread = load * self.arrival_scv(variability) + self.sizes.scv();
        let room = 2.0 * f64::from(self.capacity - 1) / spread;
        if (load - 1.0).abs() < 1e-9 {
            return 1.0 / (2.0 + room);
        }
        // Divided through by the exponential, which would overflow under overload.
        load * (1.0 - load) / (((1.0 - load) * room).exp_m1() + (1.0 - load) * (1.0 + load))
    }

    /// The exact chance that an arrival finds the queue full, from the chain of queue length and
    /// credit at departures. `None` for bursts, truncated sizes or a chain too large to solve.
    pub fn exact(&self) -> Option<f64> {
        if self.burstiness != Burstiness::POISSON || self.sizes == SizeLaw::Truncated {
            return None;
        }
        // Arrivals during a gamma-distributed service are negative binomial.
        let during_service = count_chances(-self.sizes.scv(), self.load, 1e-200);
        let (at_least, excess) = tails(&during_service);
        let (capacity, credits) = (self.capacity as usize, self.price_below.unwrap_or(1) as usize);
        let longest_rise = capacity.min(2 * during_service.len() + 2);
        let mut chain = Chain::new(capacity * credits, 2 * credits, longest_rise * credits)?;

        let mut lost = Vec::new();
        for from in 0..capacity * credits {
            let mut state = (from / credits, from % credits);
            if state.0 == 0 {
                state = self.admit(state);
            }
            let mut lost_here = 0.0;
            for (arrivals, &chance) in during_service.iter().enumerate() {
                let after_departure = (state.0 - 1) * credits + state.1;
                if state.0 == capacity {
                    chain.add(from, after_departure, at_least[arrivals]);
                    lost_here = excess[arrivals];
                    break;
                }
                chain.add(from, after_departure, chance);
                state = self.admit(state);
            }
            lost.push(lost_here);
        }
        let shares = chain.solve();
        let idle: f64 = shares[..credits].iter().sum();
        let lost: f64 = shares.iter().zip(lost).map(|(share, lost)| share * lost).sum();
        Some(lost / (self.load + idle))
    }

    /// The queue length and credit after an arrival. A promotion that finds no room is skipped.
    fn admit(&self, (length, credit): (usize, usize)) -> (usize, usize) {
        match self.price_below {
            None => (length + 1, 0),
            Some(price) if credit + 1 < price as usize => (length + 1, credit + 1),
            Some(_) => ((length + 2).min(self.capacity as usize), 0),
        }
    }
}

/// Returns P[X ≥ n] and E[max(X − n, 0)] for each n, summed from the small end.
fn tails(chances: &[f64]) -> (Vec<f64>, Vec<f64>) {
    let (mut at_least, mut excess) = (chances.to_vec(), vec![0.0; chances.len()]);
    for n in (1..chances.len()).rev() {
        at_least[n - 1] += at_least[n];
        excess[n - 1] = excess[n] + at_least[n];
    }
    (at_least, excess)
}
