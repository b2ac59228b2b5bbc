//! `cargo xtask bench`.

mod rrul;
mod scenes;
mod simulator;

use crate::apt;
use crate::lab::{self, Backend, Platform};
use crate::vm::{self, Clock};
use anyhow::Result;
use clap::ValueEnum;
use std::path::Path;

const PLOT: &str = "delays.svg";

#[derive(clap::Args)]
pub struct Args {
    /// The benchmarks to run [default: all]
    benchmarks: Vec<Benchmark>,
    /// The guest's kernel
    #[arg(long, default_value = "7.3")]
    kernel: String,
    /// For `latency` and `autorate`: only the runs whose names hold all of these words. For
    /// `scenes`: only these scenes, rates (20mbit), round trips (5ms) and directions (in, out)
    #[arg(long, value_name = "WORD,...", value_delimiter = ',')]
    only: Vec<String>,
    #[command(flatten)]
    scenes: scenes::Flags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// How closely the shaper keeps its rate
    Rate,
    /// Instructions a packet
    Cost,
    /// The same for TCP through a NAT router, with a shaper that waits
    RouterCost,
    /// An attachment's maps and programs
    Memory,
    /// Delay, goodput and fairness under load
    Latency,
    /// Everyday traffic through a home router, beside CAKE
    Scenes,
    /// Scenes drawn at random, beside CAKE
    Random,
    /// flent's RRUL test, beside CAKE
    Rrul,
    /// What the ACK filter gains on a lopsided link, beside CAKE's
    AckFilter,
    /// A link whose rate moves, beside CAKE
    Autorate,
    /// The CNI plugin beside the standard `bandwidth` one, with relays on this machine
    Cni,
    /// The relay's speed, in real time on this machine
    Relay,
    /// The engine's nanoseconds a packet on this machine
    Engine,
    /// The daemon's memory and processor time with up to 100 relays, on this machine
    Daemon,
    /// The same with up to 100 qdiscs
    DaemonQdisc,
    /// The slotted simulator's speed and memory
    Simulator,
}

pub fn run(args: &Args) -> Result<()> {
    let (guest, host) =
        (Platform::Guest(&args.kernel, Clock::Exact), Platform::Host(Backend::Relay));
    let chosen =
        if args.benchmarks.is_empty() { Benchmark::value_variants() } else { &args.benchmarks };
    chosen.iter().try_for_each(|benchmark| match benchmark {
        Benchmark::Rate => lab::run(guest, &["rate"]),
        Benchmark::Cost => lab::run(guest, &["cost"]),
        Benchmark::RouterCost => lab::run(guest, &["router-cost"]),
        Benchmark::Memory => lab::run(guest, &["memory"]),
        Benchmark::Latency => latency(guest, &args.only),
        Benchmark::Scenes => scenes::run(guest, &args.only, &args.scenes),
        Benchmark::Random => scenes::random(guest, &args.scenes),
        Benchmark::Rrul => rrul::run(guest, &args.scenes.for_fsb()),
        Benchmark::AckFilter => lab::run(guest, &["ack-filter"]),
        Benchmark::Autorate => {
            let words = args.only.iter().map(String::as_str);
            lab::run(guest, &["autorate"].into_iter().chain(words).collect::<Vec<_>>())
        }
        Benchmark::Cni => {
            apt::ensure(&["containernetworking-plugins"]).and_then(|()| lab::run(host, &["cni"]))
        }
        Benchmark::Relay => {
            let release = format!("FSB_RELEASES={}", crate::release::for_benchmarks()?.display());
            lab::run_with(host, &[release], &["relay"])
        }
        Benchmark::Engine => lab::run(host, &["engine"]),
        Benchmark::Daemon => lab::run(host, &["daemon"]),
        Benchmark::DaemonQdisc => lab::run(guest, &["daemon"]),
        Benchmark::Simulator => simulator::run(&crate::cargo::fsb()?),
    })
}

fn latency(guest: Platform, only: &[String]) -> Result<()> {
    let plot = format!("--plot=/run/output/{PLOT}");
    let words = only.iter().map(String::as_str);
    lab::run(guest, &["latency", &plot].into_iter().chain(words).collect::<Vec<_>>())?;
    if only.is_empty() {
        publish(PLOT)?;
    }
    Ok(())
}

/// Copies a plot that the guest drew to the docs.
fn publish(plot: &str) -> Result<()> {
    std::fs::copy(Path::new(vm::OUTPUT).join(plot), Path::new("docs/figures").join(plot))?;
    Ok(())
}
