//! From delays to thresholds, through the proven bound.

use scheduler_common::MAX_THRESHOLD;
use scheduler_common::bound::fsb_departures;

const CAPACITY: u64 = MAX_THRESHOLD as u64;

/// What settles a class's threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Fixed(u64),
    /// The most that its bound W_i may be.
    Departures(u64),
}

/// The least that thresholds may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floor {
    /// One more than the class before. A delay that needs less is an error.
    Rising,
    /// Four, then twice the class before. A delay that needs less is missed.
    Preset,
}

impl Floor {
    fn after(self, previous: Option<u64>) -> u64 {
        match self {
            Self::Rising => previous.unwrap_or(0) + 1,
            Self::Preset => previous.map_or(4, |previous| 2 * previous),
        }
    }
}

/// The class whose target cannot be met, even with every threshold as low as it can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmet {
    /// A fixed threshold is below `least`.
    NotRising { class: usize, least: u64 },
    /// The least W_i is `least`.
    Delay { class: usize, least: u64 },
    /// The class needs more than the queue's capacity.
    Capacity { class: usize },
}

/// From class 0 down, gives each class the largest threshold that meets its target while every
/// later class can still meet its own.
pub fn derive(targets: &[Target], prices: &[u64], floor: Floor) -> Result<Vec<u64>, Unmet> {
    let mut chosen = Vec::new();
    if floor == Floor::Rising {
        let least = complete(&chosen, targets, prices, floor)?;
        if let Some(class) = least.iter().position(|&threshold| threshold > CAPACITY) {
            return Err(Unmet::Capacity { class });
        }
    }
    for &target in targets {
        let (mut low, mut high) = match target {
            Target::Fixed(threshold) => (threshold, threshold),
            Target::Departures(most) => (floor.after(chosen.last().copied()), most),
        };
        while low < high {
            let middle = high - (high - low) / 2;
            let fits = complete(&[&chosen[..], &[middle]].concat(), targets, prices, floor).is_ok();
            (low, high) = if fits { (middle, high) } else { (low, middle - 1) };
        }
        chosen.push(low);
    }
    Ok(fit_capacity(chosen, targets, floor))
}

/// Extends `chosen` with the least thresholds, and checks the targets from its last class on.
fn complete(
    chosen: &[u64],
    targets: &[Target],
    prices: &[u64],
    floor: Floor,
) -> Result<Vec<u64>, Unmet> {
    let mut thresholds = chosen.to_vec();
    for (class, &target) in targets.iter().enumerate().skip(chosen.len().saturating_sub(1)) {
        if class >= chosen.len() {
            let least = floor.after(thresholds.last().copied());
            thresholds.push(match target {
                Target::Fixed(threshold) if threshold < least => {
                    return Err(Unmet::NotRising { class, least });
                }
                Target::Fixed(threshold) => threshold,
                Target::Departures(_) => least,
            });
        }
        let least = fsb_departures(&thresholds, prices);
        if matches!(target, Target::Departures(most) if least > most) {
            return Err(Unmet::Delay { class, least });
        }
    }
    Ok(thresholds)
}

/// Scales the derived thresholds down in proportion, if the last is beyond the queue's capacity.
fn fit_capacity(mut thresholds: Vec<u64>, targets: &[Target], floor: Floor) -> Vec<u64> {
    let Some(&largest) = thresholds.last().filter(|&&largest| largest > CAPACITY) else {
        return thresholds;
    };
    for class in 0..thresholds.len() {
        if let Target::Departures(_) = targets[class] {
            let scaled =
                (u128::from(thresholds[class]) * u128::from(CAPACITY) / u128::from(largest)) as u64;
            let room_for_later = CAPACITY - (thresholds.len() - 1 - class) as u64;
            let least = floor.after(class.checked_sub(1).map(|above| thresholds[above]));
            thresholds[class] = scaled.max(least).min(room_for_later);
        }
    }
    thresholds
}
