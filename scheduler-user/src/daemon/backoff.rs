//! Spaces out attempts, so that the daemon never fights another tool or a fault in a tight loop.

use std::time::{Duration, Instant};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// After this long without an attempt, the trouble counts as over.
const CALM: Duration = Duration::from_secs(300);

/// The first attempt is free, and each further one waits twice as long as the last.
#[derive(Default)]
pub struct Backoff {
    /// When the last attempt was, and the wait after it.
    last: Option<(Instant, Duration)>,
}

impl Backoff {
    /// When the next attempt is allowed, unless that is now.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        self.last.map(|(at, wait)| at + wait).filter(|&allowed| allowed > now)
    }

    pub fn count_attempt(&mut self, now: Instant) {
        let wait = match self.last {
            Some((at, wait)) if now < at + CALM => (2 * wait).min(LONGEST_WAIT),
            _ => FIRST_WAIT,
        };
        self.last = Some((now, wait));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_minute_and_start_over_after_a_calm() {
        let (mut backoff, mut now) = (Backoff::default(), Instant::now());
        assert_eq!(backoff.blocked_until(now), None);
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            backoff.count_attempt(now);
            let allowed = backoff.blocked_until(now).unwrap();
            assert_eq!(allowed - now, Duration::from_secs(seconds));
            now = allowed;
            assert_eq!(backoff.blocked_until(now), None);
        }
        now += CALM;
        backoff.count_attempt(now);
        assert_eq!(backoff.blocked_until(now), Some(now + FIRST_WAIT));
    }
}
