//! One run on made-up traffic, from its description to its results.

use super::continuous::{self, Service};
use super::{ClassResult, Measuring, Queueing, slotted};
use crate::config::DisciplineName;
use crate::planning::traffic::{Load, SlotLaw, Source};

/// Batches are independent only if the queue forgets its past many times over in each. That takes
/// about 1/(1 − load)² packets, so a run should be this many times as long.
const SETTLINGS: f64 = 1000.0;

pub enum Traffic {
    Slotted(SlotLaw),
    Continuous(Vec<Source>, Service),
}

pub struct Setup {
    /// The swept parameter's value.
    pub swept: Option<f64>,
    pub loads: Vec<Load>,
    pub queueing: Queueing,
    pub traffic: Traffic,
}

pub struct Run {
    pub discipline: DisciplineName,
    /// The swept parameter's value.
    pub swept: Option<f64>,
    pub loads: Vec<Load>,
    pub classes: Vec<ClassResult>,
}

impl Setup {
    pub fn run(&self, measuring: &Measuring) -> Run {
        let classes = match &self.traffic {
            Traffic::Slotted(law) => slotted::run(&self.queueing, *law, &self.loads, measuring),
            Traffic::Continuous(sources, service) => {
                continuous::run(&self.queueing, sources, *service, measuring)
            }
        };
        let discipline = self.queueing.discipline.into();
        Run { discipline, swept: self.swept, loads: self.loads.clone(), classes }
    }

    /// The least number of slots or packets that gives true confidence intervals.
    pub fn steps_needed(&self) -> f64 {
        // A short queue forgets sooner, even at full load.
        let capacity = self.queueing.thresholds.last().copied().map_or(1.0, f64::from);
        let memory = (1.0 - Load::total(&self.loads)).abs().recip().clamp(1.0, capacity);
        (SETTLINGS * memory * memory).round()
    }
}
