//! The table and JSON of one replay.

use crate::config::DisciplineName;
use crate::human;
use crate::planning::cli::time;
use crate::planning::replay::Outcome;
use scheduler_common::counters::{ClassCounters, DropReason};
use scheduler_common::{Class, Nanos};
use serde_json::{Map, Value, json};

struct ClassView<'a> {
    name: &'a str,
    threshold: u16,
    bound: Option<Nanos>,
    counters: &'a ClassCounters,
    mean_seconds: Option<f64>,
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
            max: sent.map(|_| counters.max_delay),
        }
    })
}

pub fn table(outcome: &Outcome) -> String {
    let row = |class: ClassView| {
        let it = class.counters;
        let mut row = vec![human::printable(class.name)];
        row.extend(
            [it.arrived, it.sent(), it.dropped(), it.overflows, it.late].map(|n| n.to_string()),
        );
        row.push(human::or_dash(class.mean_seconds.map(time)));
        let delays = [it.delay_quantile(990), class.max, class.bound];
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

pub fn json(outcome: &Outcome) -> Value {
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
            "overflows": counters.overflows,
            "push_outs": counters.push_outs,
            "promotions": counters.promotions,
            "mean_delay_seconds": class.mean_seconds,
            "p95_delay_seconds": counters.delay_quantile(950).map(human::seconds),
            "p99_delay_seconds": counters.delay_quantile(990).map(human::seconds),
            "max_delay_seconds": class.max.map(human::seconds),
        })
    };
    json!({
        "discipline": DisciplineName::from(outcome.schedule.settings.discipline),
        "rate_bits_per_second": outcome.schedule.rate.map(|rate| rate.0),
        "classes": classes(outcome).map(class).collect::<Vec<_>>(),
    })
}

pub fn warnings(outcome: &Outcome) -> Vec<String> {
    let mut warnings = outcome.schedule.warnings.clone();
    let (unparsed, oversize) = (outcome.counters.unparsed, outcome.counters.oversize);
    if unparsed > 0 {
        warnings.push(format!(
            "{unparsed} packets are not IP, or are cut too short to classify; \
             a snap length of 128 is enough"
        ));
    }
    if oversize > 0 {
        warnings.push(format!(
            "{oversize} packets are larger than the bounds allow for; give the link's --mtu"
        ));
    }
    warnings
}
