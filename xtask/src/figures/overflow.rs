//! The FSB paper's figures 7 and 9: overflow against load, formula beside simulation.

use super::{BOTH_RULES, FIVE_CLASSES, Fsb, Sweep, five_equal_loads, hundredths, series};
use anyhow::Result;
use scheduler_chart::{Axis, Chart, Point, Series, Stroke};

const OVERFLOW: &str = "overflow_probability";
/// Runs of this length see too few of anything rarer.
const PACKETS: &str = "--packets 5e6";
const RAREST: f64 = 1e-5;

pub fn two_buffers(fsb: &Fsb) -> Result<Vec<Chart>> {
    let queue = "--saturated --m 2 --sizes exponential";
    let mut all = Vec::new();
    for (colour, threshold) in [10, 20, 40].into_iter().enumerate() {
        let model = fsb.sweep(&hundredths(20, 90, 1), |load| {
            format!("analyze fsb {queue} --load {load} --thresholds {threshold}")
        })?;
        // The model counts the packet being sent, and the engine does not.
        let engine = format!("--discipline fsb-strict --thresholds {}", threshold - 1);
        let simulated = fsb.sweep(&hundredths(20, 90, 5), |load| {
            format!("simulate {queue} {engine} {PACKETS} --load {load}")
        })?;
        for (name, stroke, sweep, field) in [
            ("diffusion", Stroke::Dashes, &model, OVERFLOW),
            ("exact", Stroke::Line, &model, "exact_overflow_probability"),
            ("simulated", Stroke::Dots, &simulated, OVERFLOW),
        ] {
            all.push(series(
                format!("K = {threshold}, {name}"),
                colour,
                stroke,
                seen(sweep, 0, field),
            ));
        }
    }
    Ok(vec![chart("Buffer 0 over a full buffer 1, m = 2", "load of class 0", all)])
}

pub fn five_classes(fsb: &Fsb) -> Result<Vec<Chart>> {
    let model = fsb.sweep(&hundredths(50, 130, 1), |load| {
        format!("analyze fsb {FIVE_CLASSES} {}", five_equal_loads(load))
    })?;
    let panel = |discipline| {
        let simulated = fsb.sweep(&hundredths(50, 130, 5), |load| {
            let loads = five_equal_loads(load);
            format!("simulate {FIVE_CLASSES} {PACKETS} --discipline {discipline} {loads}")
        })?;
        let both = |class| {
            [("diffusion", Stroke::Dashes, &model), ("simulated", Stroke::Dots, &simulated)].map(
                |(name, stroke, sweep)| {
                    series(
                        format!("buffer {class}, {name}"),
                        class,
                        stroke,
                        seen(sweep, class, OVERFLOW),
                    )
                },
            )
        };
        let title = format!("Five equal classes under {discipline}");
        Ok(chart(&title, "total load", (0..5).flat_map(both).collect()))
    };
    BOTH_RULES.into_iter().map(panel).collect()
}

fn seen(sweep: &Sweep, class: usize, field: &str) -> Vec<Point> {
    sweep.points(class, field).into_iter().filter(|point| point.y >= RAREST).collect()
}

fn chart(title: &str, x: &str, series: Vec<Series>) -> Chart {
    let y = Axis::logarithmic("overflow probability");
    Chart { title: title.into(), x: Axis::linear(x), y, series }
}
