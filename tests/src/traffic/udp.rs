//! A UDP flow at a steady rate, whatever becomes of its packets.

use super::Route;
use crate::wire::{prepare, receive_stamped, wall_clock};
use crate::{millis, quantile};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use socket2::SockRef;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Ethernet, IPv4 and UDP.
const HEADERS: usize = 42;

/// What a flow sends.
#[derive(Clone, Copy)]
pub struct Datagrams {
    pub dscp: u8,
    /// Of each Ethernet frame.
    pub bytes: usize,
    pub interval: Duration,
}

impl Datagrams {
    /// Like a call: 50 small packets a second.
    pub const fn light(dscp: u8) -> Self {
        Self { dscp, bytes: 214, interval: millis(20) }
    }

    /// Full packets at `bits_per_second`.
    pub fn heavy(dscp: u8, bits_per_second: u64) -> Self {
        Self {
            dscp,
            bytes: 1514,
            interval: Duration::from_secs_f64(1514.0 * 8.0 / bits_per_second as f64),
        }
    }

    pub fn start(self, route: Route) -> Stream {
        let receiver = route.to.enter(|| UdpSocket::bind((route.address, 0))).unwrap();
        let sender = route.from.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        let target = receiver.local_addr().unwrap();
        prepare(&receiver);
        prepare(&sender);
        SockRef::from(&sender).set_tos_v4(u32::from(self.dscp) << 2).unwrap();
        receiver.set_read_timeout(Some(millis(50))).unwrap();

        let (sending, receiving) =
            (Arc::new(AtomicBool::new(true)), Arc::new(AtomicBool::new(true)));
        let (keep_sending, keep_receiving) = (sending.clone(), receiving.clone());
        let sender = std::thread::spawn(move || {
            let (start, mut payload, mut count) =
                (Instant::now(), vec![0; self.bytes - HEADERS], 0_u32);
            // A little jitter keeps flows from falling into step with each other or with the link.
            let mut random = SmallRng::seed_from_u64(u64::from(self.dscp) + self.bytes as u64);
            while keep_sending.load(Relaxed) {
                let due = start
                    + self.interval * count
                    + self.interval.mul_f64(random.random_range(0.0..0.5));
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                payload[..4].copy_from_slice(&count.to_ne_bytes());
                payload[4..12].copy_from_slice(&(wall_clock().as_nanos() as u64).to_ne_bytes());
                sender.send_to(&payload, target).ok();
                count += 1;
            }
            count
        });
        let receiver = std::thread::spawn(move || {
            let (mut packets, mut payload) = (Vec::new(), [0; 12]);
            loop {
                match receive_stamped(&receiver, &mut payload) {
                    Some((_, arrived)) => {
                        let number = u32::from_ne_bytes(*payload.first_chunk().unwrap());
                        let sent = Duration::from_nanos(u64::from_ne_bytes(
                            *payload.last_chunk().unwrap(),
                        ));
                        packets.push(Packet {
                            number,
                            arrived,
                            delay: arrived.saturating_sub(sent),
                        });
                    }
                    None if keep_receiving.load(Relaxed) => {}
                    None => return packets,
                }
            }
        });
        Stream { sending, receiving, threads: Some((sender, receiver)) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub number: u32,
    /// On the [`wall_clock`].
    pub arrived: Duration,
    pub delay: Duration,
}

pub struct Stream {
    sending: Arc<AtomicBool>,
    receiving: Arc<AtomicBool>,
    threads: Option<(JoinHandle<u32>, JoinHandle<Vec<Packet>>)>,
}

impl Stream {
    pub fn stop_sending(&self) {
        self.sending.store(false, Relaxed);
    }

    /// Stops the flow, and allows its last packets `grace` to arrive.
    pub fn finish(mut self, grace: Duration) -> Received {
        self.stop_sending();
        let (sender, receiver) = self.threads.take().unwrap();
        let sent = sender.join().unwrap();
        std::thread::sleep(grace);
        self.receiving.store(false, Relaxed);
        Received { sent: sent.into(), packets: receiver.join().unwrap() }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop_sending();
        self.receiving.store(false, Relaxed);
    }
}

pub struct Received {
    pub sent: u64,
    /// In the order of their arrival.
    pub packets: Vec<Packet>,
}

impl Received {
    pub fn count(&self) -> u64 {
        self.packets.len() as u64
    }

    pub fn lost(&self) -> u64 {
        self.sent.checked_sub(self.count()).expect("no packet arrives twice")
    }

    /// Also false if a packet arrived twice.
    pub fn in_order(&self) -> bool {
        self.packets.is_sorted_by(|a, b| a.number < b.number)
    }

    pub fn delays(&self) -> Vec<Duration> {
        self.packets.iter().map(|packet| packet.delay).collect()
    }

    pub fn delay(&self, fraction: f64) -> Option<Duration> {
        quantile(&self.delays(), fraction)
    }
}
