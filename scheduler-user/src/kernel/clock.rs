//! The clock that the kernel programs read.

use rustix::time::{ClockId, clock_gettime};
use scheduler_common::Nanos;
use std::sync::LazyLock;

const SECOND: i64 = 1_000_000_000;

/// The machine's monotonic clock, even in a time namespace that shifts this process's.
pub fn now() -> Nanos {
    static SHIFT: LazyLock<i64> = LazyLock::new(|| {
        let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok();
        offsets.and_then(|offsets| shift(&offsets)).unwrap_or(0)
    });
    let (shift, time) = (*SHIFT, clock_gettime(ClockId::Monotonic));
    Nanos((time.tv_sec * SECOND + time.tv_nsec - shift).cast_unsigned())
}

fn shift(offsets: &str) -> Option<i64> {
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?;
    let mut numbers = line.split_whitespace().flat_map(str::parse::<i64>);
    Some(numbers.next()? * SECOND + numbers.next()?)
}
