//! flent's RRUL test through a home router, beside CAKE. docs/scenes.md gives the method.

use super::peers::Shaper;
use crate::report::{self, ms};
use lab::{Home, Host, Outcome, Router, millis, quantile, seconds, wait_for};
use scheduler_chart::{Axis, Chart, Point, Series, Stroke};
use serde_json::Value;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

const DOWN: u64 = 50_000_000;
const UP: u64 = 10_000_000;
const ROUND_TRIP: Duration = millis(20);
const SHAPERS: [Shaper; 2] = [Shaper::Fsb, Shaper::Cake];

/// flent's names for its flows, with ours.
const TRANSFERS: [(&str, &str); 4] =
    [("BE", "unmarked"), ("BK", "CS1"), ("CS5", "CS5"), ("EF", "EF")];
const PINGS: [(&str, &str); 4] =
    [("UDP BE", "unmarked"), ("UDP BK", "CS1"), ("ICMP", "ICMP"), ("UDP EF", "EF")];
const DIRECTIONS: [&str; 2] = ["download", "upload"];

#[derive(clap::Args)]
pub struct Args {
    /// Holds the files of Debian's flent, irtt, fping and netperf
    #[arg(long)]
    tools: PathBuf,
    #[arg(long)]
    plot: PathBuf,
    /// In seconds
    #[arg(long, default_value_t = 30)]
    length: u64,
    #[arg(long, default_value = "")]
    fsb_flags: String,
}

impl Args {
    fn tool(&self, host: &Host, line: &str) -> Command {
        let mut command = host.command("env");
        let tools = self.tools.display();
        command.arg(format!("PATH={tools}/usr/bin:/usr/bin:/usr/sbin"));
        command.arg(format!("PYTHONPATH={tools}/usr/share/flent"));
        command.args(line.split_whitespace());
        command
    }
}

/// The contents of flent's data file.
struct Run(Value);

impl Run {
    fn mbit(&self, direction: &str, flow: &str) -> f64 {
        let name = format!("TCP {direction} {flow}");
        let mean = self.0["metadata"]["SERIES_META"][&name]["MEAN_VALUE"].as_f64();
        mean.unwrap_or_else(|| panic!("flent has no result for {name}"))
    }

    fn raw(&self, name: &str) -> &[Value] {
        self.0["raw_values"][name].as_array().unwrap_or_else(|| panic!("flent has no {name}"))
    }

    /// The round trips while the transfers ran, and how many pings had no answer then.
    fn pings(&self, flow: &str) -> (Vec<Duration>, usize) {
        let time = |sample: &Value| sample["t"].as_f64().unwrap();
        let first = &self.raw("TCP download BE")[0];
        let start = time(first) - first["dur"].as_f64().unwrap();
        let loaded = start..start + self.0["metadata"]["LENGTH"].as_f64().unwrap();
        let all = self.raw(&format!("Ping (ms) {flow}")).iter();
        let samples: Vec<_> = all.filter(|sample| loaded.contains(&time(sample))).collect();
        let answered = samples.iter().filter_map(|sample| sample["val"].as_f64());
        let times: Vec<_> = answered.map(|ms| Duration::from_secs_f64(ms / 1e3)).collect();
        let lost = samples.len() - times.len();
        (times, lost)
    }

    fn curve(&self, name: &str) -> Vec<Point> {
        let column = |values: &Value| -> Vec<_> {
            values.as_array().unwrap().iter().map(Value::as_f64).collect()
        };
        let pairs = column(&self.0["x_values"]).into_iter().zip(column(&self.0["results"][name]));
        pairs.filter_map(|(x, y)| Some(Point::exact(x?, y?))).collect()
    }
}

fn measure(args: &Args, shaper: Shaper) -> Run {
    println!("Measuring {}, which takes some minutes...", shaper.name());
    let home = Home::new(false);
    let Router { client, router, server } = &home.network;
    [client, server].into_iter().for_each(|end| Home::delay(end, ROUND_TRIP / 2));
    let flags = if shaper == Shaper::Fsb { &args.fsb_flags } else { "" };
    shaper.shape_uplink(router, false, UP, flags);
    shaper.shape_uplink(router, true, DOWN, flags);

    let address = home.server();
    let servers = [format!("netserver -D -N -4 -L {address}"), format!("irtt server -b {address}")]
        .map(|line| args.tool(server, &line).stdout(Stdio::null()).spawn().unwrap());
    wait_for("netserver and irtt listen", seconds(60), || {
        server.run("ss --listening --tcp --udp --numeric --no-header").lines().count() == 2
    });

    let folder = tempfile::tempdir().unwrap();
    let flent = format!(
        "python3 -m flent rrul --host {address} --length {} --irtt-sampling-interval 50 --data-dir {}",
        args.length,
        folder.path().display()
    );
    Outcome::of(&mut args.tool(client, &flent)).ok();
    for mut child in servers {
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    let file = folder.path().read_dir().unwrap().next().expect("flent's data").unwrap().path();
    let text = Outcome::of(Command::new("zcat").arg(file)).ok();
    // flent itself can open this, for its own plots.
    let name = format!("rrul-{}.flent", shaper.name());
    std::fs::write(args.plot.with_file_name(name), &text).unwrap();
    Run(serde_json::from_str(&text).unwrap())
}

fn print(runs: &[Run; 2]) {
    let mut rows = Vec::new();
    let mut add = |name: String, figure: &dyn Fn(&Run) -> String| {
        rows.push([name].into_iter().chain(runs.iter().map(figure)).collect());
    };
    for direction in DIRECTIONS {
        let total = |run: &Run| TRANSFERS.map(|it| run.mbit(direction, it.0)).iter().sum::<f64>();
        add(format!("All {direction}s, Mbit/s"), &|run| format!("{:.2}", total(run)));
        for (flow, label) in TRANSFERS {
            add(format!("{label} {direction}"), &|run| format!("{:.2}", run.mbit(direction, flow)));
        }
    }
    for (flow, label) in PINGS {
        add(format!("{label} ping: p50, p90, p99"), &|run| {
            let (times, lost) = run.pings(flow);
            let percentiles =
                [0.5, 0.9, 0.99].map(|it| quantile(&times, it).map_or("-".into(), ms));
            percentiles.join(", ") + &if lost > 0 { format!("; {lost} lost") } else { "".into() }
        });
    }
    let title = format!("RRUL at {} Mbit/s down and {} up", DOWN / 1_000_000, UP / 1_000_000);
    report::table(&title, &["figure", SHAPERS[0].name(), SHAPERS[1].name()], rows);
}

fn charts(runs: &[Run; 2]) -> Vec<Chart> {
    let panels = [
        ("Downloads", "TCP download", TRANSFERS, "Mbit/s"),
        ("Uploads", "TCP upload", TRANSFERS, "Mbit/s"),
        ("Pings", "Ping (ms)", PINGS, "round trip, ms"),
    ];
    let mut charts = Vec::new();
    for (title, prefix, flows, unit) in panels {
        let curves = runs
            .each_ref()
            .map(|run| flows.map(|(flow, label)| (label, run.curve(&format!("{prefix} {flow}")))));
        let all = curves.iter().flatten().flat_map(|(_, points)| points);
        let highest = all.map(|point| point.y).fold(0.0, f64::max);
        for (shaper, curves) in SHAPERS.into_iter().zip(curves) {
            let line = |(colour, (label, points)): (usize, (&str, _))| Series {
                label: label.into(),
                colour,
                stroke: Stroke::Line,
                points,
            };
            charts.push(Chart {
                title: format!("{title} under {}", shaper.name()),
                x: Axis::linear("seconds"),
                y: Axis::linear(unit).covering([0.0, highest]),
                series: curves.into_iter().enumerate().map(line).collect(),
            });
        }
    }
    charts
}

pub fn run(args: &Args) {
    let runs = SHAPERS.map(|shaper| measure(args, shaper));
    print(&runs);
    scheduler_chart::save(&charts(&runs), &args.plot).unwrap();
}
