//! GE/G/1: batches of packets under strict priority without preemption, after Chen.

use crate::planning::traffic::Source;

#[derive(Clone, Copy, Debug)]
pub struct ClassMeans {
    /// The time from arrival to the end of the packet's own transmission.
    pub sojourn_seconds: f64,
    /// What one more unit of the class's own burstiness adds to it.
    seconds_per_burstiness: f64,
    burstiness: f64,
}

impl ClassMeans {
    /// The largest burstiness that keeps the mean sojourn within the target, the other classes
    /// staying as they are. `None` if even Poisson arrivals miss it.
    pub fn max_burstiness(&self, target_seconds: f64) -> Option<f64> {
        let spare = (target_seconds - self.sojourn_seconds) / self.seconds_per_burstiness;
        Some(self.burstiness + spare).filter(|&most| most >= 1.0 - 1e-9)
    }
}

/// The loads must add up to less than one.
pub fn solve(sources: &[Source]) -> Vec<ClassMeans> {
    let mut load_above = 0.0;
    let means = |(class, source): (usize, &Source)| {
        // Whole batches of the higher classes go first, but only one packet of any other.
        let residual = |(other, source): (usize, &Source)| {
            let arrivals = if other < class { source.burstiness.0 } else { 1.0 };
            source.load.0 * source.service_seconds * (source.sizes.scv() + arrivals)
        };
        let work: f64 = sources.iter().enumerate().map(residual).sum();
        let (free_above, free) = (1.0 - load_above, 1.0 - load_above - source.load.0);
        load_above += source.load.0;
        let seconds_per_burstiness = source.service_seconds / (2.0 * free);
        ClassMeans {
            sojourn_seconds: source.service_seconds
                + seconds_per_burstiness * (source.burstiness.0 - 1.0)
                + work / (2.0 * free_above * free),
            seconds_per_burstiness,
            burstiness: source.burstiness.0,
        }
    };
    sources.iter().enumerate().map(means).collect()
}
