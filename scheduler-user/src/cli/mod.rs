//! The command line. Each command has a module with its arguments and a `run`.

mod check;

use clap::Parser;
use std::process::ExitCode;

/// A packet scheduler that gives every traffic class a proven delay bound
#[derive(Parser)]
#[command(name = "fsb", version)]
enum Command {
    /// Validate a configuration file, and print the thresholds and bounds that it gives
    Check(check::Args),
}

/// Runs `fsb` with this process's arguments. The status is 0 when done, 1 on failure and 2 on
/// wrong usage.
pub fn run() -> ExitCode {
    let result = match Command::parse() {
        Command::Check(args) => check::run(&args),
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
            ExitCode::FAILURE
        }
    }
}
