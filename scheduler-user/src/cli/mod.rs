//! The command line. Each command has a module with its arguments and a `run`.

mod arguments;
mod attach;
mod check;
mod daemon;
mod detach;
mod doctor;
mod import;
mod manuals;
mod set;
mod show;
mod status;
mod target;
mod top;

use crate::planning::Usage;
use crate::planning::cli::{analyze, plan, simulate};
use clap::Parser;
use std::process::ExitCode;

/// A packet scheduler that gives every traffic class a proven delay bound
#[derive(Parser)]
#[command(name = "fsb", version)]
enum Command {
    /// Start scheduling an interface
    Attach(attach::Args),
    /// Change an interface's settings under traffic
    Set(set::Args),
    /// Show each class's threshold, bound, delay and counters
    Status(status::Args),
    /// Print the attachments' settings as a configuration file
    Show(show::Args),
    /// Watch each class's rate, backlog, delay and overflows
    Top(top::Args),
    /// Stop scheduling an interface
    Detach(detach::Args),
    /// Keep the interfaces in line with a configuration file, and serve metrics
    Daemon(daemon::Args),
    /// Say whether this machine and an interface can run fsb, and how to fix what cannot
    Doctor(doctor::Args),
    /// Validate a configuration file, and print the thresholds and bounds that it gives
    Check(check::Args),
    /// Print the configuration that matches a CAKE or sqm-scripts shaper
    Import(import::Args),
    /// Turn a rate and delay targets into thresholds, bounds and overflow probabilities
    Plan(plan::Args),
    /// Work out delays and losses from a queueing model
    #[command(subcommand, subcommand_value_name = "MODEL", subcommand_help_heading = "Models")]
    Analyze(analyze::Model),
    /// Run the scheduler on made-up traffic, or on a capture
    Simulate(Box<simulate::Args>),
    #[command(hide = true)]
    Manuals(manuals::Args),
    #[command(hide = true)]
    Relay { attachment: u32 },
    #[command(hide = true)]
    AutorateGuard { identifier: u16 },
}

/// Runs `fsb` with this process's arguments. The status is 0 when done, 1 on failure and 2 on
/// wrong usage.
pub fn run() -> ExitCode {
    crate::kernel::privileges::allow_many_descriptors();
    if crate::cni::is_called() {
        return crate::cni::run();
    }
    let result = match arguments::parse() {
        Command::Attach(args) => attach::run(&args),
        Command::Set(args) => set::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Show(args) => show::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Detach(args) => detach::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Analyze(model) => analyze::run(&model),
        Command::Simulate(args) => simulate::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Daemon(args) => daemon::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Manuals(args) => manuals::run(&args),
        Command::Relay { attachment } => crate::relay::run(attachment),
        Command::AutorateGuard { identifier } => crate::daemon::guard_rates(identifier),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has gone, as with `fsb status | head`.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|e| e.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            crate::terminal::report(&error);
            if error.is::<Usage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}
