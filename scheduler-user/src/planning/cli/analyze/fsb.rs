//! `fsb analyze fsb`.

use crate::config::{Factor, List, Threshold};
use crate::human;
use crate::planning::cli::{Report, figure, rising};
use crate::planning::models::caveats::diffusion_warnings;
use crate::planning::models::nominal;
use crate::planning::models::overflow::{NestedQueue, Variability};
use crate::planning::traffic::{Burstiness, Load, SizeLaw};
use anyhow::Result;
use scheduler_common::{Class, Settings, bound};
use serde_json::{Value, json};

/// As in the paper's experiments.
const DEFAULT_SPACING: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// The thresholds in packets, counting the one being sent [default: 10,20,30,...]
    #[arg(long, value_name = "K0,K1,...")]
    thresholds: Option<List<Threshold>>,

    /// Class i needs m*i credits for a promotion
    #[arg(long, value_name = "N", default_value = "1")]
    m: Factor,

    /// How sizes vary: fixed, exponential, truncated, or a squared coefficient of variation
    #[arg(long, value_name = "LAW", default_value = "fixed")]
    sizes: SizeLaw,

    /// The squared coefficient of variation of the gaps between arrivals
    #[arg(long, value_name = "SCV", default_value = "1")]
    burstiness: Burstiness,

    /// Put one more buffer, which never empties, under the last class
    #[arg(long)]
    saturated: bool,
}

pub fn report(args: &Args, loads: &[Load]) -> Result<Report> {
    let (classes, m) = (loads.len(), args.m.0);
    let thresholds = match &args.thresholds {
        Some(list) => rising(list, classes)?,
        None => (1..=classes as u32).map(|count| count * DEFAULT_SPACING).collect(),
    };
    let mut queues = NestedQueue::all(loads, &thresholds, m, args.sizes);
    queues.iter_mut().for_each(|queue| queue.burstiness = args.burstiness);
    if args.saturated {
        queues[classes - 1].price_below = Some(m * classes as u32);
    }
    let exact: Vec<_> = queues.iter().map(NestedQueue::exact).collect();
    let nominal = nominal::delays(&thresholds, m);
    let settings = Settings::new(&thresholds.iter().map(|&k| k as u16).collect::<Vec<_>>(), m);

    let (mut rows, mut fields) = (Vec::new(), Vec::new());
    for (class, queue) in queues.iter().enumerate() {
        let overflow = queue.diffusion(Variability::LongRun);
        let throughput = loads[class].0 * (1.0 - overflow);
        let bound = bound::departures(&settings, Class::new(class)).map(|count| count + 1);
        rows.push(vec![
            class.to_string(),
            queue.capacity.to_string(),
            figure(queue.effective_load()),
            figure(overflow),
            human::or_dash(exact[class].map(figure)),
            figure(throughput),
            human::or_dash(bound.map(|bound| bound.to_string())),
            nominal[class].to_string(),
        ]);
        fields.push(json!({
            "threshold": queue.capacity,
            "effective_load": queue.effective_load(),
            "effective_gap": queue.gap_ratio(),
            "overflow_probability": overflow,
            "exact_overflow_probability": exact[class],
            "throughput": throughput,
            "delay_bound": bound,
            "nominal_delay": nominal[class],
            "diffusion": {
                "long_run": variant(queue, Variability::LongRun),
                "single_gap": variant(queue, Variability::SingleGap),
                "paper": variant(queue, Variability::Paper),
            },
        }));
    }
    let header = [
        "class",
        "threshold",
        "effective load",
        "overflow: diffusion",
        "exact",
        "throughput",
        "bound",
        "nominal",
    ];
    Ok(Report {
        text: format!(
            "m = {m}; loads are shares of the link, delays are in largest-packet times\n{}",
            human::table(&header, rows)
        ),
        json: json!({ "m": m, "classes": fields }),
        warnings: diffusion_warnings(&queues, &exact),
    })
}

fn variant(queue: &NestedQueue, variability: Variability) -> Value {
    json!({
        "arrival_scv": queue.arrival_scv(variability),
        "overflow_probability": queue.diffusion(variability),
    })
}
