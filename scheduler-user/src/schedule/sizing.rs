//! Fits the classes to a link: their thresholds and their policers.

use super::thresholds::{self, Floor, Target, Unmet};
use crate::config::{ClassSpec, Mistake, PolicerRate, PolicerSpec, Policy};
use crate::human;
use bytemuck::Zeroable;
use scheduler_common::settings::Policing;
use scheduler_common::{Bytes, MAX_THRESHOLD, Nanos, Pace, Rate, bound};

/// What presets are sized for where the link's speed is unknown.
const ASSUMED_RATE: Rate = Rate(1_000_000_000);
/// A policer's burst, unless stated, is this long at its rate, and four packets at least.
const BURST_TIME: Nanos = Nanos::from_millis(20);

/// The link, as far as bounds depend on it.
pub struct Sizing {
    pub rate: Option<Rate>,
    pub max_charge: Bytes,
    pub charges_drops: bool,
}

impl Sizing {
    pub fn pace(&self) -> Pace {
        Pace::of(self.rate.unwrap_or(ASSUMED_RATE))
    }

    fn time(&self, departures: u64) -> Nanos {
        let longest = bound::longest_departure(self.max_charge, self.charges_drops);
        bound::time(departures, self.pace(), longest)
    }

    /// The largest W whose bound is within `delay`.
    fn departures_within(&self, delay: Nanos) -> u64 {
        let (mut low, mut high) = (0, 1 << 40);
        while low < high {
            let middle = high - (high - low) / 2;
            let fits = self.time(middle) <= delay;
            (low, high) = if fits { (middle, high) } else { (low, middle - 1) };
        }
        low
    }

    pub fn thresholds(
        &self,
        policy: &Policy,
        classes: &[ClassSpec],
        prices: &[u64],
    ) -> Result<Vec<u16>, Mistake> {
        let preset = policy.classes.is_none() && policy.thresholds.is_none();
        let target = |(index, class): (usize, &ClassSpec)| {
            let mistake = |key, text: &str| {
                Err(Mistake::in_class(index, key, format!("{} {text}", class.name)))
            };
            match (class.threshold, class.delay) {
                (Some(threshold), None) => Ok(Target::Fixed(threshold.0.into())),
                (None, Some(delay)) if preset || self.rate.is_some() => {
                    Ok(Target::Departures(self.departures_within(delay.0)))
                }
                (None, Some(_)) => mistake(
                    "delay",
                    "has a delay, but the device reports no speed; give a `rate`, or a `threshold` in its place",
                ),
                (Some(_), Some(_)) => {
                    mistake("threshold", "has both a `delay` and a `threshold`; keep one")
                }
                (None, None) => {
                    mistake("name", "needs a `delay` like 20ms, or a `threshold` in packets")
                }
            }
        };
        let targets = classes.iter().enumerate().map(target).collect::<Result<Vec<_>, _>>()?;
        let derived = thresholds::derive(
            &targets,
            prices,
            if preset { Floor::Preset } else { Floor::Rising },
        );
        let derived = derived.map_err(|unmet| self.explain(policy, classes, unmet))?;
        Ok(derived.into_iter().map(|threshold| threshold as u16).collect())
    }

    fn explain(&self, policy: &Policy, classes: &[ClassSpec], unmet: Unmet) -> Mistake {
        match unmet {
            Unmet::NotRising { class, least } => {
                let message = format!(
                    "thresholds must rise from class to class, since each counts the classes above it too; \
                     give {} (K{class}) at least {least}",
                    classes[class].name
                );
                match policy.thresholds {
                    Some(_) => Mistake::new(message).under("thresholds"),
                    None => Mistake::in_class(class, "threshold", message),
                }
            }
            Unmet::Delay { class, least } => {
                // Rounded up to three digits, so that the figure shown is itself accepted.
                let exact = self.time(least).0;
                let step = 10_u64.pow(exact.ilog10().saturating_sub(2));
                let has_price = class > 0 && policy.factor() > 1;
                let or_m = if has_price { ", or lower `m`" } else { "" };
                let message = format!(
                    "{}'s delay cannot be met at {}; the least that can is {}. Raise the delay or the rate{or_m}",
                    classes[class].name,
                    human::rate(self.rate.unwrap_or(ASSUMED_RATE)),
                    human::duration(Nanos(exact.div_ceil(step).saturating_mul(step)))
                );
                Mistake::in_class(class, "delay", message)
            }
            Unmet::Capacity { class } => {
                let name = &classes[class].name;
                let message = format!(
                    "{name} has no room within {MAX_THRESHOLD} packets; lower the thresholds before it"
                );
                Mistake::in_class(class, "delay", message)
            }
        }
    }

    /// A share of the whole link needs no meter, and has a pace of zero.
    pub fn share(&self, share: PolicerRate) -> Pace {
        let link = self.rate.unwrap_or(ASSUMED_RATE);
        Some(share.on(link)).filter(|&rate| rate < link).map_or(Pace::zeroed(), Pace::of)
    }

    pub fn policing(&self, spec: &PolicerSpec) -> Result<Policing, String> {
        let rate = spec.rate.on(self.rate.unwrap_or(ASSUMED_RATE));
        let (pace, packet) = (Pace::of(rate), self.max_charge);
        let burst = match spec.burst.map(|size| size.bytes()) {
            Some(burst) if burst < packet => {
                return Err(format!(
                    "a burst of {} bytes would never pass a full packet; give {} or more",
                    burst.0, packet.0
                ));
            }
            Some(burst) => pace.time_of_many(burst, 1),
            None => pace.time_of_many(packet, 4).max(BURST_TIME),
        };
        Ok(Policing { pace, burst, excess: spec.excess.map(Into::into).unwrap_or_default() })
    }
}
