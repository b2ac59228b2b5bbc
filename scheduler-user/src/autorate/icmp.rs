//! Probes and answers as ICMP messages (RFC 792 and RFC 4443).

use super::{Answer, Probe, ProbeKind, Seconds};
use std::net::IpAddr;

const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;
const TIMESTAMP_REQUEST: u8 = 13;
const TIMESTAMP_REPLY: u8 = 14;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

/// A header and three timestamps. Echoes are as long, so that both kinds take the same time.
const LENGTH: usize = 20;
const CHECKSUM: usize = 2;
const IDENTIFIER: usize = 4;
const SEQUENCE: usize = 6;
const RECEIVE_TIMESTAMP: usize = 12;

/// Our own time of sending stays out of it. That gives nothing away, and a reflector that merely
/// copies the field shows as a clock that stands still.
pub fn request(probe: &Probe, identifier: u16) -> [u8; LENGTH] {
    let mut message = [0; LENGTH];
    message[0] = match probe.kind {
        _ if probe.to.is_ipv6() => ECHO_REQUEST_V6,
        ProbeKind::Echo => ECHO_REQUEST,
        ProbeKind::Timestamp => TIMESTAMP_REQUEST,
    };
    message[IDENTIFIER..][..2].copy_from_slice(&identifier.to_be_bytes());
    message[SEQUENCE..][..2].copy_from_slice(&probe.sequence.to_be_bytes());
    // The kernel fills in ICMPv6's, which covers the addresses too.
    if probe.to.is_ipv4() {
        let sum = checksum(&message);
        message[CHECKSUM..][..2].copy_from_slice(&sum.to_be_bytes());
    }
    message
}

/// `packet` is as a raw socket gives it: with its IP header for IPv4, and without for IPv6.
pub fn answer(packet: &[u8], from: IpAddr, identifier: u16, received: Seconds) -> Option<Answer> {
    let header = if from.is_ipv4() { 4 * usize::from(packet.first()? & 0xf) } else { 0 };
    let message = packet.get(header..)?;
    let number = |at: usize| Some(u16::from_be_bytes(*message.get(at..)?.first_chunk()?));
    if number(IDENTIFIER)? != identifier || from.is_ipv4() && checksum(message) != 0 {
        return None;
    }
    let stamp = match (message[0], from) {
        (ECHO_REPLY, IpAddr::V4(_)) | (ECHO_REPLY_V6, IpAddr::V6(_)) => None,
        (TIMESTAMP_REPLY, IpAddr::V4(_)) => {
            let millis = u32::from_be_bytes(*message.get(RECEIVE_TIMESTAMP..)?.first_chunk()?);
            Some(f64::from(millis) / 1e3)
        }
        _ => return None,
    };
    Some(Answer { from, sequence: number(SEQUENCE)?, received, stamp })
}

/// The internet checksum, which is zero for a message that has the right one.
fn checksum(message: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u64 = message.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::Ipv4Addr;

    const FROM: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    const STAMPED: [u8; 20] =
        [14, 0, 0xd7, 0xf3, 0x12, 0x34, 0, 7, 0, 0, 0, 0, 0, 0, 3, 0xe8, 0, 0, 3, 0xe9];

    fn behind_header(message: &[u8]) -> Vec<u8> {
        [&[0x46][..], &[0; 23], message].concat()
    }

    #[test]
    fn a_timestamp_request_has_these_bytes() {
        let probe = Probe { to: FROM, kind: ProbeKind::Timestamp, sequence: 7 };
        assert_eq!(request(&probe, 0x1234)[..8], [13, 0, 0xe0, 0xc4, 0x12, 0x34, 0, 7]);
    }

    #[test]
    fn only_whole_answers_to_our_own_probes_are_read() {
        let read = |packet: &[u8], identifier| answer(packet, FROM, identifier, 5.0);
        let packet = behind_header(&STAMPED);
        let expected = Answer { from: FROM, sequence: 7, received: 5.0, stamp: Some(1.0) };
        assert_eq!(read(&packet, 0x1234), Some(expected));
        assert_eq!(read(&packet, 0x1235), None);
        assert!((0..packet.len()).all(|length| read(&packet[..length], 0x1234).is_none()));
        let own = request(&Probe { to: FROM, kind: ProbeKind::Echo, sequence: 7 }, 0x1234);
        assert_eq!(read(&behind_header(&own), 0x1234), None);
    }
}
