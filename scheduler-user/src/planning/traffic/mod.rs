//! Made-up traffic, described once for the formulas and the simulator.

mod sizes;
mod slots;

pub use sizes::SizeLaw;
pub use slots::{SlotLaw, count_chances};

use anyhow::{Result, ensure};
use std::ops::RangeInclusive;
use std::str::FromStr;

/// A number within `range`.
pub fn number_in(what: &str, text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    text.trim().parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        format!("{what} must be a number from {} to {}, not `{text}`", range.start(), range.end())
    })
}

/// The share of the link's time that a class offers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Load(pub f64);

impl Load {
    pub const RANGE: RangeInclusive<f64> = 1e-6..=10.0;

    pub fn total(loads: &[Self]) -> f64 {
        loads.iter().map(|load| load.0).sum()
    }

    /// Whether the link cannot keep up. The margin allows for sums such as 0.7 + 0.2 + 0.1.
    pub fn saturate(loads: &[Self]) -> bool {
        Self::total(loads) > 1.0 - 1e-9
    }

    /// Queues without a limit settle only under a load below one.
    pub fn ensure_stable(loads: &[Self], other_fix: &str) -> Result<()> {
        ensure!(
            !Self::saturate(loads),
            "the loads add up to {}, so the queue is unstable and grows without end; \
             keep their sum below 1{other_fix}",
            Self::total(loads) as f32
        );
        Ok(())
    }
}

impl FromStr for Load {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        number_in("a load, where 1 fills the link,", text, Self::RANGE).map(Self)
    }
}

/// The squared coefficient of variation of the gaps between arrivals. Above 1, packets come in
/// Poisson batches of geometric size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Burstiness(pub f64);

impl Burstiness {
    pub const POISSON: Self = Self(1.0);

    /// The chance that a packet is the last of its batch.
    pub fn batch_end_chance(self) -> f64 {
        2.0 / (self.0 + 1.0)
    }
}

impl FromStr for Burstiness {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        number_in("burstiness, where 1 is Poisson,", text, 1.0..=1000.0).map(Self)
    }
}

/// One class's traffic in continuous time.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub load: Load,
    pub burstiness: Burstiness,
    pub sizes: SizeLaw,
    /// The link time of its mean packet.
    pub service_seconds: f64,
}

impl Source {
    pub fn packets_per_second(&self) -> f64 {
        self.load.0 / self.service_seconds
    }
}
