//! A UDP flow of bursts at a steady pace: a call's packets, a video's frames, or a flood.

use super::{Actor, Bursts, Measured, Site};
use crate::traffic::Datagrams;
use crate::wire::{prepare, receive_stamped, wall_clock};
use crate::{millis, seconds};
use rand::Rng;
use socket2::{Socket, Type};
use std::ops::Range;
use std::time::Duration;

/// The kernel stamps each arrival, so they can be read at leisure.
const READ_EVERY: Duration = millis(50);
/// Ethernet's and UDP's.
const HEADERS: usize = 22;

impl From<Datagrams> for Bursts {
    /// Datagrams closer than 200 µs go together, to save on timers.
    fn from(Datagrams { bytes, interval, .. }: Datagrams) -> Self {
        let packets = (200_000 / interval.as_nanos().max(1)).max(1) as u32;
        Self {
            interval: interval * packets,
            phase: Duration::ZERO,
            bytes,
            packets,
            key_packets: packets,
        }
    }
}

struct Burst {
    sent: Duration,
    missing: u32,
}

pub(super) struct Flow<'a> {
    site: Site<'a>,
    shape: Bursts,
    sender: Socket,
    receiver: Socket,
    payload: Vec<u8>,
    bursts: Vec<Burst>,
    /// The last burst and packet in it that came.
    newest: Option<[u32; 2]>,
    start: Option<Duration>,
    due: Duration,
    last_read: Duration,
    measured: Measured,
}

impl<'a> Flow<'a> {
    pub fn open(site: Site<'a>, shape: Bursts) -> Self {
        let (near, far) = (site.host_socket(Type::DGRAM), site.server_socket(Type::DGRAM));
        // The host speaks first, which opens the router's NAT and tells the server where to send.
        near.connect(&far.local_addr().unwrap()).unwrap();
        near.send(&[]).unwrap();
        far.set_read_timeout(Some(seconds(10))).unwrap();
        let (_, peer) = far.recv_from(&mut []).expect("the first datagram crosses an idle link");
        far.connect(&peer).unwrap();
        for socket in [&near, &far] {
            prepare(socket);
            socket.set_nonblocking(true).unwrap();
        }
        let (sender, receiver) = if site.mix.incoming { (far, near) } else { (near, far) };
        Self {
            payload: vec![0; shape.bytes - HEADERS - site.ip_header()],
            site,
            shape,
            sender,
            receiver,
            bursts: Vec::new(),
            newest: None,
            start: None,
            due: Duration::ZERO,
            last_read: Duration::ZERO,
            measured: Measured::default(),
        }
    }

    fn read(&mut self, window: &Range<Duration>) {
        let mut label = [0_u32; 2];
        while let Some((_, arrived)) =
            receive_stamped(&self.receiver, bytemuck::bytes_of_mut(&mut label))
        {
            self.measured.reordered += u64::from(Some(label) < self.newest);
            self.newest = self.newest.max(Some(label));
            if window.contains(&arrived) {
                self.measured.bytes += self.payload.len() as u64;
                self.measured.frame_bytes += self.shape.bytes as u64;
            }
            let burst = &mut self.bursts[label[0] as usize];
            burst.missing = burst.missing.checked_sub(1).expect("no packet arrives twice");
            if burst.missing == 0 && window.contains(&burst.sent) {
                self.measured.times.push(arrived.saturating_sub(burst.sent));
            }
        }
    }
}

impl Actor for Flow<'_> {
    fn due(&self) -> Duration {
        self.due
    }

    fn act(&mut self, now: Duration, window: &Range<Duration>) {
        let start = *self.start.get_or_insert(now + self.shape.phase);
        if now < start {
            return self.due = start;
        }
        let (number, sent) = (self.bursts.len() as u32, wall_clock());
        let packets = self.shape.packets_of(number);
        self.bursts.push(Burst { sent, missing: packets });
        for packet in 0..packets {
            self.payload[..8].copy_from_slice(bytemuck::bytes_of(&[number, packet]));
            self.sender.send(&self.payload).unwrap();
        }
        if window.contains(&sent) {
            self.measured.sent += u64::from(packets);
        }
        let intervals = f64::from(number + 1) + self.site.random.random_range(Bursts::JITTER);
        self.due = start + self.shape.interval.mul_f64(intervals);
        if now > self.last_read + READ_EVERY {
            self.last_read = now;
            self.read(window);
        }
    }

    fn finish(mut self: Box<Self>, window: &Range<Duration>) -> Measured {
        self.read(window);
        let counted = self.bursts.iter().filter(|burst| window.contains(&burst.sent));
        let lost = counted.clone().map(|burst| u64::from(burst.missing)).sum();
        let broken = counted.filter(|burst| burst.missing != 0).count() as u64;
        Measured { lost, broken, ..self.measured }
    }
}
