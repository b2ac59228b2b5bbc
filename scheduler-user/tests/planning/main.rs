//! `fsb plan`, `fsb analyze` and `fsb simulate`, run as a user runs them.

mod analyze;
mod captures;
mod plan;
mod program;
mod references;
mod replay;
mod simulate;
