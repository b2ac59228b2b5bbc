//! The jumping schemes' mean delays as the traffic shifts from one class to the other.

use super::{Fsb, hundredths, series};
use anyhow::Result;
use scheduler_chart::{Axis, Chart, Stroke};

const MODELLED: [&str; 7] = ["fifo", "hol", "pj", "mbp", "jos", "jia1", "jia2"];

pub fn comparison(fsb: &Fsb) -> Result<Vec<Chart>> {
    let mut charts = Vec::new();
    for total in [0.7, 0.9] {
        let loads = |share: f64| format!("--load {},{}", total * share, total * (1.0 - share));
        let mut pair = [0, 1].map(|class| Chart {
            title: format!("Class {class} at a total load of {total}"),
            x: Axis::linear("class 0's share of the load"),
            y: Axis::linear("mean delay in slots"),
            series: Vec::new(),
        });
        for (colour, name) in MODELLED.into_iter().enumerate() {
            let exact = fsb
                .sweep(&hundredths(2, 90, 2), |share| format!("analyze {name} {}", loads(share)))?;
            for (class, chart) in pair.iter_mut().enumerate() {
                chart.series.push(series(
                    name,
                    colour,
                    Stroke::Line,
                    exact.points(class, "mean_delay"),
                ));
            }
        }
        for (colour, m) in (MODELLED.len()..).zip([1, 4]) {
            let simulated = fsb.sweep(&hundredths(10, 90, 10), |share| {
                format!("simulate --slotted --discipline fsb --m {m} {}", loads(share))
            })?;
            for (class, chart) in pair.iter_mut().enumerate() {
                let points = simulated.points(class, "mean_delay");
                chart.series.push(series(format!("fsb, m = {m}"), colour, Stroke::Dots, points));
            }
        }
        charts.extend(pair);
    }
    Ok(charts)
}
