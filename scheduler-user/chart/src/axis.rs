//! Where values fall along an axis, and what its ticks say.

use std::ops::Range;

/// On a linear axis, a value this much smaller than the largest is hard to tell from zero.
const WIDE_RATIO: f64 = 30.0;

#[derive(Clone, Debug)]
pub struct Axis {
    pub(crate) label: String,
    scale: Scale,
    /// Values that it covers even where no point does.
    covered: Vec<f64>,
}

#[derive(Clone, Debug)]
enum Scale {
    Linear,
    /// `zero` is the position that stands for zero, if the axis has one.
    Logarithmic {
        zero: Option<f64>,
    },
    /// Value i stands for the i-th name.
    Names(Vec<String>),
}

impl Axis {
    pub fn linear(label: &str) -> Self {
        Self { label: label.into(), scale: Scale::Linear, covered: Vec::new() }
    }

    /// It leaves out values that are not above zero.
    pub fn logarithmic(label: &str) -> Self {
        Self { label: label.into(), scale: Scale::Logarithmic { zero: None }, covered: Vec::new() }
    }

    /// An axis for `values`, which may include zero. It is logarithmic if they differ widely, and
    /// zero then has a tick of its own under the lowest decade.
    pub fn fitting(label: &str, values: impl Into<Vec<f64>>) -> Self {
        let covered = values.into();
        let positive = || covered.iter().copied().filter(|&value| value > 0.0);
        let (least, most) =
            (positive().fold(f64::INFINITY, f64::min), positive().fold(0.0, f64::max));
        if most / least < WIDE_RATIO {
            return Self::linear(label).covering([0.0, most]);
        }
        let zero = covered.contains(&0.0).then(|| least.log10().floor() - 1.0);
        Self { label: format!("{label}, log scale"), scale: Scale::Logarithmic { zero }, covered }
    }

    pub fn named(label: &str, names: impl IntoIterator<Item = impl ToString>) -> Self {
        let names = names.into_iter().map(|name| name.to_string()).collect();
        Self { label: label.into(), scale: Scale::Names(names), covered: Vec::new() }
    }

    /// Makes it cover `values`, so that charts side by side can share a scale.
    pub fn covering(self, values: impl Into<Vec<f64>>) -> Self {
        Self { covered: values.into(), ..self }
    }

    pub(crate) fn position(&self, value: f64) -> Option<f64> {
        let position = match self.scale {
            Scale::Logarithmic { zero } if value <= 0.0 => zero?,
            Scale::Logarithmic { .. } => value.log10(),
            _ => value,
        };
        position.is_finite().then_some(position)
    }

    /// A range around `positions` that is never empty.
    pub(crate) fn range(&self, positions: impl Iterator<Item = f64>) -> Range<f64> {
        let positions = positions.chain(self.covered.iter().filter_map(|&it| self.position(it)));
        let ends = positions.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = ends.unwrap_or((0.0, 1.0));
        let (low, high) = match &self.scale {
            Scale::Names(names) => return -0.3..names.len().max(1) as f64 - 0.7,
            Scale::Logarithmic { .. } => (low.floor(), high.ceil().max(low.floor() + 1.0)),
            Scale::Linear if (low, high) == (0.0, 0.0) => (0.0, 1.0),
            Scale::Linear if high - low <= 1e-9 * high.abs() => {
                (low - high.abs() / 2.0, high + high.abs() / 2.0)
            }
            Scale::Linear => (low, high),
        };
        let room = 0.04 * (high - low);
        low - room..high + room
    }

    /// The most ticks to ask for, so that they fall on whole positions where those are needed.
    pub(crate) fn ticks(&self, range: &Range<f64>) -> usize {
        match self.scale {
            Scale::Linear => 10,
            // Thinned ticks could miss the one for zero.
            Scale::Logarithmic { zero: Some(_) } => (range.end - range.start) as usize + 1,
            _ => ((range.end - range.start) as usize + 1).clamp(2, 12),
        }
    }

    pub(crate) fn tick_text(&self, position: f64) -> String {
        let whole = position.round();
        match &self.scale {
            Scale::Linear => (position as f32 + 0.0).to_string(),
            _ if (position - whole).abs() > 1e-6 => String::new(),
            Scale::Logarithmic { zero } if *zero == Some(whole) => "0".into(),
            Scale::Logarithmic { .. } if whole.abs() < 4.0 => 10_f32.powi(whole as i32).to_string(),
            Scale::Logarithmic { .. } => format!("1e{whole}"),
            Scale::Names(names) => names.get(whole as usize).cloned().unwrap_or_default(),
        }
    }
}
