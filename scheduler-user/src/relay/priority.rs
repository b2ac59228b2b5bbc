//! Runs the relay at a real-time priority, for as long as that cannot harm the machine.

use crate::kernel::priority::{prepare_for_real_time, set_real_time};
use scheduler_common::Nanos;
use std::time::Duration;

/// It applies whenever the relay is not real-time.
const NICENESS: i32 = -20;
/// The relay gives up its priority once it has been awake for more than this much of the time. Its
/// processor time would not do, as some kernels leave out the softirqs that its writes run.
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
    awake: Nanos,
    respite_until: Nanos,
}

impl Priority {
    /// Takes what this process is allowed. The relay works without, only less punctually.
    pub fn raise(now: Nanos) -> Self {
        rustix::process::setpriority_process(None, NICENESS).ok();
        let allowed = prepare_for_real_time(LONGEST_RUN).and_then(|()| set_real_time(true)).is_ok();
        let (awake, respite_until) = (Nanos::ZERO, Nanos::ZERO);
        Self { allowed, real_time: allowed, window_start: now, awake, respite_until }
    }

    /// The relay calls this in every turn of its loop, just before it sleeps.
    pub fn review(&mut self, woke_at: Nanos, now: Nanos) {
        self.awake += now.since(woke_at);
        let elapsed = now.since(self.window_start);
        if !self.allowed || elapsed < WINDOW {
            return;
        }
        self.window_start = now;
        if 100 * std::mem::take(&mut self.awake).0 > MOST_PERCENT * elapsed.0 {
            self.respite_until = now + RESPITE;
        }
        let wanted = now >= self.respite_until;
        if wanted != self.real_time {
            self.real_time = wanted;
            self.allowed = set_real_time(wanted).is_ok();
        }
    }
}
