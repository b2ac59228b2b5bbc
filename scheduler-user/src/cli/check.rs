//! `fsb check`.

use crate::attachment::matching;
use crate::attachment::preview::{Preview, backend_here, refuse_second_names};
use crate::config::patterns::is_pattern;
use crate::config::{ConfigFile, Policy};
use crate::human::{self, printable};
use crate::kernel::netlink::{Link, Netlink};
use crate::schedule::LinkFacts;
use anyhow::Result;
use scheduler_common::Rate;
use scheduler_common::layout::Backend;
use std::io::Write;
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
    file.warnings().for_each(|warning| eprintln!("warning: {warning}"));
    let mut netlink = Netlink::open()?;
    refuse_second_names(&file, &mut netlink)?;
    matching::check(&file, &mut netlink)?;
    let matches = matching::by_pattern(&file, &mut netlink)?;
    let (mut sections, mut warnings) = (Vec::new(), Vec::new());
    for ((device, direction), policy) in &file.policies {
        let link = netlink.link_named(device)?;
        let preview = match &link {
            Some(link) => Preview::on(link, policy, *direction),
            None => Preview::assuming(LinkFacts::default(), policy, *direction),
        };
        let preview = preview.map_err(|mistake| file.locate(device, *direction, &mistake))?;
        let title = format!("{} {direction}", printable(device));
        let all = preview.schedule.warnings.iter().cloned().chain(trouble_here(policy));
        warnings.extend(all.map(|warning| format!("warning: {title}: {warning}")));
        let matched = matches.iter().filter(|(pattern, _)| pattern == device);
        let absence = match Vec::from_iter(matched.map(|(_, link)| printable(&link.name))) {
            _ if !is_pattern(device) => "no such interface here, so".into(),
            names if names.is_empty() => "it matches no interface here;".into(),
            names => format!("it matches {} here;", names.join(", ")),
        };
        sections.push(format!(
            "{title}: {}\n{}",
            describe(link.as_ref(), &absence, &preview),
            preview.schedule.table()
        ));
    }
    if sections.is_empty() {
        warnings.push("warning: the file lists no interface, so nothing is scheduled".into());
    }
    sections.push(format!("{} is valid; metrics: {}", file.title, file.metrics));
    warnings.iter().for_each(|warning| eprintln!("{warning}"));
    Ok(writeln!(std::io::stdout(), "{}", sections.join("\n\n"))?)
}

/// The rate and the link that the figures are for, and what of them is assumed. `absence` says why
/// there is no `link`.
fn describe(link: Option<&Link>, absence: &str, preview: &Preview) -> String {
    let Preview { schedule, facts, speed_assumed } = preview;
    let pace = match schedule.rate {
        Some(rate) if schedule.settings.shaped => human::rate(rate),
        _ => "unshaped".into(),
    };
    let kind = if facts.ethernet { "Ethernet" } else { "plain IP" };
    let speed = facts.speed.map(|speed| format!(" at {}", human::rate(Rate(speed))));
    let shape = format!("{kind}{} with an MTU of {}", speed.unwrap_or_default(), facts.mtu);
    match link {
        None => format!("{pace}; {absence} assuming {shape}"),
        Some(_) if *speed_assumed => format!("{pace}; it has no carrier, so assuming {shape}"),
        Some(_) => format!("{pace}, on {shape}"),
    }
}

/// For an absent interface this is no error, as the file may be meant for another machine.
fn trouble_here(policy: &Policy) -> Option<String> {
    match backend_here(policy) {
        Err(mistake) => Some(mistake.message),
        Ok(Backend::RELAY) if policy.shaped_rate().is_none() => {
            Some("on this kernel it would get the relay back end, which needs a rate".into())
        }
        Ok(_) => None,
    }
}
