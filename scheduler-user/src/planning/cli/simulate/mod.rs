//! `fsb simulate`.

mod replay;
mod results;
mod sweep;
mod synthetic;

use super::{SlotFlags, SourceFlags, whole};
use crate::config::{
    BufferRuleName, DisciplineName, ExcessName, Factor, List, Probability, Threshold,
};
use crate::planning::plot_file;
use crate::planning::simulate::{MAX_DISTRIBUTION, Span};
use crate::planning::traffic::Load;
use anyhow::Result;
use serde_json::{Value, json};
use std::path::PathBuf;

/// The engine's clock has room for this many packets.
const MAX_STEPS: u64 = 100_000_000_000;

#[derive(Clone, clap::Args)]
pub struct Args {
    /// The share of the link that each class offers, highest class first
    #[arg(long, value_name = "R0,R1,...", allow_hyphen_values = true)]
    #[arg(required_unless_present_any = ["pcap", "config"], conflicts_with = "pcap")]
    load: Option<List<Load>>,

    /// Repeat the run over one parameter, like load=0.5:0.9:0.1 or m=1,2,4
    #[arg(long, value_name = "NAME=VALUES", conflicts_with = "pcap")]
    sweep: Option<sweep::Sweep>,

    /// Count the packets whose sojourn is longer than this
    #[arg(long, value_name = "TIME", conflicts_with = "pcap")]
    deadline: Option<Span>,

    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,

    /// Draw the results
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten, next_help_heading = "Scheduler")]
    scheduler: SchedulerFlags,

    #[command(flatten, next_help_heading = "Slotted time")]
    slotted: SlottedFlags,

    #[command(flatten, next_help_heading = "Continuous time")]
    continuous: ContinuousFlags,

    #[command(flatten, next_help_heading = "Replaying a capture")]
    replay: replay::Flags,
}

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
struct SchedulerFlags {
    /// One or more of fsb, fsb-strict, fifo, hol, pj, mbp, jos, jia1, jia2 [default: fsb]
    #[arg(long, value_name = "NAME,...")]
    discipline: Option<List<DisciplineName>>,

    /// The thresholds in packets [default for made-up traffic: as large as the queue allows]
    #[arg(long, value_name = "K0,K1,...")]
    thresholds: Option<List<Threshold>>,

    /// Class i needs m*i credits for a promotion [default: 1]
    #[arg(long, value_name = "N")]
    m: Option<Factor>,

    /// When a packet has room [default: nested]
    #[arg(long, value_name = "RULE", ignore_case = true)]
    buffers: Option<BufferRuleName>,

    /// What becomes of a packet whose nested buffer is full [default: demote]
    #[arg(long, value_name = "ACTION", ignore_case = true, conflicts_with = "pcap")]
    overflow: Option<ExcessName>,

    /// For pj: how long a packet waits before it jumps [default: 3 slots or packet times, or 20ms for a capture]
    #[arg(long, value_name = "TIME")]
    jump_after: Option<Span>,

    /// For mbp: the chance that a buffer jumps after a departure [default: 0.25]
    #[arg(long, value_name = "BETA")]
    jump_probability: Option<Probability>,

    /// Drop packets that have waited longer, for all classes or for each [default: never]
    #[arg(long, value_name = "TIME,...", conflicts_with = "pcap")]
    expire: Option<List<Span>>,
}

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
#[command(mut_arg("arrivals", |arg| arg.requires("slotted").conflicts_with("pcap")))]
#[command(mut_arg("inputs", |arg| arg.requires("slotted").conflicts_with("pcap")))]
struct SlottedFlags {
    /// Run in slots of one packet each; times are then in slots
    #[arg(long, conflicts_with_all = ["pcap", "rate", "mean_size", "sizes", "burstiness"])]
    slotted: bool,

    /// How long to run [default: 1e7]
    #[arg(long, value_name = "N", value_parser = whole(1..=MAX_STEPS))]
    #[arg(requires = "slotted", conflicts_with_all = ["pcap", "packets"])]
    slots: Option<u64>,

    #[command(flatten)]
    law: SlotFlags,

    /// Give the chance of each delay up to this many slots
    #[arg(long, value_name = "SLOTS", value_parser = whole(1..=MAX_DISTRIBUTION as u64))]
    #[arg(requires = "slotted", conflicts_with = "pcap")]
    distribution: Option<u64>,
}

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
struct ContinuousFlags {
    /// How long to run [default: 2e6]
    #[arg(long, value_name = "N", value_parser = whole(1..=MAX_STEPS))]
    #[arg(conflicts_with_all = ["slotted", "pcap"])]
    packets: Option<u64>,

    #[command(flatten)]
    sources: SourceFlags,

    /// Let a higher packet interrupt a lower one; sizes are then exponential
    #[arg(long, conflicts_with_all = ["slotted", "pcap"])]
    preemptive: bool,

    /// Put a buffer that never empties under the one class, as the overflow formula does
    #[arg(long, requires = "thresholds")]
    #[arg(conflicts_with_all = ["slotted", "pcap", "preemptive", "buffers", "overflow", "expire"])]
    saturated: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(path) = &args.plot {
        plot_file::check(path, args.replay.inputs())?;
    }
    let (mut report, charts) = match &args.load {
        Some(_) => synthetic::run(args)?,
        None => replay::run(args)?,
    };
    report.warnings.extend(args.plot.as_deref().and_then(plot_file::warning));
    // A long run's figures should not be lost to a bad path, nor its plot to a closed pipe.
    let plotted = args.plot.as_ref().map_or(Ok(()), |path| scheduler_chart::save(&charts, path));
    let printed = report.print(args.json);
    plotted.and(printed)
}

/// One run stands at the top of the JSON, and several are listed under `runs`.
fn runs_json(mut runs: Vec<Value>, listed: bool) -> Value {
    if listed || runs.len() != 1 { json!({ "runs": runs }) } else { runs.remove(0) }
}
