//! The tables and JSON of a replay.

use crate::config::DisciplineName;
use crate::human;
use crate::planning::capture::{Ending, Heading};
use crate::planning::cli::simulate::runs_json;
use crate::planning::cli::{Report, time};
use crate::planning::replay::wording::packets;
use crate::planning::replay::{Outcome, Replayed, Survey};
use scheduler_common::counters::{ClassCounters, DropReason};
use scheduler_common::{Class, Nanos};
use serde_json::{Map, Value, json};

pub fn report(Replayed { survey, ending, outcomes, warnings }: &Replayed) -> Report {
    let tables: Vec<_> = outcomes.iter().map(table).collect();
    let mut json = runs_json(outcomes.iter().map(json).collect(), false);
    json["capture"] = json!({
        "packets": survey.replayed,
        "skipped_packets": survey.skipped(),
        "gso_packets": survey.gso_packets,
        "duration_seconds": human::seconds(survey.duration()),
        "complete": *ending == Ending::Complete,
        "direction": survey.directions.used().map(|way| if way == Heading::In { "in" } else { "out" }),
        "local_addresses": survey.directions.local_addresses(),
    });
    let text = format!("{}\n\n{}", summary(survey), tables.join("\n\n"));
    Report { text, json, warnings: warnings.clone() }
}

fn summary(survey: &Survey) -> String {
    let mut text =
        format!("{} over {}", packets(survey.replayed), human::duration(survey.duration()));
    text.extend(survey.directions.description().map(|which| format!(": the {which}")));
    let gso_packets = if survey.gso_packets == 1 { "GSO packet" } else { "GSO packets" };
    for (count, what) in [(survey.gso_packets, gso_packets), (survey.skipped(), "left out")] {
        if count > 0 {
            text += &format!("; {count} {what}");
        }
    }
    text
}

struct ClassView<'a> {
    name: &'a str,
    threshold: u16,
    bound: Option<Nanos>,
    counters: &'a ClassCounters,
    mean_seconds: Option<f64>,
    p95: Option<Nanos>,
    p99: Option<Nanos>,
    max: Option<Nanos>,
}

fn classes(outcome: &Outcome) -> impl Iterator<Item = ClassView<'_>> {
    let settings = &outcome.schedule.settings;
    outcome.schedule.names.iter().enumerate().map(|(index, name)| {
        let class = Class::new(index);
        let counters = &outcome.counters[settings.classes[class].account];
        let sent = Some(counters.sent()).filter(|&sent| sent > 0);
        ClassView {
            name,
            threshold: settings.classes[class].threshold,
            bound: settings.delay_bound(class),
            counters,
            mean_seconds: sent.map(|sent| human::seconds(counters.total_delay) / sent as f64),
            p95: outcome.delay_quantile(index, 0.95),
            p99: outcome.delay_quantile(index, 0.99),
            max: sent.map(|_| counters.max_delay),
        }
    })
}

fn table(outcome: &Outcome) -> String {
    let row = |class: ClassView| {
        let it = class.counters;
        let mut row = vec![human::printable(class.name)];
        row.extend(
            [it.arrived, it.sent(), it.dropped(), it.overflows, it.late].map(|n| n.to_string()),
        );
        row.push(human::or_dash(class.mean_seconds.map(time)));
        let delays = [class.p99, class.max, class.bound];
        row.extend(delays.map(|delay| human::or_dash(delay.map(human::duration))));
        row
    };
    let header = [
        "class",
        "arrived",
        "sent",
        "dropped",
        "overflows",
        "late",
        "mean delay",
        "99th",
        "max",
        "bound",
    ];
    format!(
        "{} at {}\n{}",
        DisciplineName::from(outcome.schedule.settings.discipline),
        human::or_dash(outcome.schedule.rate.map(human::rate)),
        human::table(&header, classes(outcome).map(row))
    )
}

fn json(outcome: &Outcome) -> Value {
    let class = |class: ClassView| {
        let counters = class.counters;
        let count =
            |reason: DropReason| (reason.name().into(), counters.drops[reason as usize].into());
        json!({
            "name": class.name,
            "threshold": class.threshold,
            "delay_bound_seconds": class.bound.map(human::seconds),
            "arrived_packets": counters.arrived,
            "sent_packets": counters.sent(),
            "sent_bytes": counters.sent_bytes,
            "dropped_packets": counters.dropped(),
            "drops": Map::from_iter(DropReason::ALL.map(count)),
            "late_packets": counters.late,
            "marked_packets": counters.marked,
            "l4s_marked_packets": counters.l4s_marked,
            "overflows": counters.overflows,
            "push_outs": counters.push_outs,
            "promotions": counters.promotions,
            "mean_delay_seconds": class.mean_seconds,
            "p95_delay_seconds": class.p95.map(human::seconds),
            "p99_delay_seconds": class.p99.map(human::seconds),
            "max_delay_seconds": class.max.map(human::seconds),
        })
    };
    json!({
        "discipline": DisciplineName::from(outcome.schedule.settings.discipline),
        "rate_bits_per_second": outcome.schedule.rate.map(|rate| rate.0),
        "classes": classes(outcome).map(class).collect::<Vec<_>>(),
    })
}
