//! A TCP flow that sends as fast as it can.

use super::Route;
use crate::wire::{Wire, wall_clock};
use crate::{Host, millis};
use nix::time::ClockId;
use socket2::SockRef;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

/// A prime, so that no segment lost, doubled or moved can go unseen.
const PATTERN: usize = 65_521;

pub struct Transfer {
    ends: [TcpStream; 2],
    received: Arc<AtomicU64>,
    receiver: Option<JoinHandle<()>>,
}

impl Transfer {
    pub fn start(route: Route) -> Self {
        let listener = route.to.enter(|| TcpListener::bind((route.address, 0))).unwrap();
        let mut sender =
            route.from.enter(|| TcpStream::connect(listener.local_addr().unwrap())).unwrap();
        let (mut receiver, _) = listener.accept().unwrap();
        SockRef::from(&sender).set_tcp_congestion(b"cubic").unwrap();
        // Closing then throws away what is unsent, so nothing of this flow outlives it.
        SockRef::from(&sender).set_linger(Some(Duration::ZERO)).unwrap();
        let ends = [sender.try_clone().unwrap(), receiver.try_clone().unwrap()];

        let pattern: Vec<u8> =
            (0..2 * PATTERN).map(|at| (((at % PATTERN) * 2_654_435_761) >> 13) as u8).collect();
        let (once, received) = (pattern[..PATTERN].to_vec(), Arc::new(AtomicU64::new(0)));
        std::thread::spawn(move || while sender.write_all(&once).is_ok() {});
        let total = received.clone();
        let receiver = std::thread::spawn(move || {
            let mut buffer = vec![0; PATTERN];
            while let Ok(length @ 1..) = receiver.read(&mut buffer) {
                let at = total.fetch_add(length as u64, Relaxed) as usize % PATTERN;
                assert!(
                    buffer[..length] == pattern[at..][..length],
                    "the bytes received are not those sent"
                );
            }
        });
        Self { ends, received, receiver: Some(receiver) }
    }

    /// The bytes that have arrived.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Ends the flow, checks that every byte came unchanged, and returns their number.
    pub fn finish(mut self) -> u64 {
        self.shut_down();
        self.receiver.take().unwrap().join().unwrap();
        self.received()
    }

    fn shut_down(&self) {
        self.ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.shut_down();
    }
}

/// Measures the one-way delay of TCP's own full packets, to within half a millisecond, from the
/// timestamps in them. Make it before the transfers start.
pub struct TransferDelays {
    capturing: Arc<AtomicBool>,
    thread: JoinHandle<Vec<(Duration, Duration)>>,
}

impl TransferDelays {
    pub fn capture(from: &Host, to: &Host, device: &str) -> Self {
        // Timestamps are then the monotonic clock's milliseconds, with no random offset.
        from.sysctl("net/ipv4/tcp_timestamps", "2");
        let (wire, capturing) = (Wire::capture(to, device), Arc::new(AtomicBool::new(true)));
        let boot = wall_clock() - Duration::from(ClockId::CLOCK_MONOTONIC.now().unwrap());
        let keep_capturing = capturing.clone();
        let thread = std::thread::spawn(move || {
            let mut samples = Vec::new();
            while keep_capturing.load(Relaxed) {
                let Some((frame, arrived)) = wire.receive_timed(millis(50)) else { continue };
                // IPv4 without options, TCP, and the timestamp option where Linux puts it.
                if frame.len() > 1000 && frame[23] == 6 && frame[54..58] == [1, 1, 8, 10] {
                    let stamp = u32::from_be_bytes(*frame[58..].first_chunk().unwrap());
                    let now = arrived - boot;
                    let whole = (now.as_millis() as u32).wrapping_sub(stamp);
                    let delay = millis(whole.into())
                        + Duration::from_nanos((now.subsec_nanos() % 1_000_000).into());
                    samples.push((arrived, delay.saturating_sub(Duration::from_micros(500))));
                }
            }
            samples
        });
        Self { capturing, thread }
    }

    /// The delays of packets that arrived from `start` on the wall clock.
    pub fn finish(self, start: Duration) -> Vec<Duration> {
        self.capturing.store(false, Relaxed);
        let samples = self.thread.join().unwrap();
        samples
            .into_iter()
            .filter(|&(arrived, _)| arrived >= start)
            .map(|(_, delay)| delay)
            .collect()
    }
}
