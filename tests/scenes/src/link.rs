//! The link that a scene plays on.

use std::fmt;
use std::time::Duration;

pub const MBIT: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Link {
    /// In bits a second.
    pub rate: u64,
    pub round_trip: Duration,
    pub incoming: bool,
}

impl Link {
    pub const USUAL: Self = Self::outgoing(20, 20);

    pub const fn outgoing(mbit: u64, round_trip_ms: u64) -> Self {
        Self {
            rate: mbit * MBIT,
            round_trip: Duration::from_millis(round_trip_ms),
            incoming: false,
        }
    }

    pub const fn incoming(mbit: u64, round_trip_ms: u64) -> Self {
        Self { incoming: true, ..Self::outgoing(mbit, round_trip_ms) }
    }

    /// Of a full Ethernet frame.
    pub fn packet_time(self) -> Duration {
        Duration::from_secs_f64(1514.0 * 8.0 / self.rate as f64)
    }

    /// By how much pages and video are larger than on the usual link.
    pub fn scale(self) -> f64 {
        (self.rate as f64 / Self::USUAL.rate as f64).min(4.0)
    }

    /// Long enough for several of CUBIC's cycles, and for a 99th percentile of each flow. Light
    /// flows send more often on a fast link, so less time serves there.
    pub fn length(self) -> Duration {
        let for_samples = Duration::from_secs(10).div_f64(self.scale().max(1.0));
        for_samples.max(120 * self.round_trip).max(5000 * self.packet_time())
    }

    /// Long enough for the losses of slow start to be mended.
    pub fn warm_up(self) -> Duration {
        (self.length() / 3).max(Duration::from_millis(1500))
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (mbit, ms) = (self.rate as f64 / 1e6, self.round_trip.as_micros() as f64 / 1e3);
        write!(f, "{mbit} Mbit/s, {ms} ms, {}", if self.incoming { "in" } else { "out" })
    }
}

fn number(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let read =
        |&(unit, size): &(&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * size);
    units.iter().find_map(read)
}

pub fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = number(text, &[("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9)]);
    let rate = rate.filter(|rate| (1e5..=1e9).contains(rate));
    rate.map(|rate| rate.round() as u64).ok_or("give 100kbit to 1gbit, such as 5mbit".into())
}

pub fn parse_round_trip(text: &str) -> Result<Duration, String> {
    let micros = number(text, &[("ms", 1e3)]).filter(|micros| (0.0..=2e6).contains(micros));
    let time = micros.map(|micros| Duration::from_micros(micros.round() as u64));
    time.ok_or("give 0ms to 2000ms, such as 60ms".into())
}
