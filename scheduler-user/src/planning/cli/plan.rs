//! `fsb plan`.

use super::{Report, class_count, figure};
use crate::config::{Delay, Factor, LinkOverhead, List, Size, parse_rate};
use crate::human;
use crate::planning::models::caveats::diffusion_warnings;
use crate::planning::models::overflow::Variability;
use crate::planning::plan::{Formula, Plan, Request, file};
use crate::planning::traffic::{Load, SizeLaw};
use crate::planning::usage;
use anyhow::Result;
use scheduler_common::Rate;
use scheduler_common::layout::Direction;
use serde_json::json;
use std::path::PathBuf;

/// What the classes are taken to offer together, in equal parts, when m is chosen without loads.
const ASSUMED_LOAD: f64 = 0.9;

#[derive(clap::Args)]
pub struct Args {
    /// The link's rate, like 20mbit
    #[arg(long, value_parser = parse_rate)]
    rate: Rate,

    /// Each class's delay target, highest class first, like 5ms,20ms,100ms
    #[arg(long, value_name = "D0,D1,...")]
    delays: List<Delay>,

    /// Class i needs m*i credits for a promotion [default: the m that overflows least]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    m: Option<Factor>,

    /// The largest packet, link header included
    #[arg(long, value_name = "SIZE", default_value = "1514B", value_parser = packet_size)]
    max_packet: Size,

    /// Link overhead in CAKE's keywords, like docsis
    #[arg(long, value_name = "KEYWORDS")]
    link: Option<LinkOverhead>,

    /// The share of the link that each class offers, for the overflow probabilities
    #[arg(long, value_name = "R0,R1,...", allow_hyphen_values = true)]
    load: Option<List<Load>>,

    /// How sizes vary: fixed, exponential, truncated, or a squared coefficient of variation
    #[arg(long, value_name = "LAW", default_value = "fixed")]
    sizes: SizeLaw,

    /// How delays become thresholds
    #[arg(long, value_name = "NAME", default_value = "proven", ignore_case = true)]
    formula: Formula,

    /// Write the plan to a new configuration file, for `fsb attach --config`
    #[arg(long, value_name = "FILE", requires = "device")]
    write: Option<PathBuf>,

    /// The interface that the file is for
    #[arg(long, value_name = "IFACE", requires = "write")]
    device: Option<String>,

    /// Write the file for incoming traffic
    #[arg(long, requires = "write")]
    ingress: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn packet_size(text: &str) -> Result<Size, String> {
    let size: Size = text.parse()?;
    let fits = (8 * 64..=8 * 128 * 1024).contains(&size.bits);
    fits.then_some(size).ok_or_else(|| "give a size from 64B to 128KiB".into())
}

pub fn run(args: &Args) -> Result<()> {
    let classes = class_count("--delays", &args.delays.0)?;
    let assumed = vec![Load(ASSUMED_LOAD / classes as f64); classes];
    let loads = args.load.as_ref().map_or(&assumed, |list| &list.0);
    if loads.len() != classes {
        let count = loads.len();
        return usage(format!("--load has {count} values for {classes} delays; give one for each"));
    }
    let request = Request {
        rate: args.rate,
        link: args.link.as_ref(),
        max_packet: args.max_packet,
        delays: &args.delays.0,
        formula: args.formula,
        loads,
        sizes: args.sizes,
    };
    let plan = args.m.map_or_else(|| request.best(), |m| request.plan(m.0))?;
    let mut report = report(args, &plan);
    if let (Some(path), Some(device)) = (&args.write, &args.device) {
        let direction = if args.ingress { Direction::INGRESS } else { Direction::EGRESS };
        file::write(path, &file::text(&request, &plan, device, direction))?;
        report.text += &format!("\nWrote {}.", human::printable(&path.to_string_lossy()));
    }
    report.print(args.json)
}

fn report(args: &Args, plan: &Plan) -> Report {
    let mut header = vec!["class", "target", "threshold", "bound", "nominal"];
    let (mut rows, mut classes, mut exact) = (Vec::new(), Vec::new(), Vec::new());
    for (index, class) in plan.classes.iter().enumerate() {
        let mut row = vec![
            format!("{index} {}", class.name),
            human::duration(class.target),
            class.queue.capacity.to_string(),
            human::or_dash(class.bound.map(human::duration)),
            human::duration(class.nominal),
        ];
        let mut fields = json!({
            "name": class.name,
            "delay_target_seconds": human::seconds(class.target),
            "threshold": class.queue.capacity,
            "delay_bound_seconds": class.bound.map(human::seconds),
            "nominal_delay_seconds": human::seconds(class.nominal),
        });
        if args.load.is_some() {
            let estimate = class.queue.diffusion(Variability::LongRun);
            exact.push(class.queue.exact());
            row.extend([figure(estimate), human::or_dash(exact[index].map(figure))]);
            fields["overflow_probability"] = estimate.into();
            fields["exact_overflow_probability"] = exact[index].into();
        }
        rows.push(row);
        classes.push(fields);
    }

    let mut warnings = Vec::new();
    if args.formula == Formula::Paper {
        warnings.push(
            "the paper's thresholds guarantee nothing: a packet can wait well past its nominal \
             delay, up to the bound; use --formula proven to meet the targets"
                .into(),
        );
    }
    if args.load.is_some() {
        header.extend(["overflow: diffusion", "exact"]);
        let queues: Vec<_> = plan.classes.iter().map(|class| class.queue).collect();
        warnings.extend(diffusion_warnings(&queues, &exact));
    }
    let choice = match (args.m, &args.load) {
        (Some(_), _) => String::new(),
        (None, Some(_)) => ", which overflows least".into(),
        (None, None) => format!(", which overflows least if equal loads add up to {ASSUMED_LOAD}"),
    };
    Report {
        text: format!(
            "{}, packets up to {}, m = {}{choice}\n{}",
            human::rate(args.rate),
            args.max_packet,
            plan.m,
            human::table(&header, rows)
        ),
        json: json!({
            "rate_bits_per_second": args.rate.0,
            "m": plan.m,
            "formula": args.formula,
            "classes": classes,
        }),
        warnings,
    }
}
