//! The command line. Each command has a module with its arguments and a `run`.

mod analyze;
mod attach;
mod check;
mod detach;
mod plan;
mod planning;
mod set;
mod simulate;
mod status;
mod target;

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
    /// Stop scheduling an interface
    Detach(detach::Args),
    /// Validate a configuration file, and print the thresholds and bounds that it gives
    Check(check::Args),
    /// Turn a rate and delay targets into thresholds, bounds and overflow probabilities
    Plan(plan::Args),
    /// Work out delays and losses from a queueing model
    #[command(subcommand, subcommand_value_name = "MODEL", subcommand_help_heading = "Models")]
    Analyze(analyze::Model),
    /// Run the scheduler on made-up traffic, or on a capture
    Simulate(Box<simulate::Args>),
    #[command(hide = true)]
    Relay { attachment: u32 },
}

/// Runs `fsb` with this process's arguments. The status is 0 when done, 1 on failure and 2 on
/// wrong usage.
pub fn run() -> ExitCode {
    let result = match Command::parse() {
        Command::Attach(args) => attach::run(&args),
        Command::Set(args) => set::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Detach(args) => detach::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Analyze(model) => analyze::run(&model),
        Command::Simulate(args) => simulate::run(&args),
        Command::Relay { attachment } => crate::relay::run(attachment),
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
            eprintln!("error: {error:#}");
            if error.is::<planning::Usage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}
