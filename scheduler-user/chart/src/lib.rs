//! Line charts as SVG, for `fsb simulate --plot` and the manual's figures.
//!
//! It is a crate of its own so that `xtask` and the benchmarks can draw without building `fsb`.
//! It is internal to fsb: its items are public for those crates only.

mod axis;
mod draw;

pub use axis::Axis;

use anyhow::{Context, Result};
use std::path::Path;

/// A value, with the half-width of its confidence interval or zero.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub x: f64,
    pub y: f64,
    pub margin: f64,
}

impl Point {
    pub fn exact(x: f64, y: f64) -> Self {
        Self { x, y, margin: 0.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stroke {
    Line,
    Dashes,
    Dots,
    LineAndDots,
}

#[derive(Clone, Debug)]
pub struct Series {
    /// Its entry in the legend.
    pub label: String,
    /// Series with the same number share a colour.
    pub colour: usize,
    pub stroke: Stroke,
    pub points: Vec<Point>,
}

#[derive(Clone, Debug)]
pub struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

/// Writes the charts, two to a row, as one file.
pub fn save(charts: &[Chart], path: &Path) -> Result<()> {
    std::fs::write(path, draw::svg(charts)?)
        .with_context(|| format!("cannot write {}", path.display()))
}
