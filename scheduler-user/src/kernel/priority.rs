//! The calling thread's scheduling policy.

#![allow(unsafe_code)]

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io;
use std::time::Duration;

/// The lowest, which is below the kernel's threads for interrupts.
const REAL_TIME_PRIORITY: u8 = 1;

/// Lets this process go real-time without capabilities, where it may raise its limits. The kernel
/// kills it if it then runs for `longest_run` without sleeping.
pub fn prepare_for_real_time(longest_run: Duration) -> io::Result<()> {
    let limit = |value| Rlimit { current: Some(value), maximum: Some(value) };
    setrlimit(Resource::Rtprio, limit(REAL_TIME_PRIORITY.into())).ok();
    let allowed = getrlimit(Resource::Rttime).maximum.unwrap_or(u64::MAX);
    Ok(setrlimit(Resource::Rttime, limit(allowed.min(longest_run.as_micros() as u64)))?)
}

/// Threads that this one starts are ordinary ones either way.
pub fn set_real_time(on: bool) -> io::Result<()> {
    let policy = if on { libc::SCHED_FIFO } else { libc::SCHED_OTHER } | libc::SCHED_RESET_ON_FORK;
    let priority = if on { libc::c_int::from(REAL_TIME_PRIORITY) } else { 0 };
    // SAFETY: the kernel's `sched_param` is one integer, which outlives the call. musl's wrapper
    // of this call always fails.
    match unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &raw const priority) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
