//! Limits how often the relay wakes. Waking costs far more than a packet does, above all in a
//! virtual machine.

use scheduler_common::{Class, Nanos, Settings};

/// On average the relay wakes no more often than this, and handles all that has come due meanwhile.
const LONGEST_LAG: Nanos = Nanos(250_000);
/// Where it joins packets, a longer wait saves writes too. At 1 Gbit/s this is one GSO packet's time.
const LONGEST_LAG_WHEN_JOINING: Nanos = Nanos(500_000);
/// The lag is at most the top class's bound divided by this.
const BOUND_DIVISOR: u64 = 10;
/// So many wakes may come closer, so that a slow link's packets all leave on time.
const BURST: u64 = 32;

/// A token bucket of wakes.
#[derive(Default)]
pub struct Wakes {
    lag: Nanos,
    full_at: Nanos,
    /// Until then a queued packet may need all of its bound, so the relay wakes for each.
    punctual_until: Nanos,
    top_bound: Nanos,
}

impl Wakes {
    pub fn configure(&mut self, settings: &Settings, joins: bool) {
        let top = &settings.classes[Class::TOP];
        let assumed = settings.pace.time_of_many(settings.max_charge, top.threshold.into());
        self.top_bound = settings.delay_bound(Class::TOP).unwrap_or(assumed);
        let longest = if joins { LONGEST_LAG_WHEN_JOINING } else { LONGEST_LAG };
        self.lag = Nanos(self.top_bound.0 / BOUND_DIVISOR).min(longest);
    }

    /// How late a packet may leave for the sake of a wake saved, with the timer's own delay.
    pub fn margin(&self) -> Nanos {
        self.lag + self.lag
    }

    pub fn be_punctual(&mut self, now: Nanos) {
        self.punctual_until = now + self.top_bound;
    }

    /// Takes a token for a wake at `now`. Returns the least time from then until the next wake.
    pub fn rest(&mut self, now: Nanos) -> Nanos {
        let owed = self.full_at.since(now).min(Nanos(BURST * self.lag.0));
        let rests = owed.0 > (BURST - 1) * self.lag.0 && now >= self.punctual_until;
        self.full_at = now + owed + self.lag;
        if rests { self.lag } else { Nanos::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use scheduler_common::Rate;

    /// The wakes in a second in which there is always work after `gap`.
    fn wakes_a_second(gap: u64, punctual: bool) -> u64 {
        let (mut settings, mut wakes) = (Settings::new(&[411, 8874], 1), Wakes::default());
        settings.shape(Rate(1_000_000_000));
        wakes.configure(&settings, false);
        let next = |&now: &Nanos| {
            if punctual {
                wakes.be_punctual(now);
            }
            Some(now + wakes.rest(now).max(Nanos(gap))).filter(|&it| it < Nanos::from_millis(1000))
        };
        std::iter::successors(Some(Nanos::ZERO), next).count() as u64
    }

    #[test]
    fn only_frequent_wakes_are_put_off_and_none_while_a_bound_is_tight() {
        assert_eq!(wakes_a_second(500_000, false), 2000);
        assert!((4000..4300).contains(&wakes_a_second(12_000, false)));
        assert_eq!(wakes_a_second(10_000, true), 100_000);
    }
}
