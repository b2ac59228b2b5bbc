//! `cargo xtask figures`: redraws the manual's figures from what `fsb` prints.

mod delay;
mod jumps;
mod overflow;

use crate::cargo;
use crate::shell::step;
use anyhow::{Context, Result, ensure};
use scheduler_chart::{Chart, Point, Series, Stroke};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;

const FOLDER: &str = "docs/figures";
/// The queue of the paper's figures 9 and 11.
const FIVE_CLASSES: &str = "--thresholds 10,20,30,40,50 --m 1 --sizes truncated";
const BOTH_RULES: [&str; 2] = ["fsb-strict", "fsb"];

type Figure = fn(&Fsb) -> Result<Vec<Chart>>;

pub fn draw() -> Result<()> {
    let fsb = Fsb(cargo::fsb()?);
    std::fs::create_dir_all(FOLDER)?;
    let figures: [(&str, Figure); 5] = [
        ("fsb-7-overflow", overflow::two_buffers),
        ("fsb-9-overflow-by-class", overflow::five_classes),
        ("fsb-10-worst-case", delay::worst_case),
        ("fsb-11-delays", delay::measured),
        ("jumps", jumps::comparison),
    ];
    for (name, figure) in figures {
        let path = Path::new(FOLDER).join(name).with_extension("svg");
        step(&format!("Drawing {}", path.display()));
        scheduler_chart::save(&figure(&fsb)?, &path)?;
    }
    Ok(())
}

struct Fsb(PathBuf);

impl Fsb {
    /// The classes that a command reports. Its warnings are left out, since the figures go to
    /// overload and to light load on purpose.
    fn classes(&self, words: &str) -> Result<Vec<Value>> {
        let output = Command::new(&self.0).args(words.split_whitespace()).arg("--json").output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`fsb {words}` failed: {complaint}");
        let answer: Value = serde_json::from_slice(&output.stdout)?;
        answer["classes"].as_array().cloned().context("fsb printed no classes")
    }

    /// The classes at each of `xs`.
    fn sweep(&self, xs: &[f64], words: impl Fn(f64) -> String) -> Result<Sweep> {
        let run = |&x: &f64| Ok((x, self.classes(&words(x))?));
        xs.iter().map(run).collect::<Result<_>>().map(Sweep)
    }
}

struct Sweep(Vec<(f64, Vec<Value>)>);

impl Sweep {
    /// One field of one class, with its margin if it has one.
    fn points(&self, class: usize, field: &str) -> Vec<Point> {
        let point = |(x, classes): &(f64, Vec<Value>)| {
            let margin = classes[class][format!("{field}_margin")].as_f64().unwrap_or(0.0);
            Some(Point { x: *x, y: classes[class][field].as_f64()?, margin })
        };
        self.0.iter().filter_map(point).collect()
    }
}

fn series(label: impl Into<String>, colour: usize, stroke: Stroke, points: Vec<Point>) -> Series {
    Series { label: label.into(), colour, stroke, points }
}

/// Every `step`-th hundredth from `first` to `last`.
fn hundredths(first: u32, last: u32, step: usize) -> Vec<f64> {
    (first..=last).step_by(step).map(|count| f64::from(count) / 100.0).collect()
}

fn five_equal_loads(total: f64) -> String {
    format!("--load {}", vec![(total / 5.0).to_string(); 5].join(","))
}
