//! `fsb daemon`.

use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file; SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    crate::daemon::run(&args.config)
}
