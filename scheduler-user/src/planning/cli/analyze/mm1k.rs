//! `fsb analyze mm1k`.

use crate::config::{BufferRuleName, DisciplineName, List, Threshold};
use crate::human;
use crate::planning::cli::{Report, figure, rising};
use crate::planning::models::finite::{FiniteQueue, Scheme};
use crate::planning::traffic::{Load, number_in};
use anyhow::{Context, Result};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// The two thresholds in packets, counting the one being sent
    #[arg(long, value_name = "K0,K1", default_value = "5,10")]
    thresholds: List<Threshold>,

    /// The sojourn, in mean packet times, after which a class-0 packet has expired
    #[arg(long, value_name = "TIME", default_value = "5")]
    #[arg(value_parser = |text: &str| number_in("a deadline in packet times", text, 1e-6..=1e6))]
    deadline: f64,
}

pub fn report(args: &Args, loads: &[Load]) -> Result<Report> {
    let pair = super::two(loads)?;
    let thresholds = rising(&args.thresholds, 2)?;
    let queue = FiniteQueue {
        loads: pair,
        thresholds: [thresholds[0] as usize, thresholds[1] as usize],
        deadline: args.deadline,
    };
    let schemes = queue.schemes().context(
        "these thresholds make the Markov chain too large to solve; \
         lower them, or use `fsb simulate --preemptive`",
    )?;
    let names = |scheme: &Scheme| {
        (DisciplineName::from(scheme.discipline), BufferRuleName::from(scheme.buffers))
    };
    let rows = schemes.iter().map(|scheme| {
        let (discipline, buffers) = names(scheme);
        let [high, low] = scheme.loss.map(figure);
        vec![format!("{discipline}, {buffers}"), high, low, figure(scheme.late)]
    });
    let fields = schemes.map(|scheme| {
        let (discipline, buffers) = names(&scheme);
        json!({
            "discipline": discipline,
            "buffers": buffers,
            "classes": [
                { "loss_probability": scheme.loss[0], "late_probability": scheme.late },
                { "loss_probability": scheme.loss[1] },
            ],
        })
    });
    let unstable = "the loads add up to 1 or more, which is unstable: \
                    no threshold ends the losses; lower the loads";
    Ok(Report {
        text: human::table(&["discipline, buffers", "loss 0", "loss 1", "late 0"], rows),
        json: json!({ "schemes": fields }),
        warnings: Load::saturate(loads).then(|| unstable.into()).into_iter().collect(),
    })
}
