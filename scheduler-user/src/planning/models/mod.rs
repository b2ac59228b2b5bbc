//! Queueing formulas and Markov chains. They know nothing of the engine, so that they and the
//! simulator check each other.

pub mod bursty;
pub mod caveats;
mod chain;
pub mod finite;
pub mod jos;
pub mod nominal;
pub mod overflow;
pub mod slotted;

/// The point between `low` and `high` where `holds` turns false, to the last digit.
fn bisect(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    loop {
        let middle = low.midpoint(high);
        if !(low < middle && middle < high) {
            return middle;
        }
        *(if holds(middle) { &mut low } else { &mut high }) = middle;
    }
}
