//! What a source of traffic sends, and what became of it.

use std::ops::Range;
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Source {
    /// Its number in the home.
    pub host: u8,
    pub dscp: u8,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Bursts(Bursts),
    /// TCP flows that never end.
    Transfers {
        count: usize,
        congestion_control: &'static str,
    },
    /// Page loads, one after another, each over new connections of `bytes` each.
    Pages {
        connections: usize,
        bytes: usize,
    },
}

impl Kind {
    /// From the end of one page load to the start of the next.
    pub const PAUSE: Range<Duration> = Duration::from_millis(200)..Duration::from_millis(400);
    /// Between the starts of transfers, and later between samples of their round trips.
    pub const STEP: Duration = Duration::from_millis(7);
}

/// A UDP flow of bursts at a steady pace: a call's packets, a video's frames, or a flood.
#[derive(Clone, Copy)]
pub struct Bursts {
    pub interval: Duration,
    /// How long after the other sources it starts.
    pub phase: Duration,
    /// The length of each Ethernet frame.
    pub bytes: usize,
    pub packets: u32,
    /// The packets of every sixtieth burst, as for a video's key frames.
    pub key_packets: u32,
}

impl Bursts {
    /// The part of an interval by which a burst is late, which keeps flows from falling into step
    /// with each other or with the link.
    pub const JITTER: Range<f64> = 0.0..0.5;

    /// Thirty frames a second. `frame` and `key_frame` are in bytes.
    pub fn video(frame: f64, key_frame: f64) -> Self {
        let packets = (frame / 1214.0).ceil();
        let bytes = frame / packets;
        Self {
            interval: Duration::from_secs(1) / 30,
            phase: Duration::ZERO,
            bytes: bytes as usize,
            packets: packets as u32,
            key_packets: (key_frame / frame * packets).ceil() as u32,
        }
    }

    pub fn packets_of(&self, burst: u32) -> u32 {
        if burst.is_multiple_of(60) { self.key_packets } else { self.packets }
    }
}

/// What a source did after the warm-up.
#[derive(Default)]
pub struct Measured {
    /// The payload that arrived.
    pub bytes: u64,
    /// The same with its headers, from Ethernet's on.
    pub frame_bytes: u64,
    /// Whole bursts' one-way delays, transfers' smoothed round trips, or pages' load times.
    pub times: Vec<Duration>,
    /// Datagrams sent.
    pub sent: u64,
    /// Datagrams that never came, or segments that transfers sent again.
    pub lost: u64,
    /// Bursts of which a datagram never came.
    pub broken: u64,
    /// Datagrams that came after a later one, in the warm-up too.
    pub reordered: u64,
}

impl Measured {
    pub fn joined(mut self, other: Self) -> Self {
        self.times.extend(other.times);
        Self {
            bytes: self.bytes + other.bytes,
            frame_bytes: self.frame_bytes + other.frame_bytes,
            times: self.times,
            sent: self.sent + other.sent,
            lost: self.lost + other.lost,
            broken: self.broken + other.broken,
            reordered: self.reordered + other.reordered,
        }
    }
}
