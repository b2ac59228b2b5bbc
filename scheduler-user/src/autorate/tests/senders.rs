//! Traffic for the simulated link: CUBIC (RFC 9438), and datagrams that heed nothing.

use crate::autorate::Seconds;
use std::collections::VecDeque;

const BETA: f64 = 0.7;
const CUBIC: f64 = 0.4;

/// A transfer that never ends. The link keeps its packets in order, so a gap is a loss.
pub struct Transfer {
    window: f64,
    slow_start_until: f64,
    /// The window before the last loss, when that was, and what Reno would have by now.
    plateau: f64,
    epoch: Seconds,
    reno: f64,
    next: u64,
    recovering_until: u64,
    in_flight: VecDeque<(u64, Seconds)>,
    round_trip: Seconds,
    timeouts: u32,
    progress_at: Seconds,
}

impl Transfer {
    pub fn new(now: Seconds) -> Self {
        Self {
            window: 10.0,
            slow_start_until: f64::INFINITY,
            plateau: 0.0,
            epoch: now,
            reno: 0.0,
            next: 0,
            recovering_until: 0,
            in_flight: VecDeque::new(),
            round_trip: 0.8,
            timeouts: 0,
            progress_at: now,
        }
    }

    /// The number of a packet to send now, if the window has room.
    pub fn send(&mut self, now: Seconds) -> Option<u64> {
        let timeout = (0.2 + 1.5 * self.round_trip) * f64::from(1 << self.timeouts.min(6));
        if now > self.progress_at + timeout {
            if self.timeouts == 0 {
                self.back_off(now);
            }
            (self.window, self.progress_at) = (1.0, now);
            self.timeouts += 1;
            self.in_flight.clear();
        }
        // Like Linux, it waits until it can send two packets together.
        let room = (self.window as usize).saturating_sub(self.in_flight.len());
        let follows = self.in_flight.back().is_none_or(|&(_, sent)| sent == now);
        (room > usize::from(!follows)).then(|| {
            self.next += 1;
            self.in_flight.push_back((self.next, now));
            self.next
        })
    }

    fn back_off(&mut self, now: Seconds) {
        (self.plateau, self.epoch, self.recovering_until) = (self.window, now, self.next);
        self.window = (BETA * self.window).max(2.0);
        (self.slow_start_until, self.reno) = (self.window, self.window);
    }

    pub fn acknowledge(&mut self, number: u64, now: Seconds) {
        (self.progress_at, self.timeouts) = (now, 0);
        while let Some((first, sent)) = self.in_flight.pop_front_if(|(first, _)| *first <= number) {
            if first == number {
                self.round_trip +=
                    (now - sent - self.round_trip) / if first < 3 { 1.0 } else { 8.0 };
            } else if first > self.recovering_until {
                self.back_off(now);
            }
        }
        if self.window < self.slow_start_until {
            self.window += 1.0;
        } else if number > self.recovering_until {
            let plateau_at = (self.plateau * (1.0 - BETA) / CUBIC).cbrt();
            let cubic = self.plateau + CUBIC * (now - self.epoch - plateau_at).powi(3);
            self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
            self.window +=
                (cubic.max(self.reno) - self.window).clamp(0.0, self.window / 2.0) / self.window;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    Idle,
    Transfers(usize),
    /// The sender keeps this rate, in Mbit/s.
    Datagrams(f64),
}
