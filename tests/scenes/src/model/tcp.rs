//! Both ends of a TCP connection: CUBIC (RFC 9438) with proportional rate reduction (RFC 6937), tail
//! loss probes (RFC 8985) and delayed ACKs. The network never reorders, so any gap is a loss.

use super::{FULL, TCP_HEADERS};
use std::collections::VecDeque;
use std::time::Duration;

const SEGMENT: u32 = FULL - TCP_HEADERS;
const FIRST_WINDOW: f64 = 10.0;
const BACK_OFF: f64 = 0.7;
const CUBIC_SCALE: f64 = 0.4;
const ACK_DELAY: Duration = Duration::from_millis(40);
/// A receiver acknowledges so many segments at once, at the start and after a loss.
const QUICK_ACKS: u32 = 16;
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub number: u32,
    pub bytes: u32,
    pub may_be_marked: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ack {
    newest: u32,
    echoes_mark: bool,
}

struct InFlight {
    number: u32,
    /// Zero for a SYN.
    payload: u32,
    sent: Duration,
    arrived: bool,
}

/// A window on its way down, which lasts until the segment `until` is acknowledged.
struct Reduction {
    until: u32,
    from: f64,
    delivered: f64,
    sent: f64,
}

#[derive(Default)]
pub(super) struct Connection {
    unsent: u64,
    unreceived: u64,
    /// The payloads that are to be sent again.
    lost: Vec<u32>,
    flight: VecDeque<InFlight>,
    next_number: u32,
    /// These three are in segments.
    window: f64,
    slow_start_until: f64,
    last_peak: f64,
    /// When the window last began to grow, and how large it was.
    epoch: Option<(Duration, f64)>,
    /// The window that Reno would have.
    reno: f64,
    reduction: Option<Reduction>,
    smoothed: Option<Duration>,
    shortest: Duration,
    last_progress: Duration,
    /// The probes and timeouts since then.
    silences: u32,
    pending_ack: Option<(Duration, Ack)>,
    expected: u32,
    quick_acks: u32,
}

impl Connection {
    pub fn new(bytes: u64) -> Self {
        Self {
            unsent: bytes,
            unreceived: bytes,
            window: FIRST_WINDOW,
            slow_start_until: f64::INFINITY,
            shortest: Duration::MAX,
            quick_acks: QUICK_ACKS,
            ..Self::default()
        }
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.smoothed
    }

    pub fn is_complete(&self) -> bool {
        self.unreceived == 0
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.timeout().into_iter().chain(self.pending_ack.map(|it| it.0)).min()
    }

    fn timeout(&self) -> Option<Duration> {
        let wait = match self.smoothed {
            None => FIRST_TIMEOUT,
            Some(trip) if self.silences == 0 && self.flight.len() > 1 => 2 * trip,
            Some(trip) => 2 * trip + LEAST_TIMEOUT,
        };
        let backed_off = wait * (1 << self.silences.saturating_sub(1).min(6));
        self.flight.back().map(|newest| newest.sent.max(self.last_progress) + backed_off)
    }

    /// Returns the payload that is new to the receiver.
    pub fn receive(&mut self, number: u32, marked: bool, now: Duration) -> u32 {
        if number != std::mem::replace(&mut self.expected, number + 1) {
            self.quick_acks = self.quick_acks.max(QUICK_ACKS.min(self.window as u32));
        }
        self.quick_acks = self.quick_acks.max(2 * u32::from(marked));
        let earlier = self.pending_ack.take();
        let at_once = earlier.is_some() || self.quick_acks != 0;
        self.quick_acks = self.quick_acks.saturating_sub(1);
        let ack = Ack { newest: number, echoes_mark: marked };
        self.pending_ack = Some((if at_once { now } else { now + ACK_DELAY }, ack));

        let Ok(at) = self.flight.binary_search_by_key(&number, |it| it.number) else { return 0 };
        self.flight[at].arrived = true;
        self.unreceived -= u64::from(self.flight[at].payload);
        self.flight[at].payload
    }

    pub fn ack_due(&mut self, now: Duration) -> Option<Ack> {
        self.pending_ack.take_if(|it| it.0 <= now).map(|it| it.1)
    }

    pub fn acked(&mut self, ack: Ack, now: Duration) {
        let (mut delivered, mut congested, mut sample) = (0.0, ack.echoes_mark, None);
        while let Some(segment) = self.flight.pop_front_if(|it| it.number <= ack.newest) {
            if segment.arrived {
                delivered += f64::from(u32::from(segment.payload != 0));
                sample.get_or_insert(now - segment.sent);
            } else if segment.payload != 0 {
                self.lost.push(segment.payload);
                congested = true;
            }
        }
        let Some(sample) = sample else { return };
        (self.last_progress, self.silences) = (now, 0);
        self.shortest = self.shortest.min(sample);
        self.smoothed = Some(self.smoothed.map_or(sample, |old| (7 * old + sample) / 8));

        if self.reduction.take_if(|it| ack.newest >= it.until).is_some() {
            self.window = self.slow_start_until;
        }
        if congested && self.reduction.is_none() {
            let (until, from) = (self.next_number, self.window);
            self.reduction = Some(Reduction { until, from, delivered: 0.0, sent: 0.0 });
            self.back_off();
        }
        let (flying, aim) = (self.flight.len() as f64, self.slow_start_until);
        if let Some(it) = &mut self.reduction {
            it.delivered += delivered;
            let allowed = if flying > aim {
                (it.delivered * aim / it.from).ceil() - it.sent
            } else {
                (aim - flying).min(delivered + 1.0)
            };
            self.window = flying + allowed.max(if it.sent == 0.0 { 1.0 } else { 0.0 });
        } else {
            self.grow(delivered, sample, now);
        }
    }

    fn back_off(&mut self) {
        let yields = self.window < self.last_peak;
        self.last_peak = self.window * if yields { (1.0 + BACK_OFF) / 2.0 } else { 1.0 };
        self.slow_start_until = (self.window.floor() * BACK_OFF).floor().max(2.0);
        self.epoch = None;
    }

    fn grow(&mut self, delivered: f64, sample: Duration, now: Duration) {
        if self.window < self.slow_start_until {
            self.window += delivered;
            // HyStart ends slow start once a queue shows.
            let rise =
                (self.shortest / 8).clamp(Duration::from_millis(4), Duration::from_millis(16));
            if self.window >= 16.0 && self.smoothed.min(Some(sample)) > Some(self.shortest + rise) {
                self.slow_start_until = self.window;
            }
            return;
        }
        if self.epoch.is_none() {
            self.reno = self.window;
        }
        let (began, first) = *self.epoch.get_or_insert((now, self.window));
        let peak = self.last_peak.max(first);
        let to_peak = ((peak - first) / CUBIC_SCALE).cbrt();
        let since_peak = (now - began + self.shortest).as_secs_f64() - to_peak;
        self.reno += 3.0 * (1.0 - BACK_OFF) / (1.0 + BACK_OFF) * delivered / self.window;
        let aim = (peak + CUBIC_SCALE * since_peak.powi(3)).max(self.reno);
        self.window += delivered * ((aim - self.window) / self.window).clamp(0.0, 0.5);
    }

    pub fn next_segment(&mut self, now: Duration) -> Option<Segment> {
        let silent = self.timeout().is_some_and(|due| due <= now);
        let probes = silent && self.silences == 0 && self.smoothed.is_some();
        if silent {
            (self.silences, self.last_progress) = (self.silences + 1, now);
        }
        if silent && !probes {
            let missing = self.flight.drain(..).filter(|it| !it.arrived && it.payload != 0);
            self.lost.extend(missing.map(|it| it.payload));
            if self.smoothed.is_some() {
                self.back_off();
                (self.window, self.reduction) = (1.0, None);
            }
        }
        let (payload, is_new) = if self.smoothed.is_none() {
            (self.flight.is_empty().then_some(0)?, false)
        } else if !probes && self.flight.len() as f64 + 1.0 > self.window {
            return None;
        } else if let Some(payload) = self.lost.pop() {
            (payload, false)
        } else if self.unsent != 0 {
            let payload = self.unsent.min(SEGMENT.into()) as u32;
            self.unsent -= u64::from(payload);
            (payload, true)
        } else {
            (probes.then_some(0)?, false)
        };
        let number = self.next_number;
        self.next_number += 1;
        self.flight.push_back(InFlight { number, payload, sent: now, arrived: false });
        self.reduction.iter_mut().for_each(|it| it.sent += 1.0);
        Some(Segment { number, bytes: payload + TCP_HEADERS, may_be_marked: is_new })
    }
}
