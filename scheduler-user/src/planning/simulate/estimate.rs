//! From batches to estimates with confidence intervals.

use super::tally::{Batch, ClassTally};

pub const BATCHES: u64 = 32;
/// Student's t for 95% with one degree of freedom fewer than there are batches.
const STUDENT_T: f64 = 2.04;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// Half the width of the 95% confidence interval.
    pub margin: f64,
}

/// The ratio of two sums over the batches, unless the second is zero.
fn ratio(batches: &[Batch], parts: impl Fn(&Batch) -> (f64, f64)) -> Option<Estimate> {
    let sums = batches.iter().map(&parts).fold((0.0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
    let value = sums.0 / sums.1;
    let scatter: f64 = batches.iter().map(&parts).map(|(a, b)| (a - value * b).powi(2)).sum();
    let count = batches.len() as f64;
    let margin = STUDENT_T * (scatter * count / (count - 1.0)).sqrt() / sums.1;
    (sums.1 > 0.0).then_some(Estimate { value, margin })
}

/// As [`ratio`]. An event never seen in n tries may still have a chance of 3/n.
fn chance(batches: &[Batch], parts: impl Fn(&Batch) -> (f64, f64)) -> Option<Estimate> {
    let tries: f64 = batches.iter().map(|batch| parts(batch).1).sum();
    let Estimate { value, margin } = ratio(batches, parts)?;
    Some(Estimate { value, margin: if value == 0.0 { (3.0 / tries).min(1.0) } else { margin } })
}

/// Times are in slots or in seconds. An estimate is missing where no packet could give one.
#[derive(Clone, Debug)]
pub struct ClassResult {
    pub arrived: u64,
    pub sent: u64,
    pub dropped: u64,
    pub overflows: u64,
    pub mean_delay: Option<Estimate>,
    pub delay_variance: Option<Estimate>,
    pub p95_delay: Option<f64>,
    pub p99_delay: Option<f64>,
    pub max_delay: Option<f64>,
    pub mean_sojourn: Option<Estimate>,
    /// The packets of this class that are queued or being sent.
    pub mean_packets: Option<Estimate>,
    /// The packets of any class that are in this class's buffer.
    pub mean_buffer_packets: Option<Estimate>,
    pub overflow: Option<Estimate>,
    pub loss: Option<Estimate>,
    pub past_deadline: Option<Estimate>,
    /// The chances of delays of 1, 2, 3… slots.
    pub distribution: Vec<Estimate>,
}

impl ClassResult {
    pub(super) fn new(tally: &ClassTally, ticks_per_unit: f64) -> Self {
        let batches = &tally.batches;
        let count = |part: fn(&Batch) -> f64| batches.iter().map(part).sum::<f64>() as u64;
        let sent = count(|batch| batch.sent);
        let time =
            |ticks: u64| (sent > 0).then(|| ticks.min(tally.max_delay) as f64 / ticks_per_unit);
        let mean = batches.iter().map(|batch| batch.delay).sum::<f64>() / sent as f64;
        let deviations = |batch: &Batch| {
            let squares = batch.delay_squared - 2.0 * mean * batch.delay + mean * mean * batch.sent;
            (squares.max(0.0) / ticks_per_unit.powi(2), batch.sent)
        };
        Self {
            arrived: count(|batch| batch.arrived),
            sent,
            dropped: count(|batch| batch.dropped),
            overflows: count(|batch| batch.overflows),
            mean_delay: ratio(batches, |batch| (batch.delay / ticks_per_unit, batch.sent)),
            delay_variance: ratio(batches, deviations),
            p95_delay: time(tally.delays.value_at_quantile(0.95)),
            p99_delay: time(tally.delays.value_at_quantile(0.99)),
            max_delay: time(tally.max_delay),
            mean_sojourn: ratio(batches, |batch| (batch.sojourn / ticks_per_unit, batch.sent)),
            mean_packets: ratio(batches, |batch| (batch.sojourn, batch.elapsed)),
            mean_buffer_packets: ratio(batches, |batch| (batch.content, batch.elapsed)),
            overflow: chance(batches, |batch| (batch.overflows, batch.offered)),
            loss: chance(batches, |batch| (batch.dropped, batch.arrived)),
            past_deadline: chance(batches, |batch| (batch.past_deadline, batch.sent)),
            distribution: (0..batches[0].by_delay.len())
                .filter_map(|index| chance(batches, |batch| (batch.by_delay[index], batch.sent)))
                .collect(),
        }
    }
}
