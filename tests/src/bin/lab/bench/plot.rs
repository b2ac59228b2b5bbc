//! Draws delay distributions.

use anyhow::Result;
use plotters::prelude::*;
use std::path::Path;
use std::time::Duration;

/// A title, and each curve's name and delays.
pub type Panel = (&'static str, Vec<(&'static str, Vec<Duration>)>);

/// Okabe and Ito's, which readers with any colour vision tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];
const POINTS: usize = 100;
const MILLIS: std::ops::Range<f64> = 0.01..30_000.0;

pub fn distributions(path: &Path, panels: &[Panel]) -> Result<()> {
    let canvas = SVGBackend::new(path, (400 * panels.len() as u32, 340)).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (index, (area, (title, curves))) in
        canvas.split_evenly((1, panels.len())).iter().zip(panels).enumerate()
    {
        let mut chart = ChartBuilder::on(area)
            .caption(*title, ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(48)
            .build_cartesian_2d(MILLIS.log_scale(), 0.0..100.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("one-way delay, ms")
            .y_desc("% of packets received")
            .label_style(("sans-serif", 15));
        mesh.x_label_formatter(&|millis| format!("{}", *millis as f32))
            .y_label_formatter(&|share| format!("{share:.0}"));
        mesh.max_light_lines(0).bold_line_style(RGBColor(225, 225, 225)).draw()?;
        // fsb comes first in the legend, and is drawn wider so that no curve hides it.
        for (place, ((name, delays), colour)) in curves.iter().zip(COLOURS).enumerate() {
            let mut delays = delays.clone();
            delays.sort_unstable();
            let point = |step: usize| {
                let delay = delays.get((delays.len().saturating_sub(1)) * step / POINTS)?;
                Some((
                    (delay.as_secs_f64() * 1e3).clamp(MILLIS.start, MILLIS.end),
                    (100 * step / POINTS) as f64,
                ))
            };
            let style = colour.stroke_width(if place == 0 { 5 } else { 2 });
            let series =
                chart.draw_series(LineSeries::new((0..=POINTS).filter_map(point), style))?;
            series
                .label(*name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        if index == panels.len() - 1 {
            let mut legend = chart.configure_series_labels();
            legend
                .position(SeriesLabelPosition::UpperLeft)
                .label_font(("sans-serif", 14))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
    }
    Ok(canvas.present()?)
}
