//! The soak test's traffic: frames of every kind from many flows and hosts, and GSO packets.

use lab::Host;
use lab::frames::{self, AF41, CS1, DF, EF, IPV4, IPV6, UDP};
use lab::wire::{Wire, prepare};
use nix::sys::socket::{setsockopt, sockopt};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};
use socket2::SockRef;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const FRAMES: u32 = 50_000;
const SEGMENTS: usize = 60;
const SEGMENT_BYTES: usize = 200;
const FRAMES_BETWEEN_GSO_PACKETS: usize = 16;
const GSO_PACKET_FLOWS: u16 = 64;
/// ECT(1) and ECT(0).
const ECN_CAPABLE: [u8; 2] = [1, 2];
/// A group that nobody has joined. It needs no ARP, which would upset the count, and gets no answer.
const GROUP: &str = "233.252.0.1";

/// Half the time one of a few heavy flows, and otherwise a light one of any of 65,536 hosts.
fn ip_packet(random: &mut SmallRng, number: u32) -> (u16, Vec<u8>) {
    let flow: u32 = if random.random() { random.random_range(0..16) } else { random.random() };
    let (host, port) = ((flow >> 16 | flow & 3) as u16, flow as u16);
    let dscp = *[EF, AF41, DF, DF, CS1].choose(random).unwrap();
    let ecn = ECN_CAPABLE.get(flow as usize / 4 % 4).copied().unwrap_or(0);
    let datagram = frames::udp(port, 9, *[30, 200, 1400].choose(random).unwrap(), number);
    let [high, low] = host.to_be_bytes();
    if flow.is_multiple_of(3) {
        let mut packet = frames::ipv6(dscp, UDP, &datagram);
        packet[1] |= ecn << 4;
        for address_end in [24, 40] {
            packet[address_end - 3..][..2].copy_from_slice(&[high, low]);
        }
        return (IPV6, packet);
    }
    let mut packet = frames::ipv4(dscp, UDP, &datagram);
    packet[1] |= ecn;
    packet[12..20].copy_from_slice(&[198, 18, high, low, 198, 19, high, low]);
    let words = packet[..20].as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let checksum = 0xffff - (words.sum::<u32>() % 0xffff) as u16;
    packet[10..12].copy_from_slice(&checksum.to_be_bytes());
    (IPV4, packet)
}

pub fn outgoing_frames(random: &mut SmallRng) -> Vec<Vec<u8>> {
    let frame = |number| {
        let (ether_type, packet) = ip_packet(random, number);
        match random.random_range(0..20) {
            0 => frames::ethernet(0x0806, &packet),
            1 => frames::ethernet(random.random(), &packet),
            2..5 => frames::ethernet(0x8100, &frames::vlan(3, ether_type, &packet)),
            _ => frames::ethernet(ether_type, &packet),
        }
    };
    (0..FRAMES).map(frame).collect()
}

/// All are for v0's link address, so that its host's IP counts those that come through whole.
pub fn incoming_frames(random: &mut SmallRng) -> Vec<Vec<u8>> {
    let frame = |number| {
        let (ether_type, packet) = ip_packet(random, number);
        let mut frame = frames::ethernet(ether_type, &packet);
        (frame[5], frame[11]) = (1, 2);
        frame
    };
    (0..FRAMES).map(frame).collect()
}

pub struct Source {
    wire: Wire,
    socket: UdpSocket,
}

impl Source {
    pub fn new(host: &Host, device: &str) -> Self {
        let socket = host.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        prepare(&socket);
        socket.set_multicast_loop_v4(false).unwrap();
        SockRef::from(&socket).set_tos_v4(ECN_CAPABLE[1].into()).unwrap();
        setsockopt(&socket, sockopt::BindToDevice, &device.into()).unwrap();
        setsockopt(&socket, sockopt::UdpGsoSegment, &(SEGMENT_BYTES as i32)).unwrap();
        Self { wire: Wire::sender(host, device), socket }
    }

    /// Returns how many packets the device was offered.
    pub fn keep_sending(&self, frames: &[Vec<u8>], busy: &AtomicBool) -> u64 {
        let send = |(group, port): (&[Vec<u8>], u16)| {
            let whole = self.socket.send_to(&[0; SEGMENTS * SEGMENT_BYTES], (GROUP, port));
            whole.map_or(0, |_| SEGMENTS)
                + group.iter().filter(|frame| self.wire.offer(frame).is_ok()).count()
        };
        let groups = frames.chunks(FRAMES_BETWEEN_GSO_PACKETS).cycle();
        let groups = groups.zip((1..=GSO_PACKET_FLOWS).cycle());
        groups.take_while(|_| busy.load(Relaxed)).map(send).sum::<usize>() as u64
    }
}
