//! `fsb simulate --pcap`.

mod policies;
mod results;
mod survey;

use super::{Args, plot, progress_bar, runs_json};
use crate::capture::{self, Heading, Segments};
use crate::cli::planning::{Report, whole};
use crate::schedule::LinkFacts;
use crate::simulate::replay::Replay;
use anyhow::{Context, Result, anyhow};
use policies::Policies;
use scheduler_chart::Chart;
use scheduler_common::classify::LinkLayer;
use std::fs::File;
use std::path::PathBuf;
use survey::Survey;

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
    let policies = Policies::read(args)?;
    let start = |link_layer| {
        let ethernet = link_layer == LinkLayer::Ethernet;
        let link = LinkFacts { mtu: flags.mtu as u32, ethernet, ..LinkFacts::default() };
        policies.replays(&link, args.seed)
    };

    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let progress = progress_bar(file.metadata()?.len());
    let (mut survey, mut replays) = (Survey::new(flags), None);
    let ending = capture::read(progress.wrap_read(file), |packet| {
        let Some(time) = survey.admit(packet) else { return Ok(()) };
        // The bounds depend on the link's header, which only the capture can tell.
        let started = replays.get_or_insert_with(|| start(packet.link_layer));
        let segments = Segments::of(packet, flags.mtu as u32);
        survey.super_packets += u64::from(segments.is_some());
        let started = started.as_mut().map_err(|_| anyhow!("the settings cannot work"))?;
        started.iter_mut().for_each(|replay| replay.offer(packet, segments, time));
        Ok(())
    });
    let replays: Vec<Replay> = replays.unwrap_or_else(|| start(LinkLayer::Ethernet))?;
    let ending = ending.with_context(|| format!("cannot replay {}", path.display()))?;

    let mut warnings = survey.warnings(ending);
    let (mut tables, mut objects, mut charts) = (Vec::new(), Vec::new(), Vec::new());
    for replay in replays {
        let outcome = replay.finish();
        tables.push(results::table(&outcome));
        objects.push(results::json(&outcome));
        let schedule = &outcome.schedule;
        let discipline = schedule.settings.discipline.into();
        charts.push(plot::replay(discipline, &schedule.names, &outcome.counters.accounts));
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
