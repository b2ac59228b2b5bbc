//! Runs the engine that the kernel runs, on made-up traffic and a virtual clock.

pub mod continuous;
mod engine;
mod estimate;
mod experiment;
mod setup;
mod slot_arrivals;
mod slotted;
mod tally;

pub use engine::Engine;
pub use estimate::{ClassResult, Estimate};
pub use experiment::{MAX_DISTRIBUTION, Measuring, Queueing, Span};
pub use setup::{Run, Setup, Traffic};
