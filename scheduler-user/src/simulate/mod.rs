//! Runs the engine that the kernel runs, on made-up or captured traffic and a virtual clock.

pub mod continuous;
mod engine;
mod estimate;
mod experiment;
pub mod replay;
mod slot_arrivals;
pub mod slotted;
mod tally;

pub use estimate::{ClassResult, Estimate};
pub use experiment::{MAX_DISTRIBUTION, Measuring, Queueing, Span};
