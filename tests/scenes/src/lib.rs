//! Traffic to try a shaper on. The laboratory plays it through a kernel, and [`model`] without one.

pub mod link;
pub mod model;
pub mod random;
mod source;
pub mod verdict;

pub use source::{Bursts, Kind, Measured, Source};

/// The least of `values` that is no less than `fraction` of them.
pub fn quantile<T: Copy + Ord>(values: &[T], fraction: f64) -> Option<T> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    sorted.get(((values.len() as f64 * fraction).ceil() as usize).saturating_sub(1)).copied()
}
