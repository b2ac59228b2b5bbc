//! Runs the relay at a real-time priority, for as long as that cannot harm the machine.

use crate::kernel::priority::{prepare_for_real_time, set_real_time};
use rustix::time::{ClockId, clock_gettime};
use scheduler_common::Nanos;
use std::time::Duration;

/// It applies whenever the relay is not real-time.
const NICENESS: i32 = -20;
/// The relay gives up its priority once it has used more than this much of a processor.
const MOST_PERCENT: u64 = 75;
const WINDOW: Nanos = Nanos::from_millis(50);
/// It takes it again when it has stayed under that for this long.
const RESPITE: Nanos = Nanos::from_millis(1000);
/// A relay that is caught in a loop cannot give anything up, so the kernel kills it after this long.
const LONGEST_RUN: Duration = Duration::from_secs(1);

pub struct Priority {
    allowed: bool,
    real_time: bool,
    window_start: Nanos,
    /// The thread's processor time at the window's start.
    used: Nanos,
    respite_until: Nanos,
}

impl Priority {
    /// Takes what this process is allowed. The relay works without, only less punctually.
    pub fn raise(now: Nanos) -> Self {
        rustix::process::setpriority_process(None, NICENESS).ok();
        let allowed = prepare_for_real_time(LONGEST_RUN).and_then(|()| set_real_time(true)).is_ok();
        let (used, respite_until) = (processor_time(), Nanos::ZERO);
        Self { allowed, real_time: allowed, window_start: now, used, respite_until }
    }

    /// The relay calls this in every turn of its loop.
    pub fn review(&mut self, now: Nanos) {
        let elapsed = now.since(self.window_start);
        if !self.allowed || elapsed < WINDOW {
            return;
        }
        let before = std::mem::replace(&mut self.used, processor_time());
        self.window_start = now;
        if 100 * self.used.since(before).0 > MOST_PERCENT * elapsed.0 {
            self.respite_until = now + RESPITE;
        }
        let wanted = now >= self.respite_until;
        if wanted != self.real_time {
            self.real_time = wanted;
            self.allowed = set_real_time(wanted).is_ok();
        }
    }
}

fn processor_time() -> Nanos {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Nanos(Duration::try_from(time).map_or(0, |time| time.as_nanos() as u64))
}
