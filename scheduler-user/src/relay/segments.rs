//! Joins consecutive pieces of one TCP GSO packet, so that they cross the kernel once.
//!
//! The kernel made these pieces and their checksums itself, so there is nothing to verify. It splits
//! the result into the same pieces again, or the card does.

use super::frames::{NEEDS_CHECKSUM, TAP_HEADER, fold_checksum};
use scheduler_common::wire::{self, ether_type, ip_protocol::TCP};

const ETHERNET: usize = wire::ETHERNET_HEADER as usize;
const IPV4: usize = wire::IPV4_HEADER as usize;
const IPV6: usize = wire::IPV6_HEADER as usize;
/// Ethernet, IPv6, and TCP with all its options.
const LONGEST_HEADERS: usize = ETHERNET + IPV6 + 60;
const LONGEST_FRAME: usize = 65_535;
/// `gso_type` in a `struct virtio_net_hdr`.
const GSO_TCP4: u8 = 1;
const GSO_TCP6: u8 = 4;

// In bytes from the start of the TCP header.
const SEQUENCE: usize = 4;
const DATA_OFFSET: usize = 12;
const FLAGS: usize = 13;
const CHECKSUM: usize = 16;
const ACK: u8 = 0x10;
const PUSH: u8 = 0x08;
// In bytes from the start of the frame.
const IPV4_LENGTH: usize = ETHERNET + 2;
const IPV4_ID: usize = ETHERNET + 4;
const IPV4_CHECKSUM: usize = ETHERNET + 10;
const IPV6_LENGTH: usize = ETHERNET + 4;

/// Where a plain TCP segment has its parts: it has no tag, IP option or extension header.
#[derive(Clone, Copy)]
struct Shape {
    ipv6: bool,
    tcp: usize,
    payload: usize,
}

impl Shape {
    fn of(frame: &[u8]) -> Option<Self> {
        let (&ether_type, packet) = frame.get(ETHERNET - 2..)?.split_first_chunk()?;
        let (ipv6, tcp) = match (u16::from_be_bytes(ether_type), packet.get(..10)?) {
            (ether_type::IPV4, [0x45, .., TCP]) => (false, ETHERNET + IPV4),
            (ether_type::IPV6, [_, _, _, _, _, _, TCP, ..]) => (true, ETHERNET + IPV6),
            _ => return None,
        };
        let payload = tcp + 4 * usize::from(frame.get(tcp + DATA_OFFSET)? >> 4);
        let shortest = tcp + wire::TCP_HEADER as usize;
        (shortest..frame.len()).contains(&payload).then_some(Self { ipv6, tcp, payload })
    }

    /// A frame's headers as they would be `count` pieces and `bytes` earlier, without what differs
    /// from piece to piece. `None` unless it only carries data.
    fn pattern(self, frame: &[u8], count: usize, bytes: usize) -> Option<[u8; LONGEST_HEADERS]> {
        let mut headers = [0; LONGEST_HEADERS];
        headers[..self.payload].copy_from_slice(frame.get(..self.payload)?);
        let sequence = headers[self.tcp + SEQUENCE..].first_chunk_mut()?;
        *sequence = u32::from_be_bytes(*sequence).wrapping_sub(bytes as u32).to_be_bytes();
        put(&mut headers, self.tcp + CHECKSUM, 0);
        if self.ipv6 {
            put(&mut headers, IPV6_LENGTH, 0);
        } else {
            let id = u16::from_be_bytes([headers[IPV4_ID], headers[IPV4_ID + 1]]);
            put(&mut headers, IPV4_ID, id.wrapping_sub(count as u16));
            put(&mut headers, IPV4_LENGTH, 0);
            put(&mut headers, IPV4_CHECKSUM, 0);
        }
        headers[self.tcp + FLAGS] &= !PUSH;
        (headers[self.tcp + FLAGS] == ACK).then_some(headers)
    }
}

/// Two or more pieces, as one GSO packet.
pub struct Run<'a> {
    shape: Shape,
    headers: [u8; LONGEST_HEADERS],
    pub payloads: Vec<&'a [u8]>,
}

impl<'a> Run<'a> {
    /// Takes as many of `frames` from the start as fit together. A gap or a congestion mark ends it.
    pub fn join(mut frames: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut last = frames.next()?;
        let shape = Shape::of(last)?;
        let (headers, full) = (shape.pattern(last, 0, 0)?, last.len());
        let (mut payloads, mut bytes) = (vec![&last[shape.payload..]], full - shape.payload);
        let pushes = |frame: &[u8]| frame[shape.tcp + FLAGS] & PUSH;
        for frame in frames {
            let fits = (shape.payload + 1..=full).contains(&frame.len())
                && bytes + frame.len() <= LONGEST_FRAME
                && (last.len(), pushes(last)) == (full, 0);
            if !fits || shape.pattern(frame, payloads.len(), bytes) != Some(headers) {
                break;
            }
            payloads.push(&frame[shape.payload..]);
            (last, bytes) = (frame, bytes + frame.len() - shape.payload);
        }
        let mut run = Self { shape, headers, payloads };
        run.headers[shape.tcp + FLAGS] |= pushes(last);
        run.fill_in(shape.payload - shape.tcp + bytes);
        (run.payloads.len() > 1).then_some(run)
    }

    /// The TCP checksum covers only the pseudo-header, as in any packet that is still to be split.
    fn fill_in(&mut self, tcp_length: usize) {
        let (Shape { ipv6, tcp, .. }, headers) = (self.shape, &mut self.headers);
        if ipv6 {
            put(headers, IPV6_LENGTH, tcp_length as u16);
        } else {
            put(headers, IPV4_LENGTH, (tcp - ETHERNET + tcp_length) as u16);
            let checksum = !fold_checksum(&headers[ETHERNET..tcp], 0);
            put(headers, IPV4_CHECKSUM, checksum);
        }
        let addresses = &headers[tcp - if ipv6 { 32 } else { 8 }..tcp];
        let pseudo_header = fold_checksum(addresses, u64::from(TCP) + tcp_length as u64);
        put(headers, tcp + CHECKSUM, pseudo_header);
    }

    pub fn headers(&self) -> &[u8] {
        &self.headers[..self.shape.payload]
    }

    pub fn addresses(&mut self) -> &mut [u8; 12] {
        self.headers.first_chunk_mut().expect("the headers start with Ethernet's")
    }

    pub fn tap_header(&self) -> [u8; TAP_HEADER] {
        let kind = if self.shape.ipv6 { GSO_TCP6 } else { GSO_TCP4 };
        let fields = [self.shape.payload, self.payloads[0].len(), self.shape.tcp, CHECKSUM];
        let [a, b, c, d] = fields.map(|field| (field as u16).to_ne_bytes());
        bytemuck::must_cast([[NEEDS_CHECKSUM, kind], a, b, c, d])
    }
}

fn put(headers: &mut [u8], at: usize, value: u16) {
    headers[at..][..2].copy_from_slice(&value.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    const TCP_AT: usize = ETHERNET + IPV4;

    /// Piece `number` of an IPv4 GSO packet, whose sequence numbers and ids wrap round.
    fn piece(number: u16) -> Vec<u8> {
        let mut frame = vec![0; TCP_AT + 20];
        frame[12..24].copy_from_slice(&[8, 0, 0x45, 2, 0, 140, 0, 0, 0x40, 0, 64, TCP]);
        put(&mut frame, IPV4_ID, number.wrapping_sub(1));
        let sequence = (100 * u32::from(number)).wrapping_sub(150);
        frame[TCP_AT + SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
        (frame[TCP_AT + DATA_OFFSET], frame[TCP_AT + FLAGS]) = (5 << 4, ACK);
        put(&mut frame, TCP_AT + CHECKSUM, number);
        [frame, vec![number as u8; 100]].concat()
    }

    fn joined(change_third: impl Fn(&mut Vec<u8>)) -> Option<usize> {
        let mut frames = [0, 1, 2, 3].map(piece);
        change_third(&mut frames[2]);
        Run::join(frames.iter().map(Vec::as_slice)).map(|run| run.payloads.len())
    }

    #[test]
    fn a_run_ends_where_splitting_it_would_not_give_the_same_pieces() {
        assert_eq!(joined(|_| ()), Some(4));
        assert_eq!(joined(|frame| *frame = piece(3)), Some(2), "a piece was dropped");
        assert_eq!(joined(|frame| frame[ETHERNET + 1] = 3), Some(2), "it has a congestion mark");
        assert_eq!(joined(|frame| frame[IPV4_ID + 1] = 0), Some(2), "its id is fixed");
        assert_eq!(joined(|frame| frame[TCP_AT + FLAGS] |= 1), Some(2), "it ends the connection");
        assert_eq!(joined(|frame| frame.push(0)), Some(2));
        assert_eq!(joined(|frame| frame.truncate(20)), Some(2));
        assert_eq!(joined(|frame| frame.truncate(100)), Some(3));
        assert_eq!(joined(|frame| frame[TCP_AT + FLAGS] |= PUSH), Some(3));
        assert!(Run::join([&piece(0)[..]].into_iter()).is_none());
    }

    #[test]
    fn a_run_has_the_first_pieces_headers_for_the_length_of_all() {
        let frames: Vec<_> = (0..1000).map(piece).collect();
        let run = Run::join(frames.iter().map(Vec::as_slice)).unwrap();
        let headers = run.headers();
        assert_eq!(run.payloads.len(), 654);
        assert_eq!(headers[IPV4_LENGTH..][..2], 65_440_u16.to_be_bytes());
        assert_eq!(headers[TCP_AT..][..CHECKSUM], frames[0][TCP_AT..][..CHECKSUM]);
        assert_eq!(fold_checksum(&headers[ETHERNET..TCP_AT], 0), 0xffff);
    }
}
