//! The soak test's traffic: frames of every kind, and super-packets for the splitter.

use lab::Host;
use lab::frames::{self, AF41, CS1, DF, EF, IPV4, IPV6, UDP};
use lab::wire::{Wire, prepare};
use nix::sys::socket::{setsockopt, sockopt};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const SEGMENTS: usize = 60;
const SEGMENT_BYTES: usize = 200;
const FRAMES_BETWEEN_SUPER_PACKETS: usize = 8;

pub fn mixed_frames(random: &mut SmallRng) -> Vec<Vec<u8>> {
    let frame = |number| {
        let dscp = *[EF, AF41, DF, DF, CS1].choose(random).unwrap();
        // A few heavy flows among many light ones.
        let port = if random.random() { random.random_range(0..4) } else { random.random() };
        let datagram = frames::udp(port, 9, *[30, 200, 1400].choose(random).unwrap(), number);
        match random.random_range(0..20) {
            0 => frames::ethernet(0x0806, &datagram),
            1 => frames::ethernet(random.random(), &datagram),
            2..5 => frames::ethernet(
                0x8100,
                &frames::vlan(3, IPV4, &frames::ipv4(dscp, UDP, &datagram)),
            ),
            5..10 => frames::ethernet(IPV6, &frames::ipv6(dscp, UDP, &datagram)),
            _ => frames::ethernet(IPV4, &frames::ipv4(dscp, UDP, &datagram)),
        }
    };
    (0..10_000).map(frame).collect()
}

/// Sends from v0.
pub struct Source {
    wire: Wire,
    /// It broadcasts, so that no ARP of the host's own upsets the count.
    socket: UdpSocket,
}

impl Source {
    pub fn new(host: &Host) -> Self {
        let socket = host.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        prepare(&socket);
        socket.set_broadcast(true).unwrap();
        setsockopt(&socket, sockopt::BindToDevice, &"v0".into()).unwrap();
        setsockopt(&socket, sockopt::UdpGsoSegment, &(SEGMENT_BYTES as i32)).unwrap();
        Self { wire: Wire::sender(host, "v0"), socket }
    }

    /// Returns how many packets the device was offered.
    pub fn keep_sending(&self, frames: &[Vec<u8>], busy: &AtomicBool) -> u64 {
        let send = |group: &[Vec<u8>]| {
            let whole = self.socket.send_to(&[0; SEGMENTS * SEGMENT_BYTES], "255.255.255.255:9");
            whole.map_or(0, |_| SEGMENTS)
                + group.iter().filter(|frame| self.wire.offer(frame).is_ok()).count()
        };
        let groups = frames.chunks(FRAMES_BETWEEN_SUPER_PACKETS).cycle();
        groups.take_while(|_| busy.load(Relaxed)).map(send).sum::<usize>() as u64
    }
}
