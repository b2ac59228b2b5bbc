//! Flags that describe traffic, and checks across flags.

use crate::config::{List, Probability, Size, Threshold, parse_rate};
use crate::planning::traffic::{Burstiness, Load, SizeLaw, SlotLaw, Source};
use crate::planning::usage;
use anyhow::Result;
use scheduler_common::{MAX_CLASSES, Rate};
use std::ops::RangeInclusive;

/// With these a packet takes a millisecond.
const DEFAULT_RATE: Rate = Rate(8_000_000);
const DEFAULT_SIZE: Size = Size { bits: 8_000 };
const DEFAULT_INPUTS: u64 = 16;
/// In slots or packet times. These give `pj` and `mbp` the same mean wait before a jump.
pub const DEFAULT_JUMP_AFTER: u64 = 3;
pub const DEFAULT_JUMP_PROBABILITY: Probability = Probability(0.25);

/// A parser for whole numbers, which may be written like `1e7`.
pub fn whole(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| {
        let number = text.parse::<f64>().ok().filter(|n| n.fract() == 0.0 && *n >= 0.0);
        let number = number.map(|number| number as u64).filter(|number| range.contains(number));
        number
            .ok_or_else(|| format!("give a whole number from {} to {}", range.start(), range.end()))
    }
}

/// The number of classes that the list after `flag` sets.
pub fn class_count<T>(flag: &str, list: &[T]) -> Result<usize> {
    match list.len() {
        count @ ..=MAX_CLASSES => Ok(count),
        count => usage(format!("{flag} lists {count} classes; give {MAX_CLASSES} at most")),
    }
}

/// A value for each class, from a list of one or of that many.
pub fn for_each_class<T: Copy>(
    flag: &str,
    list: Option<&List<T>>,
    default: T,
    classes: usize,
) -> Result<Vec<T>> {
    match list.map_or(&[default][..], |list| &list.0) {
        &[one] => Ok(vec![one; classes]),
        each if each.len() == classes => Ok(each.to_vec()),
        other => usage(format!(
            "{flag} has {} values for {classes} classes; give one for each, or one for all",
            other.len()
        )),
    }
}

/// The values of `--thresholds`, once they are known to rise and to suit the classes.
pub fn rising(thresholds: &List<Threshold>, classes: usize) -> Result<Vec<u32>> {
    let values: Vec<_> = thresholds.0.iter().map(|threshold| threshold.0).collect();
    if values.len() != classes {
        let count = values.len();
        usage(format!("--thresholds has {count} values for {classes} loads; give one for each"))
    } else if !values.is_sorted_by(|above, below| above < below) {
        usage("--thresholds must rise, since each counts the classes above it too; try 10,20,30")
    } else {
        Ok(values)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Arrivals {
    Binomial,
    Geometric,
    Poisson,
}

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct SlotFlags {
    /// How the number of arrivals in a slot is distributed [default: binomial]
    #[arg(long, value_name = "LAW", ignore_case = true)]
    arrivals: Option<Arrivals>,

    /// For binomial arrivals: the most packets in one slot [default: 16]
    #[arg(long, value_name = "N", value_parser = whole(2..=10_000))]
    inputs: Option<u64>,
}

impl SlotFlags {
    pub fn law(&self, loads: &[Load]) -> Result<SlotLaw> {
        let inputs = self.inputs.unwrap_or(DEFAULT_INPUTS) as u32;
        match (self.arrivals.unwrap_or(Arrivals::Binomial), self.inputs) {
            (Arrivals::Binomial, _) if Load::total(loads) >= inputs.into() => usage(format!(
                "{inputs} inputs need a load below {inputs}; lower --load or raise --inputs"
            )),
            (Arrivals::Binomial, _) => Ok(SlotLaw::Binomial { inputs }),
            (_, Some(_)) => usage("--inputs is for binomial arrivals; leave it out"),
            (Arrivals::Geometric, None) => Ok(SlotLaw::Geometric),
            (Arrivals::Poisson, None) => Ok(SlotLaw::Poisson),
        }
    }
}

#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct SourceFlags {
    /// The link's rate [default for made-up traffic: 8mbit]
    #[arg(long, value_parser = parse_rate)]
    pub rate: Option<Rate>,

    /// The mean packet size, for all classes or for each [default: 1000B]
    #[arg(long, value_name = "SIZE,...")]
    mean_size: Option<List<Size>>,

    /// How sizes vary: fixed, exponential, truncated, or a squared coefficient of variation
    /// [default: fixed]
    #[arg(long, value_name = "LAW,...")]
    sizes: Option<List<SizeLaw>>,

    /// The squared coefficient of variation of the gaps; above 1 packets come in batches
    /// [default: 1]
    #[arg(long, value_name = "SCV,...")]
    pub burstiness: Option<List<Burstiness>>,
}

impl SourceFlags {
    pub fn sources(&self, loads: &[Load], default_sizes: SizeLaw) -> Result<Vec<Source>> {
        let (classes, rate) = (loads.len(), self.rate.unwrap_or(DEFAULT_RATE));
        let means = for_each_class("--mean-size", self.mean_size.as_ref(), DEFAULT_SIZE, classes)?;
        let sizes = for_each_class("--sizes", self.sizes.as_ref(), default_sizes, classes)?;
        let bursts =
            for_each_class("--burstiness", self.burstiness.as_ref(), Burstiness::POISSON, classes)?;
        let source = |class: usize| Source {
            load: loads[class],
            burstiness: bursts[class],
            sizes: sizes[class],
            service_seconds: means[class].bits as f64 / rate.0 as f64,
        };
        Ok((0..classes).map(source).collect())
    }
}
