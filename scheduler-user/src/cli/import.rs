//! `fsb import`.

use crate::config::printing;
use crate::import::{Choice, Findings};
use crate::terminal;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// /etc/config/sqm, an *.iface.conf, cake-autorate's or qosify's settings, tc commands, the output of `tc qdisc show` or a .network
    /// file; `-` is standard input [default: the CAKE qdiscs that are running]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Take only this interface; or, if the input has just one, give it this name
    #[arg(long, value_name = "IFACE")]
    device: Option<String>,

    /// The input's one qdisc shapes incoming traffic, though nothing in it says so
    #[arg(long, requires = "files")]
    ingress: bool,
}

pub fn run(Args { files, device, ingress }: &Args) -> Result<()> {
    let mut findings = Findings::default();
    let choice =
        Choice { device: device.as_deref(), incoming: *ingress, renames: !files.is_empty() };
    let read = match files[..] {
        [] => findings.read_running(),
        _ => findings.read_files(files),
    };
    let policies = read.and_then(|()| findings.policies(choice));
    // They may explain a failure too.
    terminal::warn(&findings.warnings);
    terminal::answer(printing::to_yaml(&policies?).trim_end())
}
