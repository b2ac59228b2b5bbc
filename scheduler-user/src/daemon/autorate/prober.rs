//! Sends one interface's probes, and gathers their answers.

use crate::autorate::{Answer, Probe, Seconds, icmp};
use crate::kernel::icmp::{IcmpSocket, source_address};
use anyhow::{Context, Result};
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

/// The most answers read from a socket at one waking, so that no flood can hold us up.
const MOST_ANSWERS: usize = 256;
/// If the wall clock has moved this much against the monotonic one, someone has set it.
const CLOCK_STEP: Duration = Duration::from_millis(2);
/// How often the interface is asked whether it has another address.
const ADDRESS_CHECK: Duration = Duration::from_secs(3);

pub struct Prober {
    device: u32,
    identifier: u16,
    /// The sockets for IPv4 and IPv6, each opened when it is first needed.
    sockets: [Option<IcmpSocket>; 2],
    /// The address of each, and when that was found.
    sources: [Option<(Option<IpAddr>, Instant)>; 2],
    start: Instant,
    /// The wall clock's time at `start`, as it seemed when answers were last read.
    start_on_wall: SystemTime,
}

impl Prober {
    pub fn new(device: u32, identifier: u16) -> Self {
        let (start, start_on_wall) = (Instant::now(), SystemTime::now());
        Self { device, identifier, sockets: [None, None], sources: [None; 2], start, start_on_wall }
    }

    pub fn now(&self) -> Seconds {
        self.start.elapsed().as_secs_f64()
    }

    pub fn send(&mut self, probe: &Probe) -> Result<()> {
        let ipv6 = probe.to.is_ipv6();
        let known = &mut self.sources[usize::from(ipv6)];
        if known.is_none_or(|(_, found_at)| found_at.elapsed() > ADDRESS_CHECK) {
            let source = source_address(self.device, probe.to);
            if known.replace((source, Instant::now())).is_some_and(|(old, _)| old != source) {
                self.sockets[usize::from(ipv6)] = None;
            }
        }
        let source = known.and_then(|(source, _)| source);
        let socket = match &mut self.sockets[usize::from(ipv6)] {
            Some(socket) => socket,
            closed => closed.insert(
                IcmpSocket::open(ipv6, self.device, source, self.identifier)
                    .context("cannot open a socket for probes, which takes CAP_NET_RAW")?,
            ),
        };
        let sent = socket.send(&icmp::request(probe, self.identifier), probe.to);
        sent.with_context(|| format!("cannot probe {}", probe.to))
    }

    /// The answers that have come, oldest first.
    pub fn answers(&mut self) -> Vec<Answer> {
        // The kernel stamps packets by the wall clock.
        let start = SystemTime::now() - self.start.elapsed();
        let shift = start.duration_since(std::mem::replace(&mut self.start_on_wall, start));
        let steady = shift.unwrap_or_else(|back| back.duration()) < CLOCK_STEP;
        let (mut answers, mut buffer) = (Vec::new(), [0; 128]);
        for socket in self.sockets.iter().flatten() {
            for _ in 0..MOST_ANSWERS {
                let Some(it) = socket.receive(&mut buffer) else { break };
                if let Some(at) = it.at.duration_since(start).ok().filter(|_| steady) {
                    answers.extend(icmp::answer(
                        it.packet,
                        it.from,
                        self.identifier,
                        at.as_secs_f64(),
                    ));
                }
            }
        }
        answers.sort_by(|a, b| a.received.total_cmp(&b.received));
        answers
    }
}
