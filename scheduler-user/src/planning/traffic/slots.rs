//! How many packets arrive in a slot.
//!
//! Each packet's class is drawn on its own, in proportion to the loads λ_i. So the generating
//! function of a slot's arrivals is G(x) at x = Σ λ_i·(z_i − 1). All three laws have
//! G(x) = (1 + εx)^(1/ε): ε is 1/N for the binomial, −1 for the geometric and tends to 0 for the
//! Poisson.

use num_complex::Complex64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SlotLaw {
    /// Each input brings one packet or none.
    Binomial {
        inputs: u32,
    },
    Geometric,
    Poisson,
}

impl SlotLaw {
    pub fn epsilon(self) -> f64 {
        match self {
            Self::Binomial { inputs } => 1.0 / f64::from(inputs),
            Self::Geometric => -1.0,
            Self::Poisson => 0.0,
        }
    }

    /// E[a(a − 1)] of a count with mean 1. It scales with the square of the mean.
    pub fn pairs(self) -> f64 {
        1.0 - self.epsilon()
    }

    /// G(x) − 1, which keeps its digits near x = 0. Infinite beyond the geometric's pole.
    pub fn growth(self, x: f64) -> f64 {
        let epsilon = self.epsilon();
        if epsilon == 0.0 { x } else { (epsilon * x).max(-1.0).ln_1p() / epsilon }.exp_m1()
    }

    /// G(x).
    pub fn pgf(self, x: f64) -> f64 {
        1.0 + self.growth(x)
    }

    /// G′(x).
    pub fn slope(self, x: f64) -> f64 {
        self.pgf(x) / (1.0 + self.epsilon() * x).max(0.0)
    }

    /// G″(x).
    pub fn curvature(self, x: f64) -> f64 {
        self.pairs() * self.slope(x) / (1.0 + self.epsilon() * x)
    }

    pub fn complex_pgf(self, x: Complex64) -> Complex64 {
        match self {
            Self::Binomial { inputs } => (1.0 + x * self.epsilon()).powu(inputs),
            Self::Geometric => (1.0 - x).inv(),
            Self::Poisson => x.exp(),
        }
    }

    /// The chances of 0, 1, 2… arrivals, until the rest are negligible.
    pub fn chances(self, mean: f64) -> Vec<f64> {
        count_chances(self.epsilon(), mean, 1e-22)
    }
}

/// The chances of a count whose generating function is (1 + ε·mean·(z − 1))^(1/ε), until they
/// fall below `least`.
pub fn count_chances(epsilon: f64, mean: f64, least: f64) -> Vec<f64> {
    let base = 1.0 - epsilon * mean;
    let none = if epsilon == 0.0 { -mean } else { (-epsilon * mean).ln_1p() / epsilon };
    let mut chances = vec![none.exp()];
    loop {
        let count = (chances.len() - 1) as f64;
        let next = chances[count as usize] * mean * (1.0 - epsilon * count) / base / (count + 1.0);
        if count >= mean && next < least {
            return chances;
        }
        chances.push(next);
    }
}
