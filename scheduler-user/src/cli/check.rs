//! `fsb check`.

use crate::config::ConfigFile;
use crate::schedule::{LinkFacts, Schedule};
use anyhow::Result;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let file = ConfigFile::read(&args.file)?;
    for ((device, direction), policy) in &file.policies {
        let schedule = Schedule::new(policy, &LinkFacts::default(), *direction)
            .map_err(|mistake| file.locate(device, *direction, &mistake))?;
        writeln!(std::io::stdout(), "{device} {direction}\n{}", schedule.table())?;
    }
    Ok(())
}
