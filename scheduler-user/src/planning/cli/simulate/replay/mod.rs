//! `fsb simulate --pcap`.

mod results;
mod settings;

use super::Args;
use crate::config::{Delay, LinkRate, Policy};
use crate::planning::cli::{Report, whole};
use crate::planning::replay::{Choice, Directions, Local, Policies, Replay, Survey, Way};
use crate::planning::simulate::Span;
use crate::planning::{plots, usage};
use anyhow::{Context, Result};
use scheduler_chart::Chart;
use settings::SettingFlags;
use std::path::{Path, PathBuf};

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// The capture, in pcap or pcapng, compressed or not; - reads standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["mean_size", "sizes", "burstiness"])]
    pcap: Option<PathBuf>,

    /// The configuration to replay it through; flags override it
    #[arg(long, value_name = "FILE", requires = "pcap", conflicts_with = "load")]
    config: Option<PathBuf>,

    /// Which of the configuration's interfaces, if it lists several
    #[arg(long, value_name = "IFACE", requires = "config", conflicts_with = "load")]
    device: Option<String>,

    /// Use the settings for incoming traffic
    #[arg(long, conflicts_with = "load")]
    ingress: bool,

    /// The interface's MTU; larger TCP and UDP packets are taken for GSO packets
    #[arg(long, value_name = "BYTES", default_value = "1500", conflicts_with = "load")]
    #[arg(value_parser = whole(68..=65_536))]
    mtu: u64,

    /// Which of the capture's directions to replay [default: that of the settings, if it has both]
    #[arg(long, value_name = "WAY", ignore_case = true, conflicts_with = "load")]
    capture_direction: Option<Way>,

    /// Your own side's addresses, networks or MAC addresses [default: guessed from the capture]
    #[arg(long, value_name = "ADDRESS,...", conflicts_with = "load", value_delimiter = ',')]
    capture_local: Vec<Local>,

    /// Replay only this one of the capture's interfaces
    #[arg(long, value_name = "NUMBER", conflicts_with = "load")]
    capture_interface: Option<u32>,

    #[command(flatten)]
    settings: SettingFlags,
}

impl Flags {
    pub fn inputs(&self) -> impl Iterator<Item = &Path> {
        self.pcap.iter().chain(&self.config).map(PathBuf::as_path)
    }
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
    let directions =
        Directions::new(flags.capture_direction, &flags.capture_local, policies.direction);
    let survey = Survey::new(directions, flags.capture_interface);
    let replayed = Replay::new(&policies, survey, flags.mtu as u32, args.seed)?.run(path)?;
    Ok((results::report(&replayed), plots::replay(&replayed.outcomes)))
}

/// All that the flags state, but for the list of disciplines.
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
        ..args.replay.settings.0.clone()
    })
}
