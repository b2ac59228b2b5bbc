//! `fsb doctor`.

use crate::attachment::find_link;
use crate::doctor::{self, Finding, Verdict};
use crate::human::printable;
use crate::kernel::netlink::Netlink;
use anyhow::{Result, bail};
use std::io::Write;

#[derive(clap::Args)]
pub struct Args {
    /// Examine this interface too
    #[arg(value_name = "IFACE")]
    interface: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut findings = doctor::examine_machine();
    if let Some(name) = &args.interface {
        let mut netlink = Netlink::open()?;
        let link = find_link(&mut netlink, name)?;
        findings.extend(doctor::examine_interface(&mut netlink, &link)?);
    }
    let mut out = std::io::stdout().lock();
    for Finding { verdict, text, fix } in &findings {
        writeln!(out, "{:8} {}", verdict.name(), printable(text))?;
        if let Some(fix) = fix {
            writeln!(out, "{:8} fix: {}", "", printable(fix))?;
        }
    }
    let subject = printable(args.interface.as_deref().unwrap_or("this machine"));
    match findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count() {
        0 => Ok(writeln!(out, "\nfsb can run on {subject}")?),
        1 => bail!("fsb cannot run on {subject} until the problem above is fixed"),
        count => bail!("fsb cannot run on {subject} until the {count} problems above are fixed"),
    }
}
