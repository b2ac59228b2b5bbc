//! `fsb check`.

use crate::attachment::preview::{self, Checked, Preview};
use crate::config::ConfigFile;
use crate::config::patterns::is_pattern;
use crate::human::{self, printable};
use crate::terminal;
use anyhow::Result;
use scheduler_common::Rate;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file, or `-` for standard input
    file: PathBuf,
}

/// Prints its tables only once the whole file has proved sound.
pub fn run(args: &Args) -> Result<()> {
    let file = ConfigFile::read(&args.file)?;
    // A value that was misread may be the cause of a mistake below.
    terminal::warn(file.warnings());
    let (mut sections, mut warnings) = (Vec::new(), Vec::new());
    for Checked { device, direction, is_here, matches, preview } in preview::check(&file)? {
        let title = format!("{} {direction}", printable(device));
        let all = preview.schedule.warnings.iter();
        warnings.extend(all.map(|warning| format!("{title}: {warning}")));
        let absence = match Vec::from_iter(matches.iter().map(|name| printable(name))) {
            _ if !is_pattern(device) => "no such interface here, so".into(),
            names if names.is_empty() => "it matches no interface here;".into(),
            names => format!("it matches {} here;", names.join(", ")),
        };
        sections.push(format!(
            "{title}: {}\n{}",
            describe((!is_here).then_some(&absence), &preview),
            preview.schedule.table()
        ));
    }
    if sections.is_empty() {
        warnings.push("the file lists no interface, so nothing is scheduled".into());
    }
    sections.push(format!("{} is valid; metrics: {}", printable(&file.title), file.metrics));
    terminal::warn(warnings);
    terminal::answer(&sections.join("\n\n"))
}

/// The rate and the link that the figures are for, and what of them is assumed. `absence` says why
/// there is no link.
fn describe(absence: Option<&String>, preview: &Preview) -> String {
    let Preview { schedule, facts, speed_assumed } = preview;
    let pace = match schedule.rate {
        Some(rate) if schedule.settings.shaped => human::rate(rate),
        _ => "unshaped".into(),
    };
    let kind = if facts.ethernet { "Ethernet" } else { "plain IP" };
    let speed = facts.speed.map(|speed| format!(" at {}", human::rate(Rate(speed))));
    let shape = format!("{kind}{} with an MTU of {}", speed.unwrap_or_default(), facts.mtu);
    match absence {
        Some(absence) => format!("{pace}; {absence} assuming {shape}"),
        None if *speed_assumed => format!("{pace}; it has no carrier, so assuming {shape}"),
        None => format!("{pace}, on {shape}"),
    }
}
