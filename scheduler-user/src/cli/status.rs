//! `fsb status`.

use crate::attachment::{AutorateStatus, ClassStatus, Status, Usage};
use crate::config::FlowModeName;
use crate::human::{self, or_dash};
use crate::terminal;
use anyhow::Result;
use scheduler_common::Rate;
use scheduler_common::counters::DropReason;
use std::time::Duration;

/// How long `--hosts` measures for.
const WATCH: Duration = Duration::from_secs(1);
const MOST_ROWS: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// Only this interface
    #[arg(value_name = "IFACE")]
    interface: Option<String>,

    /// Watch for a second, and list the hosts and flows that fill the link
    #[arg(long)]
    hosts: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let found = Status::of_interface(args.interface.as_deref());
    if args.json && found.is_err() {
        // Some tools take no output for a yes, and a script that waits with them would go on too early.
        terminal::answer_json(&serde_json::json!({ "interfaces": [] }))?;
    }
    let mut all = found?;
    if args.hosts {
        Usage::measure(&mut all, WATCH);
    }
    if args.json {
        return terminal::answer_json(&serde_json::json!({ "interfaces": all }));
    }
    let text = if all.is_empty() {
        "fsb is not attached to any interface of this network namespace".into()
    } else {
        let describe = |status| {
            describe(status) + &if args.hosts { describe_usage(status) } else { String::new() }
        };
        all.iter().map(describe).collect::<Vec<_>>().join("\n\n")
    };
    terminal::answer(&text)
}

fn describe_usage(status: &Status) -> String {
    let Some(usage) = &status.usage else {
        return match status.flows.parse() {
            Ok(FlowModeName::Fair) => {
                "\n  this attachment keeps no hosts; attach again to get them"
            }
            _ => "\n  only `flows: fair` tells hosts and flows apart",
        }
        .into();
    };
    if usage.hosts.is_empty() {
        return "\n  no host is sending".into();
    }
    let hosts = usage.hosts.iter().map(|host| {
        let counts = [host.backlog_packets.to_string(), host.flows.to_string()];
        [host.name(), human::rate(host.rate)].into_iter().chain(counts).collect()
    });
    let flows = usage.flows.iter().map(|flow| {
        vec![
            flow.name(),
            human::rate(flow.rate),
            flow.backlog_packets.to_string(),
            or_dash(flow.host.map(|host| host.to_string())),
            human::printable(&flow.class),
        ]
    });
    busiest(&["host", "rate", "backlog", "flows"], hosts)
        + &busiest(&["flow", "rate", "backlog", "host", "class"], flows)
}

fn busiest(header: &[&str], rows: impl ExactSizeIterator<Item = Vec<String>>) -> String {
    let rest = match rows.len().saturating_sub(MOST_ROWS) {
        0 => String::new(),
        more => format!("\n  and {more} more, which --json lists"),
    };
    format!("\n\n{}{rest}", human::table(header, rows.take(MOST_ROWS)))
}

fn describe(status: &Status) -> String {
    let rate =
        status.rate_bits_per_second.map_or("unshaped".into(), |bits| human::rate(Rate(bits)));
    let mut lines = vec![format!(
        "{} {}: {rate}, {}, m = {}, flows {}, {} back end",
        human::printable(&status.device),
        status.direction,
        status.discipline,
        status.m,
        status.flows,
        status.backend
    )];
    lines.extend(
        status.pod.iter().map(|pod| format!("  for {}", human::printable(&pod.to_string()))),
    );
    lines.extend(
        status.state.problem().map(|problem| format!("  {problem}; attach again to mend it")),
    );

    let draining = status.removed_classes.iter().filter(|class| class.counters.backlog() != 0);
    let header = [
        "class",
        "threshold",
        "bound",
        "p99 delay",
        "max delay",
        "backlog",
        "sent",
        "overflows",
        "drops",
        "late",
    ];
    lines.push(human::table(&header, status.classes.iter().chain(draining).map(row)));

    let dropped =
        |reason| status.classes.iter().map(|class| class.counters.drops[reason as usize]).sum();
    lines.extend(tally("drops", DropReason::ALL.map(|reason| (dropped(reason), reason.name()))));
    lines.extend(tally(
        "packets",
        [
            (status.classes.iter().map(|class| class.counters.marked).sum(), "given an ECN mark"),
            (
                status.classes.iter().map(|class| class.counters.l4s_marked).sum(),
                "given an L4S mark",
            ),
            (status.counters.unparsed, "not parsed"),
            (status.counters.oversize, "larger than the bounds allow for"),
            (status.counters.bypassed, "let past a broken redirect"),
            (status.counters.lost, "lost on the way to the relay"),
        ],
    ));
    lines.extend(status.exemptions().map(|text| format!("  {text}")));
    lines.extend(
        status.warnings.iter().map(|text| format!("  warning: {}", human::printable(text))),
    );
    lines.extend(status.autorate.iter().flat_map(describe_autorate));
    lines.join("\n")
}

fn describe_autorate(autorate: &AutorateStatus) -> Vec<String> {
    let sentences = [autorate.summary()].into_iter().chain(autorate.verdict());
    let mut lines: Vec<_> = sentences.map(|text| format!("  {text}")).collect();
    let rows = autorate.reflectors.iter().map(|reflector| {
        vec![
            reflector.address.to_string(),
            reflector.health.name().into(),
            if reflector.timestamps { "each way" } else { "round trip" }.into(),
            AutorateStatus::round_trip_of(reflector),
            reflector.probes.to_string(),
            reflector.answers.to_string(),
        ]
    });
    let header = ["reflector", "health", "measures", "round trip", "probes", "answers"];
    lines.extend((rows.len() != 0).then(|| human::table(&header, rows)));
    lines
}

fn row(class: &ClassStatus) -> Vec<String> {
    let name = human::printable(&class.name);
    let threshold = class.threshold.map_or("removed".into(), |threshold| threshold.to_string());
    let delays = [class.delay_bound, class.p99_delay, class.max_delay]
        .map(|delay| or_dash(delay.map(human::duration)));
    let counts = [
        class.counters.backlog(),
        class.counters.sent(),
        class.counters.overflows,
        class.counters.dropped(),
        class.counters.late,
    ];
    [name, threshold]
        .into_iter()
        .chain(delays)
        .chain(counts.map(|count| count.to_string()))
        .collect()
}

/// A line with the counts that are not zero, if any.
fn tally(title: &str, counts: impl IntoIterator<Item = (u64, &'static str)>) -> Option<String> {
    let parts: Vec<_> = counts
        .into_iter()
        .filter(|&(count, _)| count != 0)
        .map(|(count, what)| format!("{count} {what}"))
        .collect();
    (!parts.is_empty()).then(|| format!("  {title}: {}", parts.join(", ")))
}
