//! The charts of `--plot`.

use super::simulate::{ClassResult, Estimate, Run};
use crate::config::DisciplineName;
use crate::human;
use scheduler_chart::{Axis, Chart, Point, Series, Stroke};
use scheduler_common::counters::ClassCounters;

/// The parameter that the runs differ in, and the number of its values.
pub struct Swept {
    pub name: String,
    pub values: usize,
}

struct Measure {
    name: &'static str,
    axis: Axis,
    scale: f64,
    of: fn(&ClassResult) -> Option<Estimate>,
}

impl Measure {
    fn point(&self, x: f64, class: &ClassResult) -> Option<Point> {
        let Estimate { value, margin } = (self.of)(class)?;
        Some(Point { x, y: value * self.scale, margin: margin * self.scale })
    }

    fn chart(
        &self,
        subject: &str,
        x: Axis,
        lines: impl Iterator<Item = (String, Vec<Point>)>,
    ) -> Chart {
        let (title, y) = (format!("{}{subject}", self.name), self.axis.clone());
        Chart { title, x, y, series: series(lines, Stroke::LineAndDots) }
    }
}

fn series(lines: impl Iterator<Item = (String, Vec<Point>)>, stroke: Stroke) -> Vec<Series> {
    let series = |(colour, (label, points))| Series { label, colour, stroke, points };
    lines.enumerate().map(series).collect()
}

/// Mean delay, and overflow where there is any.
pub fn synthetic(runs: &[Run], swept: Option<&Swept>, slotted: bool) -> Vec<Chart> {
    let (unit, scale) = if slotted { ("slots", 1.0) } else { ("ms", 1e3) };
    let delay =
        Measure { name: "Mean delay", axis: Axis::linear(unit), scale, of: |c| c.mean_delay };
    let mut charts = charts_of(&delay, runs, swept);
    if runs.iter().flat_map(|run| &run.classes).any(|class| class.overflows > 0) {
        let axis = Axis::logarithmic("probability");
        let overflow = Measure { name: "Overflow", axis, scale: 1.0, of: |c| c.overflow };
        charts.extend(charts_of(&overflow, runs, swept));
    }
    charts
}

fn charts_of(measure: &Measure, runs: &[Run], swept: Option<&Swept>) -> Vec<Chart> {
    let classes = 0..runs[0].classes.len();
    let Some(swept) = swept else {
        let line = |run: &Run| {
            let point = |class: usize| measure.point(class as f64, &run.classes[class]);
            (run.discipline.to_string(), classes.clone().filter_map(point).collect())
        };
        return vec![measure.chart(
            "",
            Axis::named("class", classes.clone()),
            runs.iter().map(line),
        )];
    };
    let x = || Axis::linear(&swept.name);
    let points = |runs: &[Run], class: usize| {
        runs.iter().filter_map(|run| measure.point(run.swept?, &run.classes[class])).collect()
    };
    if runs.len() == swept.values {
        let lines = classes.map(|class| (format!("class {class}"), points(runs, class)));
        return vec![measure.chart(&format!(" under {}", runs[0].discipline), x(), lines)];
    }
    let chart = |class| {
        let by_discipline = runs.chunks(swept.values);
        let lines = by_discipline.map(|runs| (runs[0].discipline.to_string(), points(runs, class)));
        measure.chart(&format!(" of class {class}"), x(), lines)
    };
    classes.map(chart).collect()
}

/// The delay that each share of a class's packets kept under.
pub fn replay(discipline: DisciplineName, names: &[String], classes: &[ClassCounters]) -> Chart {
    let line = |(name, class): (&String, &ClassCounters)| {
        let point = |per_mille| {
            let delay = human::seconds(class.delay_quantile(per_mille)?);
            Some(Point::exact(per_mille as f64 / 10.0, 1e3 * delay))
        };
        (human::printable(name), (5..=1000).step_by(5).filter_map(point).collect())
    };
    Chart {
        title: format!("Delay under {discipline}"),
        x: Axis::linear("percentile"),
        y: Axis::logarithmic("ms"),
        series: series(names.iter().zip(classes).map(line), Stroke::Line),
    }
}
