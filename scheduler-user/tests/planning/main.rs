//! `fsb plan`, `fsb analyze` and `fsb simulate`, run as a user runs them.

mod analyze;
mod captures;
mod directions;
mod frames;
mod inputs;
mod names;
mod plan;
mod plots;
mod program;
mod references;
mod replay;
mod simulate;
mod wrappings;
