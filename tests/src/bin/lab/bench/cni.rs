//! The CNI plugin beside the standard `bandwidth` one. docs/containers.md gives the method.

use crate::report::{self, ms};
use lab::cni::{Pod, standard_plugin};
use lab::frames::DF;
use lab::traffic::{Datagrams, Transfer};
use lab::{Host, binary, millis, seconds};
use serde_json::{Value, json};
use std::path::Path;
use std::time::{Duration, Instant};

const RATE: u64 = 20_000_000;
/// In bits: 100 ms at that rate. Kubernetes gives far more, which only puts off the limit.
const BURST: u64 = RATE / 10;
const LENGTH: Duration = seconds(5);
const COUNTS: [u8; 2] = [10, 100];

fn config(pod: &Pod) -> Value {
    pod.config(json!({ "ingressRate": RATE, "ingressBurst": BURST, "egressRate": RATE, "egressBurst": BURST }))
}

/// The goodput of four transfers, and a light flow's delay beside them.
fn under_load(plugin: &Path, incoming: bool) -> [String; 2] {
    let node = Host::new();
    let pod = Pod::new(&node, 1);
    pod.call_plugin(plugin, "ADD", &config(&pod)).ok();
    let transfers = [(); 4].map(|()| Transfer::start(pod.route(incoming)));
    let received = || transfers.iter().map(Transfer::received).sum::<u64>();
    std::thread::sleep(seconds(2));
    let (before, light) = (received(), Datagrams::light(DF).start(pod.route(incoming)));
    std::thread::sleep(LENGTH);
    let goodput = 8e-6 * (received() - before) as f64 / LENGTH.as_secs_f64();
    [format!("{goodput:.1}"), report::delay_and_loss(&light.finish(seconds(1)))]
}

/// Of the whole machine, so that maps, devices and processes all count.
fn available_megabytes() -> f64 {
    std::thread::sleep(millis(1500));
    let text = std::fs::read_to_string("/proc/meminfo").unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix("MemAvailable:")).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// For each pod: the time of ADD, the memory, and the time of DEL.
fn at_scale(plugin: &Path, count: u8) -> [String; 3] {
    let node = Host::new();
    let pods: Vec<_> = (1..=count).map(|number| Pod::new(&node, number)).collect();
    let each = |command| {
        let start = Instant::now();
        pods.iter().for_each(|pod| drop(pod.call_plugin(plugin, command, &config(pod)).ok()));
        ms(start.elapsed() / count.into())
    };
    let before = available_megabytes();
    let add = each("ADD");
    let megabytes = (before - available_megabytes()) / f64::from(count);
    [add, format!("{megabytes:.1} MB"), each("DEL")]
}

pub fn run() {
    let plugins = [("fsb", binary()), ("bandwidth", standard_plugin("bandwidth"))];
    let loaded = plugins.iter().map(|(name, plugin)| {
        let figures = [true, false].map(|incoming| under_load(plugin, incoming));
        [name.to_string()].into_iter().chain(figures.into_iter().flatten()).collect()
    });
    report::table(
        "A pod at 20 Mbit/s: four transfers' Mbit/s, and a light flow's delay at p99",
        &["plugin", "to the pod", "delay", "from the pod", "delay"],
        loaded,
    );
    let runs = plugins.iter().flat_map(|plugin| COUNTS.map(|count| (plugin, count)));
    let scaled = runs.map(|((name, plugin), count)| {
        [name.to_string(), count.to_string()].into_iter().chain(at_scale(plugin, count)).collect()
    });
    report::table(
        "For each pod, with both directions shaped",
        &["plugin", "pods", "ADD", "memory", "DEL"],
        scaled,
    );
}
