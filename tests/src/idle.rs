//! Speeds up a guest with an exact clock by never letting it halt.
//!
//! Whenever the guest halts, QEMU wakes another thread to move the clock on, and a shaper halts
//! several times for each packet. No-ops move the clock too, and QEMU translates them to nothing.

#![allow(unsafe_code)]

use std::io::Error;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Runs `work` at real-time priority, with no-ops in all the time that is left over. It must not
/// wait for the host's files, since the guest's clock races ahead meanwhile.
///
/// Also returns the share of the time in which the guest had real work.
pub fn without_halting<T: Send>(work: impl FnOnce() -> T + Send) -> (T, f64) {
    // Not even this program's own code may be fetched from the host.
    for line in std::fs::read_to_string("/proc/self/maps").unwrap().lines() {
        if let Some(at) = line.find('/').filter(|_| line.contains(" r-xp ")) {
            std::fs::read(&line[at..]).unwrap();
        }
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let idler = scope.spawn(|| {
            set_policy(libc::SCHED_IDLE, 0);
            let (start, mut spare) = (Instant::now(), Duration::ZERO);
            while !done.load(Relaxed) {
                // SAFETY: it touches only the register that it is given. The alignment keeps the
                // loop in one page, where QEMU can chain it to itself.
                unsafe {
                    #[cfg(target_arch = "aarch64")]
                    std::arch::asm!(
                        ".p2align 11", "2:", ".rept 500", "nop", ".endr", "subs {0:w}, {0:w}, 1", "b.ne 2b",
                        inout(reg) 2000 => _,
                        options(nomem, nostack),
                    );
                    #[cfg(target_arch = "x86_64")]
                    std::arch::asm!(
                        ".p2align 9", "2:", ".rept 500", "nop", ".endr", "dec {0:e}", "jnz 2b",
                        inout(reg) 2000 => _,
                        options(nomem, nostack),
                    );
                }
                // Each instruction takes a nanosecond.
                spare += Duration::from_nanos(502 * 2000);
            }
            1.0 - spare.div_duration_f64(start.elapsed())
        });
        let worker = scope.spawn(|| {
            set_policy(libc::SCHED_FIFO, 1);
            work()
        });
        let result = worker.join();
        done.store(true, Relaxed);
        (result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)), idler.join().unwrap())
    })
}

/// Of the calling thread, and those that it starts.
fn set_policy(policy: libc::c_int, sched_priority: libc::c_int) {
    // SAFETY: the parameters outlive the call, which only reads them.
    let result =
        unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) };
    assert_eq!(result, 0, "cannot set the scheduling policy: {}", Error::last_os_error());
}
