//! `fsb simulate --pcap`.

mod results;

use super::{Args, progress_bar, runs_json};
use crate::config::{Delay, LinkRate, Policy};
use crate::planning::capture::Heading;
use crate::planning::cli::{Report, whole};
use crate::planning::replay::{Choice, Policies, Replayed, Request, Survey};
use crate::planning::simulate::Span;
use crate::planning::{plots, usage};
use anyhow::{Context, Result};
use scheduler_chart::Chart;
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// The capture, in pcap or pcapng
    #[arg(long, value_name = "FILE", conflicts_with_all = ["mean_size", "sizes", "burstiness"])]
    pcap: Option<PathBuf>,

    /// The configuration to replay it through; --rate and the scheduler's flags override it
    #[arg(long, value_name = "FILE", requires = "pcap", conflicts_with = "load")]
    config: Option<PathBuf>,

    /// Which of the configuration's interfaces, if it lists several
    #[arg(long, value_name = "IFACE", requires = "config", conflicts_with = "load")]
    device: Option<String>,

    /// Use the settings for incoming traffic
    #[arg(long, conflicts_with = "load")]
    ingress: bool,

    /// The interface's MTU; larger TCP and UDP packets are taken for super-packets
    #[arg(long, value_name = "BYTES", default_value = "1500", conflicts_with = "load")]
    #[arg(value_parser = whole(68..=65_536))]
    mtu: u64,

    /// Leave out packets that the capture records as going the other way
    #[arg(long, value_name = "WAY", ignore_case = true, conflicts_with = "load")]
    capture_direction: Option<Heading>,

    /// Replay only this one of the capture's interfaces
    #[arg(long, value_name = "NUMBER", conflicts_with = "load")]
    capture_interface: Option<u32>,
}

pub fn run(args: &Args) -> Result<(Report, Vec<Chart>)> {
    let flags = &args.replay;
    let path = flags.pcap.as_ref().context("give a capture with --pcap")?;
    let policies = Policies::read(&Choice {
        config: flags.config.as_deref(),
        device: flags.device.as_deref(),
        ingress: flags.ingress,
        change: change(args)?,
        disciplines: args.scheduler.discipline.as_ref().map(|list| &list.0[..]),
    })?;
    let survey = Survey::new(flags.capture_direction, flags.capture_interface);
    let request = Request { path, policies: &policies, mtu: flags.mtu as u32, seed: args.seed };
    let Replayed { survey, ending, outcomes } = request.run(survey, &progress_bar(0))?;

    let mut warnings = survey.warnings(ending);
    let (mut tables, mut objects, mut charts) = (Vec::new(), Vec::new(), Vec::new());
    for outcome in outcomes {
        tables.push(results::table(&outcome));
        objects.push(results::json(&outcome));
        let schedule = &outcome.schedule;
        let discipline = schedule.settings.discipline.into();
        charts.push(plots::replay(discipline, &schedule.names, &outcome.counters.accounts));
        for warning in results::warnings(&outcome) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
    }
    let mut json = runs_json(objects, false);
    json["capture"] = survey.json(ending);
    let text = format!("{}\n\n{}", survey.summary(), tables.join("\n\n"));
    Ok((Report { text, json, warnings }, charts))
}

fn change(args: &Args) -> Result<Policy> {
    let flags = &args.scheduler;
    let jump_after = match flags.jump_after {
        None => None,
        Some(Span::Time(time)) => Some(Delay(time)),
        Some(_) => return usage("with a capture --jump-after needs a unit; write it like 20ms"),
    };
    Ok(Policy {
        rate: args.continuous.sources.rate.map(|rate| LinkRate(Some(rate))),
        thresholds: flags.thresholds.clone(),
        m: flags.m,
        buffers: flags.buffers,
        jump_after,
        jump_probability: flags.jump_probability,
        ..Policy::default()
    })
}
