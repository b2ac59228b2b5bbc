//! The `fsb` program. Its interface is its command line; see the manual under docs/.

mod attachment;
mod autorate;
mod cli;
mod config;
mod daemon;
mod doctor;
mod human;
mod import;
mod kernel;
mod planning;
mod relay;
mod schedule;
mod top;

pub use cli::run;
