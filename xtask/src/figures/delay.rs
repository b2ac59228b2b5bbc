//! The FSB paper's figures 10 and 11: delays by class.

use super::{BOTH_RULES, FIVE_CLASSES, Fsb, five_equal_loads, series};
use anyhow::Result;
use scheduler_chart::{Axis, Chart, Point, Stroke};
use serde_json::Value;

/// `fsb simulate` takes a millisecond over the mean packet, unless told otherwise.
const PACKETS_PER_SECOND: f64 = 1000.0;
/// The largest of the truncated sizes, in mean packets.
const LARGEST: f64 = 4.0;

fn by_class(classes: &[Value], field: &str, scale: f64) -> Vec<Point> {
    let point =
        |(x, class): (u8, &Value)| Some(Point::exact(x.into(), scale * class[field].as_f64()?));
    (0..).zip(classes).filter_map(point).collect()
}

pub fn worst_case(fsb: &Fsb) -> Result<Vec<Chart>> {
    let queue = format!("analyze fsb --thresholds 10,20,30,40,50 {}", five_equal_loads(0.5));
    let panel = |(title, field): (&str, &str)| {
        let line = |m: usize| {
            let points = by_class(&fsb.classes(&format!("{queue} --m {m}"))?, field, 1.0);
            Ok(series(format!("m = {m}"), m - 1, Stroke::LineAndDots, points))
        };
        Ok(Chart {
            title: title.into(),
            x: Axis::named("class", 0..5),
            y: Axis::linear("largest-packet times"),
            series: (1..=5).map(line).collect::<Result<_>>()?,
        })
    };
    let panels =
        [("The paper's nominal delay", "nominal_delay"), ("The proven bound", "delay_bound")];
    panels.into_iter().map(panel).collect()
}

pub fn measured(fsb: &Fsb) -> Result<Vec<Chart>> {
    let traffic = format!("{FIVE_CLASSES} {}", five_equal_loads(1.0));
    let model = fsb.classes(&format!("analyze fsb {traffic}"))?;
    let panel = |discipline| {
        // A demoted packet would be held to a lower class's worst case, yet be drawn with its own.
        let engine = format!("--discipline {discipline} --overflow drop");
        let run = fsb.classes(&format!("simulate {traffic} {engine} --packets 1e7"))?;
        let worst = |field| (Stroke::Dashes, by_class(&model, field, LARGEST));
        let seen = |field| (Stroke::LineAndDots, by_class(&run, field, PACKETS_PER_SECOND));
        let lines = [
            ("proven bound", worst("delay_bound")),
            ("nominal", worst("nominal_delay")),
            ("longest seen", seen("max_delay_seconds")),
            ("95th percentile", seen("p95_delay_seconds")),
            ("mean", seen("mean_delay_seconds")),
        ];
        // Only the default has a bound for every class.
        let lines = lines.into_iter().enumerate().skip(usize::from(discipline != "fsb"));
        Ok(Chart {
            title: format!("Five equal classes at full load under {discipline}"),
            x: Axis::named("class", 0..5),
            y: Axis::logarithmic("mean packet times"),
            series: lines
                .map(|(colour, (name, (stroke, points)))| series(name, colour, stroke, points))
                .collect(),
        })
    };
    BOTH_RULES.into_iter().map(panel).collect()
}
