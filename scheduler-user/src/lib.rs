//! The `fsb` program. Its interface is its command line; see the manual under docs/.

mod attachment;
mod capture;
mod cli;
mod config;
mod daemon;
mod doctor;
mod human;
mod kernel;
mod models;
mod plan;
mod relay;
mod schedule;
mod simulate;
mod top;
mod traffic;

pub use cli::run;
