//! Runs on made-up traffic: from flags to a list of runs, all checked before the first starts.

use super::{Args, results};
use crate::config::{DisciplineName, ExcessName};
use crate::planning::cli::{
    DEFAULT_JUMP_AFTER, DEFAULT_JUMP_PROBABILITY, Report, class_count, for_each_class, rising,
};
use crate::planning::simulate::continuous::{MAX_SIZE_RATIO, Service};
use crate::planning::simulate::{Measuring, Queueing, Setup, Span, Traffic};
use crate::planning::traffic::{Load, SizeLaw, Source};
use crate::planning::{plots, progress, usage};
use anyhow::Result;
use scheduler_chart::Chart;
use scheduler_common::MAX_THRESHOLD;
use scheduler_common::settings::{BufferRule, Discipline};

const DEFAULT_SLOTS: u64 = 10_000_000;
const DEFAULT_PACKETS: u64 = 2_000_000;

pub fn run(args: &Args) -> Result<(Report, Vec<Chart>)> {
    let variants = match &args.sweep {
        None => vec![(None, args.clone())],
        Some(sweep) => {
            let variant = |&value| Ok((Some(value), sweep.apply(args, value)?));
            sweep.values.iter().map(variant).collect::<Result<_>>()?
        }
    };
    let listed = args.scheduler.discipline.as_ref();
    let mut setups = Vec::new();
    for &discipline in listed.map_or(&[DisciplineName::Fsb][..], |list| &list.0) {
        for (swept, variant) in &variants {
            setups.push(setup(variant, discipline.into(), *swept)?);
        }
    }

    let steps = match args.slotted.slotted {
        true => args.slotted.slots.unwrap_or(DEFAULT_SLOTS),
        false => args.continuous.packets.unwrap_or(DEFAULT_PACKETS),
    };
    let measuring = Measuring {
        steps,
        seed: args.seed,
        deadline: args.deadline.unwrap_or(Span::Never),
        distribution: args.slotted.distribution.unwrap_or(0) as usize,
        progress: &progress::bar(steps * setups.len() as u64),
    };
    let runs: Vec<_> = setups.iter().map(|setup| setup.run(&measuring)).collect();
    let mut report = results::report(args, &runs);
    let needed = setups.iter().map(Setup::steps_needed).fold(0.0, f64::max);
    if needed > steps as f64 {
        let flag = if args.slotted.slotted { "--slots" } else { "--packets" };
        report.warnings.push(format!(
            "the run is short for this load, so its intervals may be too narrow; \
             give {flag} {needed:.0} or more"
        ));
    }
    let swept = args.sweep.as_ref().map(|it| (it.parameter.to_string(), it.values.len()));
    let swept = swept.map(|(name, values)| plots::Swept { name, values });
    Ok((report, plots::synthetic(&runs, swept.as_ref(), args.slotted.slotted)))
}

fn setup(args: &Args, discipline: Discipline, swept: Option<f64>) -> Result<Setup> {
    let loads = args.load.clone().map(|list| list.0).unwrap_or_default();
    let queueing = queueing(args, discipline, class_count("--load", &loads)?)?;
    let traffic = if args.slotted.slotted {
        let mut spans = queueing.expire.iter().chain([&queueing.jump_after]).chain(&args.deadline);
        if spans.any(|span| !span.is_whole_slots()) {
            return usage("with --slotted a time is a whole number of slots; write it like 3");
        }
        Traffic::Slotted(args.slotted.law.law(&loads)?)
    } else {
        continuous_traffic(args, discipline, &loads)?
    };
    if args.scheduler.thresholds.is_none() {
        Load::ensure_stable(&loads, ", or limit the queue with --thresholds")?;
    }
    Ok(Setup { swept, loads, queueing, traffic })
}

fn queueing(args: &Args, discipline: Discipline, classes: usize) -> Result<Queueing> {
    let flags = &args.scheduler;
    let buffers = flags.buffers.map(Into::into).unwrap_or_default();
    if (discipline, buffers) == (Discipline::Fifo, BufferRule::Separate) {
        return usage(
            "fifo has one buffer, so --buffers separate cannot apply; choose another rule",
        );
    }
    let thresholds = match &flags.thresholds {
        Some(list) => rising(list, classes)?.into_iter().map(|value| value as u16).collect(),
        None if flags.buffers.is_some() => {
            return usage("--buffers decides who has room under the thresholds; give --thresholds");
        }
        None => (0..classes as u16).rev().map(|below| MAX_THRESHOLD - below).collect(),
    };
    let overflow = if args.continuous.saturated { Some(ExcessName::Drop) } else { flags.overflow };
    Ok(Queueing {
        discipline,
        buffers,
        thresholds,
        m: flags.m.map_or(1, |m| m.0),
        overflow: overflow.map(Into::into).unwrap_or_default(),
        jump_after: flags.jump_after.unwrap_or(Span::Packets(DEFAULT_JUMP_AFTER as f64)),
        jump_probability: flags.jump_probability.unwrap_or(DEFAULT_JUMP_PROBABILITY).0,
        expire: for_each_class("--expire", flags.expire.as_ref(), Span::Never, classes)?,
    })
}

fn continuous_traffic(args: &Args, discipline: Discipline, loads: &[Load]) -> Result<Traffic> {
    use Discipline::{Fifo, Fsb, FsbStrict, Hol};
    let flags = &args.continuous;
    let default_sizes = if flags.preemptive { SizeLaw::Exponential } else { SizeLaw::Fixed };
    let sources = flags.sources.sources(loads, default_sizes)?;
    let times = || sources.iter().map(|source| source.service_seconds);
    if times().any(|long| times().any(|short| long > MAX_SIZE_RATIO * short)) {
        return usage(format!(
            "keep the values of --mean-size within a factor of {MAX_SIZE_RATIO}"
        ));
    }
    let memoryless = |source: &Source| {
        source.sizes == SizeLaw::Exponential && source.service_seconds == sources[0].service_seconds
    };
    let service = if flags.preemptive {
        if !sources.iter().all(memoryless) {
            return usage(
                "--preemptive needs exponential sizes with one mean; leave out --sizes, and give one --mean-size",
            );
        } else if !matches!(discipline, Fsb | FsbStrict | Fifo | Hol) {
            return usage(
                "jumps need whole packets; use --preemptive with fifo, hol, fsb or fsb-strict",
            );
        }
        Service::Preemptive
    } else if flags.saturated {
        if loads.len() != 1 || !matches!(discipline, Fsb | FsbStrict) {
            return usage(
                "--saturated models one class over a full buffer; give one load, and fsb or fsb-strict",
            );
        }
        Service::Saturated
    } else {
        Service::Plain
    };
    Ok(Traffic::Continuous(sources, service))
}
