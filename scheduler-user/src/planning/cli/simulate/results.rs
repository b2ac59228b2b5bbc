//! The tables and JSON of runs on made-up traffic.

use super::{Args, runs_json};
use crate::human;
use crate::planning::cli::{Report, figure, time};
use crate::planning::simulate::{ClassResult, Estimate, Run};
use crate::planning::traffic::Load;
use serde_json::{Value, json};

pub fn report(args: &Args, runs: &[Run]) -> Report {
    let unit = if args.slotted.slotted { "Delays are in slots. " } else { "" };
    let mut text = format!("{}\n{unit}± gives 95% confidence intervals.", table(args, runs));
    if args.slotted.distribution.is_some() {
        runs.iter().for_each(|run| text += &distribution(args, run));
    }
    let objects = runs.iter().map(|run| run_json(args, run)).collect();
    Report { text, json: runs_json(objects, args.sweep.is_some()), warnings: Vec::new() }
}

fn label(args: &Args, run: &Run) -> String {
    match args.sweep.as_ref().zip(run.swept) {
        Some((sweep, value)) => format!("{} {}={value}", run.discipline, sweep.parameter),
        None => run.discipline.to_string(),
    }
}

fn with_margin(estimate: Option<Estimate>, write: fn(f64) -> String) -> String {
    human::or_dash(estimate.map(|it| format!("{} ± {}", write(it.value), write(it.margin))))
}

fn chance(estimate: Option<Estimate>) -> String {
    let cell = |Estimate { value, margin }| match value {
        0.0 => format!("< {margin:.1e}"),
        _ => format!("{} ± {margin:.1e}", figure(value)),
    };
    human::or_dash(estimate.map(cell))
}

fn table(args: &Args, runs: &[Run]) -> String {
    let slotted = args.slotted.slotted;
    let mean = if slotted { |slots: f64| format!("{slots:.3}") } else { time };
    let exact = if slotted { |slots: f64| slots.to_string() } else { time };
    let mut all = runs.iter().flat_map(|run| &run.classes);
    let limited = args.scheduler.thresholds.is_some() || all.any(|class| class.dropped > 0);
    let mut header = vec!["run", "class", "sent", "mean delay", "95th", "99th", "max"];
    header.extend(limited.then_some(["overflow", "loss"]).into_iter().flatten());
    header.extend(args.deadline.map(|_| "late"));

    let row = |run: &Run, index: usize, class: &ClassResult| {
        let mut row = vec![
            if index == 0 { label(args, run) } else { String::new() },
            index.to_string(),
            class.sent.to_string(),
            with_margin(class.mean_delay, mean),
        ];
        let delays = [class.p95_delay, class.p99_delay, class.max_delay];
        row.extend(delays.map(|delay| human::or_dash(delay.map(exact))));
        row.extend(limited.then(|| [class.overflow, class.loss].map(chance)).into_iter().flatten());
        row.extend(args.deadline.map(|_| chance(class.past_deadline)));
        row
    };
    let rows = runs.iter().flat_map(|run| {
        run.classes.iter().enumerate().map(move |(index, class)| row(run, index, class))
    });
    human::table(&header, rows)
}

fn distribution(args: &Args, run: &Run) -> String {
    let names: Vec<_> = (0..run.classes.len()).map(|class| format!("class {class}")).collect();
    let header: Vec<_> = std::iter::once("slots").chain(names.iter().map(String::as_str)).collect();
    let row = |index: usize| {
        let cells = run.classes.iter().map(|class| chance(class.distribution.get(index).copied()));
        std::iter::once((index + 1).to_string()).chain(cells).collect()
    };
    let rows = (0..args.slotted.distribution.unwrap_or(0) as usize).map(row);
    format!(
        "\n\nThe chance of each delay under {}\n{}",
        label(args, run),
        human::table(&header, rows)
    )
}

fn run_json(args: &Args, run: &Run) -> Value {
    let mut fields = json!({ "discipline": run.discipline, "seed": args.seed });
    if let Some((sweep, value)) = args.sweep.as_ref().zip(run.swept) {
        fields["sweep"] = json!({ "parameter": sweep.parameter.to_string(), "value": value });
    }
    let classes = run.classes.iter().zip(&run.loads);
    fields["classes"] = classes.map(|(class, load)| class_json(args, class, *load)).collect();
    fields
}

fn class_json(args: &Args, class: &ClassResult, load: Load) -> Value {
    let mut fields = json!({
        "load": load.0,
        "arrived_packets": class.arrived,
        "sent_packets": class.sent,
        "dropped_packets": class.dropped,
        "overflows": class.overflows,
    });
    let slotted = args.slotted.slotted;
    let unit = if slotted { "" } else { "_seconds" };
    let mut estimate = |name: &str, unit: &str, estimate: Option<Estimate>| {
        fields[format!("{name}{unit}")] = estimate.map(|it| it.value).into();
        fields[format!("{name}_margin{unit}")] = estimate.map(|it| it.margin).into();
    };
    estimate("mean_delay", unit, class.mean_delay);
    if slotted {
        estimate("delay_variance", "", class.delay_variance);
        estimate("mean_buffer_packets", "", class.mean_buffer_packets);
    } else {
        estimate("mean_sojourn", unit, class.mean_sojourn);
        estimate("mean_packets", "", class.mean_packets);
    }
    estimate("overflow_probability", "", class.overflow);
    estimate("loss_probability", "", class.loss);
    if args.deadline.is_some() {
        estimate("late_probability", "", class.past_deadline);
    }
    for (name, delay) in
        [("p95", class.p95_delay), ("p99", class.p99_delay), ("max", class.max_delay)]
    {
        fields[format!("{name}_delay{unit}")] = delay.into();
    }
    if args.slotted.distribution.is_some() {
        let chances = class.distribution.iter();
        fields["delay_distribution"] = chances.clone().map(|it| it.value).collect();
        fields["delay_distribution_margin"] = chances.map(|it| it.margin).collect();
    }
    fields
}
