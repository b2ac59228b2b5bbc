//! Lays charts out and draws them.

use crate::{Chart, Point, Series, Stroke};
use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const PLOT_WIDTH: u32 = 470;
const LEAST_LEGEND_WIDTH: u32 = 170;
/// A legend's sample of the line, and the usual width of a letter after it.
const SAMPLE_WIDTH: u32 = 28;
const LETTER_WIDTH: u32 = 7;
const HEIGHT: u32 = 400;
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which stay apart under colour blindness, and two more.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
    RGBColor(110, 50, 160),
];

pub fn svg(charts: &[Chart]) -> Result<String> {
    let (rows, columns) = (charts.len().div_ceil(2).max(1), charts.len().clamp(1, 2));
    let labels = charts.iter().flat_map(|chart| &chart.series).map(|series| &series.label);
    let widths = labels.map(|label| SAMPLE_WIDTH + LETTER_WIDTH * label.chars().count() as u32);
    let size = (
        (PLOT_WIDTH + widths.fold(LEAST_LEGEND_WIDTH, u32::max)) * columns as u32,
        HEIGHT * rows as u32,
    );
    let mut text = String::new();
    {
        let page = SVGBackend::with_string(&mut text, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (chart, area) in charts.iter().zip(page.split_evenly((rows, columns))) {
            let (plot_area, legend_area) = area.split_horizontally(PLOT_WIDTH);
            plot(chart, &plot_area)?;
            legend(&chart.series, &legend_area)?;
        }
        page.present()?;
    }
    Ok(text)
}

fn plot(chart: &Chart, area: &Area) -> Result<()> {
    let place = |point: &Point| chart.x.position(point.x).zip(chart.y.position(point.y));
    let points = || chart.series.iter().flat_map(|series| &series.points);
    let x_range = chart.x.range(points().filter_map(place).map(|(x, _)| x));
    let tops = points().filter(|it| place(it).is_some()).flat_map(|it| [it.y, it.y + it.margin]);
    let y_range = chart.y.range(tops.filter_map(|y| chart.y.position(y)));
    let mut plot = ChartBuilder::on(area)
        .caption(&chart.title, (FONT, 18))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(66)
        .build_cartesian_2d(x_range.clone(), y_range.clone())?;
    plot.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 228, 228))
        .label_style((FONT, 14))
        .x_desc(&chart.x.label)
        .y_desc(&chart.y.label)
        .x_labels(chart.x.ticks(&x_range))
        .y_labels(chart.y.ticks(&y_range))
        .x_label_formatter(&|&x| chart.x.tick_text(x))
        .y_label_formatter(&|&y| chart.y.tick_text(y))
        .draw()?;
    if points().next().is_none() {
        let middle = (PLOT_WIDTH as i32 / 2 - 30, HEIGHT as i32 / 2 - 15);
        area.draw(&Text::new("No packets to show", middle, (FONT, 18)))?;
    }

    for series in &chart.series {
        let (line, style) = (series.points.iter().filter_map(place), style(series));
        if series.stroke == Stroke::Dashes {
            plot.draw_series(DashedLineSeries::new(line.collect::<Vec<_>>(), 6, 4, style))?;
        } else if series.stroke != Stroke::Dots {
            plot.draw_series(LineSeries::new(line, style))?;
        }
        for point in series.points.iter().filter(|_| dotted(series)) {
            let Some((x, y)) = place(point) else { continue };
            plot.draw_series([Circle::new((x, y), 3, style.filled())])?;
            if point.margin > 0.0 {
                let end = |value| (x, chart.y.position(value).unwrap_or(y_range.start));
                let bar = [point.y - point.margin, point.y + point.margin].map(end);
                plot.draw_series([PathElement::new(bar, style.stroke_width(1))])?;
            }
        }
    }
    Ok(())
}

fn legend(all: &[Series], area: &Area) -> Result<()> {
    for (series, y) in all.iter().zip((50..).step_by(20)) {
        let strokes: &[_] = match series.stroke {
            Stroke::Line | Stroke::LineAndDots => &[(0, 22)],
            Stroke::Dashes => &[(0, 8), (14, 22)],
            Stroke::Dots => &[],
        };
        for &(from, to) in strokes {
            area.draw(&PathElement::new([(from, y), (to, y)], style(series)))?;
        }
        if dotted(series) {
            area.draw(&Circle::new((11, y), 3, style(series).filled()))?;
        }
        area.draw(&Text::new(series.label.as_str(), (SAMPLE_WIDTH as i32, y - 5), (FONT, 14)))?;
    }
    Ok(())
}

fn style(series: &Series) -> ShapeStyle {
    COLOURS[series.colour % COLOURS.len()].stroke_width(2)
}

fn dotted(series: &Series) -> bool {
    matches!(series.stroke, Stroke::Dots | Stroke::LineAndDots)
}
