//! The charts of `--plot`.

use super::replay::Outcome;
use super::simulate::{ClassResult, Estimate, Run};
use crate::config::DisciplineName;
use crate::human;
use scheduler_chart::{Axis, Chart, Point, Series, Stroke};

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
        let chances = runs.iter().flat_map(|run| &run.classes).filter_map(|class| class.overflow);
        let ends = chances.flat_map(|chance| [chance.value, chance.value + chance.margin]);
        let axis = Axis::fitting("probability", Vec::from_iter(ends));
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
        let point = |run: &Run| measure.point(run.swept?, &run.classes[class]);
        let mut points: Vec<_> = runs.iter().filter_map(point).collect();
        points.sort_by(|a, b| a.x.total_cmp(&b.x));
        points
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

/// Draws, for each discipline, the delay that each share of a class's packets kept under. The
/// charts share one scale.
pub fn replay(outcomes: &[Outcome]) -> Vec<Chart> {
    let all_series: Vec<_> = outcomes.iter().map(percentiles).collect();
    let points = all_series.iter().flatten().flat_map(|series| &series.points);
    let y = Axis::fitting("ms", Vec::from_iter(points.map(|point| point.y)));
    let chart = |(outcome, series): (&Outcome, _)| Chart {
        title: format!(
            "Delay under {}",
            DisciplineName::from(outcome.schedule.settings.discipline)
        ),
        x: Axis::linear("percentile").covering([0.0, 100.0]),
        y: y.clone(),
        series,
    };
    outcomes.iter().zip(all_series).map(chart).collect()
}

fn percentiles(outcome: &Outcome) -> Vec<Series> {
    let line = |(class, name): (usize, &String)| {
        let point = |per_mille: u32| {
            let delay = outcome.delay_quantile(class, f64::from(per_mille) / 1000.0)?;
            Some(Point::exact(f64::from(per_mille) / 10.0, 1e3 * human::seconds(delay)))
        };
        let points: Vec<_> = (0..=1000).step_by(2).filter_map(point).collect();
        // Lines at zero hide one another, so the legend says which lie there.
        let remark = match points.last() {
            None => " (none sent)",
            Some(longest) if longest.y == 0.0 => " (never waits)",
            Some(_) => "",
        };
        (human::printable(name) + remark, points)
    };
    series(outcome.schedule.names.iter().enumerate().map(line), Stroke::Line)
}
