//! M1+M2/M/1/k: two Poisson classes in a finite buffer, after Fan and Zheng. Sizes are
//! exponential, priority preempts, and capacities count the packet in service.

use super::chain::Chain;
use scheduler_common::settings::{BufferRule, Discipline};

#[derive(Clone, Copy, Debug)]
pub struct FiniteQueue {
    pub loads: [f64; 2],
    /// K_0 and K_1.
    pub thresholds: [usize; 2],
    /// The deadline for class 0's sojourn, in mean packet times.
    pub deadline: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Scheme {
    pub discipline: Discipline,
    pub buffers: BufferRule,
    pub loss: [f64; 2],
    /// The share of admitted class-0 packets that miss the deadline. They are still sent.
    pub late: f64,
}

impl FiniteQueue {
    /// Every scheme of the paper, unless the thresholds make a chain too large to solve.
    pub fn schemes(&self) -> Option<[Scheme; 5]> {
        use {BufferRule::*, Discipline::*};
        let ([high, low], [small, large]) = (self.loads, self.thresholds);
        let scheme = |discipline, buffers, loss, ahead: &[f64]| Scheme {
            discipline,
            buffers,
            loss,
            late: self.late(ahead),
        };

        let both = lengths(large, |_| high + low);
        let alone = lengths(large, |_| high);
        let pushed_out = ((high + low) * both[large] - high * alone[large]) / low;

        let partial = lengths(large, |length| if length < small { high + low } else { low });
        let partial_loss = [partial[small..].iter().sum(), partial[large]];
        let by_class = self.by_class(large, |n0, n1| [n0 + n1 < small, n0 + n1 < large])?;
        let admitting = |n0| (0..small - n0).map(|n1| by_class[n1][n0]).sum();
        let partial_ahead: Vec<f64> = (0..small).map(admitting).collect();

        let own = lengths(small, |_| high);
        let apart = self.by_class(large - small, |n0, n1| [n0 < small, n1 < large - small])?;
        let apart_loss = [own[small], apart[large - small].iter().sum()];

        Some([
            scheme(Fifo, Shared, [both[large]; 2], &both[..large]),
            scheme(Hol, Shared, [alone[large], pushed_out.clamp(0.0, 1.0)], &alone[..large]),
            scheme(Fifo, Partial, partial_loss, &partial[..small]),
            scheme(Hol, Partial, partial_loss, &partial_ahead),
            scheme(Hol, Separate, apart_loss, &own[..small]),
        ])
        .filter(|schemes| schemes.iter().all(|scheme| scheme.late.is_finite()))
    }

    /// The shares of the states `[n1][n0]`, where `admits` says which classes have room.
    fn by_class(
        &self,
        most_low: usize,
        admits: impl Fn(usize, usize) -> [bool; 2],
    ) -> Option<Vec<Vec<f64>>> {
        let width = self.thresholds[0] + 1;
        let states = width * (most_low + 1);
        let mut chain = Chain::new(states, width, width)?;
        for state in 0..states {
            let (n0, n1) = (state % width, state / width);
            for (class, step) in [1, width].into_iter().enumerate() {
                if admits(n0, n1)[class] {
                    chain.add(state, state + step, self.loads[class]);
                }
            }
            if state > 0 {
                chain.add(state, state - if n0 > 0 { 1 } else { width }, 1.0);
            }
        }
        Some(chain.solve().chunks(width).map(<[f64]>::to_vec).collect())
    }

    /// A packet with n others ahead is late if at most n services end before the deadline.
    /// `ahead` has a weight for each n.
    fn late(&self, ahead: &[f64]) -> f64 {
        let (mut log_chance, mut at_most, mut late) = (-self.deadline, 0.0, 0.0);
        for (n, weight) in ahead.iter().enumerate() {
            at_most += log_chance.exp();
            log_chance += (self.deadline / (n + 1) as f64).ln();
            late += weight * at_most.min(1.0);
        }
        late / ahead.iter().sum::<f64>()
    }
}

/// The shares of lengths 0..=`capacity` in a queue that admits `load(length)`.
fn lengths(capacity: usize, load: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut logs = vec![0.0];
    for length in 0..capacity {
        logs.push(logs[length] + load(length).ln());
    }
    let peak = logs.iter().copied().fold(0.0, f64::max);
    let total: f64 = logs.iter().map(|log| (log - peak).exp()).sum();
    logs.iter().map(|log| (log - peak).exp() / total).collect()
}
