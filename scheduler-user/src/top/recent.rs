//! What happened between two readings.

use crate::attachment::{Census, Status};
use bytemuck::Zeroable;
use scheduler_common::counters::ClassCounters;
use scheduler_common::{Nanos, Rate};
use std::time::{Duration, Instant};

pub struct Reading {
    pub at: Instant,
    statuses: Vec<(Status, Option<Census>)>,
}

/// An attachment as it is, with the activity of each of its classes.
pub struct Recent {
    pub status: Status,
    pub activity: Vec<Activity>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Activity {
    pub rate: Rate,
    /// `None` if nothing was sent.
    pub p99_delay: Option<Nanos>,
    pub overflows_per_second: f64,
    pub drops_per_second: f64,
    pub late_packets: u64,
}

impl Reading {
    pub fn new(statuses: Vec<Status>) -> Self {
        let at = Instant::now();
        let censuses: Vec<_> = statuses.iter().map(Census::take).collect();
        Self { at, statuses: statuses.into_iter().zip(censuses).collect() }
    }

    pub fn since(&self, earlier: &Self) -> Vec<Recent> {
        let recent = |(status, census): &(Status, Option<Census>)| {
            let same = |it: &Status| it.device == status.device && it.direction == status.direction;
            let same = earlier.statuses.iter().find(|(it, _)| same(it));
            let usage =
                same.and_then(|(_, before)| census.as_ref()?.since(before.as_ref()?, status));
            let before = same.map_or(&[][..], |(it, _)| &it.classes);
            let activity = status.classes.iter().map(|class| {
                // What a class did before we first saw it may be of any age.
                let before = before.iter().find(|it| it.name == class.name).unwrap_or(class);
                Activity::between(&before.counters, &class.counters, self.at - earlier.at)
            });
            Recent { activity: activity.collect(), status: Status { usage, ..status.clone() } }
        };
        self.statuses.iter().map(recent).collect()
    }
}

impl Activity {
    fn between(before: &ClassCounters, now: &ClassCounters, time: Duration) -> Self {
        let gained = difference(before, now).unwrap_or(*now);
        let per_second = |count| if count == 0 { 0.0 } else { count as f64 / time.as_secs_f64() };
        Self {
            rate: Rate((8.0 * per_second(gained.sent_bytes)) as u64),
            p99_delay: gained.delay_quantile(990),
            overflows_per_second: per_second(gained.overflows),
            drops_per_second: per_second(gained.dropped()),
            late_packets: gained.late,
        }
    }
}

/// `None` if any counter has fallen, as when the attachment was made again and began from zero.
fn difference(before: &ClassCounters, now: &ClassCounters) -> Option<ClassCounters> {
    fn words(counters: &ClassCounters) -> &[u64] {
        bytemuck::cast_slice(std::slice::from_ref(counters))
    }
    let mut gained = ClassCounters::zeroed();
    let places = bytemuck::cast_slice_mut::<_, u64>(std::slice::from_mut(&mut gained));
    for ((place, now), before) in places.iter_mut().zip(words(now)).zip(words(before)) {
        *place = now.checked_sub(*before)?;
    }
    // It is no sum, and still caps any delay since.
    Some(ClassCounters { max_delay: now.max_delay, ..gained })
}

#[cfg(test)]
mod tests {
    use super::*;
    use scheduler_common::counters::Histogram;

    fn after_sending(mut counters: ClassCounters, packets: u64, delay: Nanos) -> ClassCounters {
        counters.delays.0[Histogram::bucket(delay)] += packets;
        counters.sent_bytes += 1000 * packets;
        counters.max_delay = counters.max_delay.max(delay);
        counters
    }

    #[test]
    fn old_delays_do_not_show() {
        let before = after_sending(ClassCounters::zeroed(), 1000, Nanos::from_millis(90));
        let now = after_sending(before, 250, Nanos::from_millis(2));
        let activity = Activity::between(&before, &now, Duration::from_secs(2));
        assert_eq!(activity.rate, Rate(1_000_000));
        assert!((1_800_000..2_500_000).contains(&activity.p99_delay.unwrap().0));
        let idle = Activity::between(&now, &now, Duration::ZERO);
        assert_eq!((idle.rate, idle.p99_delay), (Rate(0), None));
    }

    #[test]
    fn counters_that_began_again_count_from_zero() {
        let before = after_sending(ClassCounters::zeroed(), 1000, Nanos::from_millis(90));
        let now = after_sending(ClassCounters::zeroed(), 2000, Nanos::from_millis(2));
        assert_eq!(Activity::between(&before, &now, Duration::from_secs(1)).rate, Rate(16_000_000));
    }
}
