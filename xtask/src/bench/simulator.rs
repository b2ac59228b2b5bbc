//! The slotted simulator's speed, and how its time and memory grow with a run's length.

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

const DISCIPLINES: [&str; 9] =
    ["fsb", "fsb-strict", "fifo", "hol", "pj", "mbp", "jos", "jia1", "jia2"];
const LOAD: &str = "0.45,0.45";
const SLOTS: u64 = 20_000_000;
/// Other work on the machine only ever slows a run, so the best of a few is taken.
const TRIES: usize = 5;

const LEAST_PACKETS_PER_SECOND: f64 = 20e6;
const TENFOLD: std::ops::RangeInclusive<f64> = 7.5..=12.5;
/// The resident size varies a little from run to run, with where things land in memory.
const MEMORY_NOISE_KIB: u64 = 512;
/// The unit of the times in /proc, on every architecture that fsb runs on.
const TICKS_PER_SECOND: f64 = 100.0;

struct Cost {
    packets: f64,
    cpu_seconds: f64,
    peak_kib: u64,
}

/// Prints the figures, and fails if one misses its target.
pub fn run(fsb: &Path) -> Result<()> {
    println!("Slotted simulator, loads {LOAD}, million packets a second of CPU time:");
    let mut slow = Vec::new();
    for discipline in DISCIPLINES {
        let cost = best(fsb, discipline, SLOTS)?;
        let speed = cost.packets / cost.cpu_seconds;
        println!("  {discipline:<10} {:5.1}", speed / 1e6);
        slow.extend((speed < LEAST_PACKETS_PER_SECOND).then_some(discipline));
    }
    let (short, long) = (best(fsb, "fsb", SLOTS)?, best(fsb, "fsb", 10 * SLOTS)?);
    for Cost { packets, cpu_seconds, peak_kib } in [&short, &long] {
        println!("  {:4.0} million packets: {cpu_seconds:.2} s, {peak_kib} KiB", packets / 1e6);
    }
    let ratio = long.cpu_seconds / short.cpu_seconds;
    ensure!(slow.is_empty(), "under 20 million packets a second: {}", slow.join(", "));
    ensure!(TENFOLD.contains(&ratio), "ten times the packets took {ratio:.1} times as long");
    ensure!(long.peak_kib <= short.peak_kib + MEMORY_NOISE_KIB, "memory grew with the run");
    Ok(())
}

fn best(fsb: &Path, discipline: &str, slots: u64) -> Result<Cost> {
    let costs = (0..TRIES).map(|_| measure(fsb, discipline, slots)).collect::<Result<Vec<_>>>()?;
    costs.into_iter().min_by(|a, b| a.cpu_seconds.total_cmp(&b.cpu_seconds)).context("no run")
}

fn measure(fsb: &Path, discipline: &str, slots: u64) -> Result<Cost> {
    let child = Command::new(fsb)
        .args(["simulate", "--slotted", "--json", "--load", LOAD, "--discipline", discipline])
        .args(["--slots", &slots.to_string()])
        .stdout(Stdio::piped())
        .spawn()?;
    let read = |file: &str| std::fs::read_to_string(format!("/proc/{}/{file}", child.id()));
    // Once the process has ended it shows no memory, but keeps its times until it is waited for.
    let mut peak_kib = 0;
    while let Some(kib) = peak_memory(&read("status")?) {
        peak_kib = kib;
        std::thread::sleep(Duration::from_millis(20));
    }
    let cpu_seconds = cpu_time(&read("stat")?).context("cannot read the simulator's CPU time")?;

    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "the simulator failed ({})", output.status);
    let answer: Value = serde_json::from_slice(&output.stdout)?;
    let classes = answer["classes"].as_array().context("the simulator printed no classes")?;
    let packets = classes.iter().filter_map(|class| class["sent_packets"].as_f64()).sum();
    Ok(Cost { packets, cpu_seconds, peak_kib })
}

fn peak_memory(status: &str) -> Option<u64> {
    status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
}

/// User and system time, which are the 12th and 13th fields after the program's name.
fn cpu_time(stat: &str) -> Option<f64> {
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    fields.map(|ticks| Some(ticks.parse::<f64>().ok()? / TICKS_PER_SECOND)).sum()
}
