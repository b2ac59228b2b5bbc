//! The `fsb` program. Its interface is its command line; see the manual under docs/.

mod attachment;
mod capture;
mod cli;
mod config;
mod human;
mod kernel;
mod models;
mod plan;
mod relay;
mod schedule;
mod simulate;
mod traffic;

pub use cli::run;
