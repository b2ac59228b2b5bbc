//! Mean delays in slotted time, after Maertens, Walraevens and Bruneel. Queues have no limit, and
//! the loads must add up to less than one.
//!
//! Every scheme keeps the link busy, so the total content T is the same under all, and class 1's
//! delay follows from class 0's. Jumpers join the high queue's tail, so that one follows from the
//! high queue's content H. The chains of `pj`, `mbp` and `jia1` each reduce to one in H alone,
//! which is solved here without truncation.

use super::bisect;
use crate::planning::traffic::{Load, SlotLaw};

/// The mean content at the start of a slot, of a queue that nothing else delays.
pub fn content(law: SlotLaw, load: f64) -> f64 {
    load + law.pairs() * load * load / (2.0 * (1.0 - load))
}

pub fn fifo(law: SlotLaw, loads: &[Load]) -> Vec<f64> {
    let total = Load::total(loads);
    vec![content(law, total) / total; loads.len()]
}

pub fn hol(law: SlotLaw, loads: &[Load]) -> Vec<f64> {
    let through = |classes| content(law, Load::total(&loads[..classes]));
    (0..loads.len()).map(|class| (through(class + 1) - through(class)) / loads[class].0).collect()
}

#[derive(Clone, Copy, Debug)]
pub struct TwoClasses {
    pub law: SlotLaw,
    pub high: f64,
    pub low: f64,
}

impl TwoClasses {
    pub fn total(&self) -> f64 {
        self.high + self.low
    }

    pub fn jos(&self) -> [f64; 2] {
        let Self { high, low, .. } = *self;
        let ahead = high * (1.0 - low) + 2.0 * high * low + high * low * low / (1.0 - low);
        self.with_high_delay(1.0 + self.law.pairs() * ahead / (2.0 * (1.0 - self.total())))
    }

    pub fn jia2(&self) -> [f64; 2] {
        let (no_low, high_with_low) = self.without_low();
        let pairs = self.law.pairs() * self.high * self.high;
        let busy = self.high / no_low;
        self.with_waiting((pairs + 2.0 * busy * high_with_low) / (2.0 * (no_low - self.high)))
    }

    /// The low queue cannot empty while the high one is busy. So the states with an empty low
    /// queue have a generating function of their own, and the balance of H and H² gives the rest.
    pub fn jia1(&self) -> [f64; 2] {
        let Self { law, high, low } = *self;
        let (no_low, high_with_low) = self.without_low();
        let (some_low, high_alone) = (-law.growth(-low), high - high_with_low);
        let idle = 1.0 - self.total();
        // That function's denominator vanishes at 1 − gap, so its numerator does too.
        let gap = bisect(0.0, 1.0, |gap| gap < -law.growth(-high * gap - low));
        let one_low_only = idle * gap / (1.0 - gap);

        let low_empty = no_low * one_low_only / some_low;
        let high_only = low_empty - idle;
        let content_when_low_empty = (high_alone * one_low_only + no_low * (idle + one_low_only)
            - low_empty * (1.0 - high_alone))
            / some_low;
        let both_busy = (high - high_only) / no_low;
        let pairs = law.pairs() * high * high + 2.0 * both_busy * high_with_low;
        let spared = 2.0 * some_low * (content_when_low_empty - high_only);
        self.with_waiting((pairs - spared) / (2.0 * (no_low - high)))
    }

    /// A merge sets H to T, whatever came before. Between merges H sees only class 0.
    pub fn mbp(&self, beta: f64) -> [f64; 2] {
        let Self { law, high, .. } = *self;
        // Rarer merges are lost in the rounding, and none at all is strict priority.
        if beta < 1e-10 {
            return self.with_high_delay(content(law, high) / high);
        }
        let gap = bisect(0.0, 1.0, |gap| gap < beta - (1.0 - beta) * law.growth(-high * gap));
        let growth = law.growth(-self.total() * gap);
        let empty = beta * (1.0 - self.total()) * (1.0 + growth) / (gap + growth);
        let mean = content(law, self.total()) + (1.0 - beta) / beta * (empty + high - 1.0);
        self.with_waiting(mean - (1.0 - empty))
    }

    /// H is what T was `limit` slots ago, fed since then by class 0 alone.
    pub fn pj(&self, limit: usize) -> [f64; 2] {
        let arrivals = self.law.chances(self.high);
        let mut mean = content(self.law, self.total());
        // A queue longer than the slots that remain cannot empty, so its share is not needed.
        let mut shares = self.total_shares(limit);
        for remaining in (0..limit).rev() {
            mean += shares[0] + self.high - 1.0;
            shares[1] += shares[0];
            let after = |length: usize| {
                shares[1..=length + 1].iter().rev().zip(&arrivals).map(|(a, b)| a * b).sum()
            };
            shares = (0..=remaining).map(after).collect();
        }
        self.with_waiting(mean - (1.0 - shares[0]))
    }

    /// P[T = n] up to `most`, from the balance across each level.
    fn total_shares(&self, most: usize) -> Vec<f64> {
        let chances = self.law.chances(self.total());
        let more_than: Vec<f64> =
            (0..chances.len()).map(|count| chances[count + 1..].iter().sum()).collect();
        let mut shares = vec![1.0 - self.total()];
        for level in 0..most {
            let rising = |(length, share): (usize, &f64)| {
                share * more_than.get(level - length.saturating_sub(1)).unwrap_or(&0.0)
            };
            shares.push(shares.iter().enumerate().map(rising).sum::<f64>() / chances[0]);
        }
        shares
    }

    /// P[no class-1 arrival], and the mean of the class-0 arrivals that come with one.
    fn without_low(&self) -> (f64, f64) {
        (self.law.pgf(-self.low), self.high * (1.0 - self.law.slope(-self.low)))
    }

    /// From E[max(H − 1, 0)], which a class-0 arrival finds ahead of it, with part of its batch.
    fn with_waiting(&self, waiting: f64) -> [f64; 2] {
        self.with_high_delay(1.0 + waiting + self.law.pairs() * self.high / 2.0)
    }

    fn with_high_delay(&self, delay: f64) -> [f64; 2] {
        [delay, (content(self.law, self.total()) - self.high * delay) / self.low]
    }
}
