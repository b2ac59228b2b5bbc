//! Asks conntrack about a connection.

use super::{Netlink, attribute};
use anyhow::Result;
use netlink_sys::protocols::NETLINK_NETFILTER;
use scheduler_common::classify::Tuple;
use scheduler_common::layout::Connection;

/// It exists while the conntrack module is loaded, and counts this namespace's connections.
pub(super) const COUNT: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;
/// The length of a `struct nfgenmsg`, whose first byte is the address family.
const HEADER_BYTES: usize = 4;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const MARK: u16 = 8;
const ADDRESSES: u16 = 1;
const TRANSPORT: u16 = 2;
/// The attributes of a source address, in IPv4 and in IPv6. The destination's is the next.
const SOURCES: [u16; 2] = [1, 3];
const PROTOCOL: u16 = 1;
const SOURCE_PORT: u16 = 2;
const DESTINATION_PORT: u16 = 3;

pub struct Conntrack(Netlink);

impl Conntrack {
    /// Whether this namespace has any connections to ask about.
    pub fn is_in_use() -> bool {
        std::fs::read_to_string(COUNT).is_ok_and(|count| count.trim() != "0")
    }

    /// The first question has the kernel load its modules, so this asks one and may take a while.
    pub fn open() -> Result<Self> {
        let mut conntrack = Self(Netlink::open_for(NETLINK_NETFILTER)?);
        conntrack.look_up(&bytemuck::Zeroable::zeroed());
        Ok(conntrack)
    }

    /// The connection of packets that are `tuple` before NAT. Its host is who really gets them: the
    /// source of the opposite direction.
    pub fn look_up(&mut self, tuple: &Tuple) -> Option<Connection> {
        let family = if tuple.ipv6 { libc::AF_INET6 } else { libc::AF_INET };
        let (addresses, transport) = (addresses(tuple), transport(tuple));
        let key = [encode(ADDRESSES | NESTED, &addresses), encode(TRANSPORT | NESTED, &transport)];
        let request = [vec![family as u8, 0, 0, 0], encode(ORIGINAL | NESTED, &key.concat())];
        let answer = self.0.exchange_bytes(GET, libc::NLM_F_ACK as u16, &request.concat()).ok()?;
        let connection = answer.bodies.first()?.get(HEADER_BYTES..)?;

        // The kernel finds a connection by either of its tuples.
        let original = attribute(connection, ORIGINAL)?;
        let is_original = attribute(original, ADDRESSES) == Some(&addresses)
            && attribute(original, TRANSPORT) == Some(&transport);
        let opposite = if is_original { attribute(connection, REPLY)? } else { original };
        let source = attribute(attribute(opposite, ADDRESSES)?, SOURCES[usize::from(tuple.ipv6)])?;
        let mut host = [0; 4];
        for (word, bytes) in host.iter_mut().zip(source.as_chunks().0) {
            *word = u32::from_be_bytes(*bytes);
        }
        let mark = attribute(connection, MARK).and_then(|bytes| bytes.try_into().ok());
        Some(Connection { host, mark: mark.map_or(0, u32::from_be_bytes) })
    }
}

fn addresses(tuple: &Tuple) -> Vec<u8> {
    let (source, length) = (SOURCES[usize::from(tuple.ipv6)], if tuple.ipv6 { 16 } else { 4 });
    let address =
        |kind, words: [u32; 4]| encode(kind, &words.map(u32::to_be_bytes).as_flattened()[..length]);
    [address(source, tuple.source), address(source + 1, tuple.destination)].concat()
}

fn transport(tuple: &Tuple) -> Vec<u8> {
    let port = |kind, port: u32| encode(kind, &(port as u16).to_be_bytes());
    [
        encode(PROTOCOL, &[tuple.protocol as u8]),
        port(SOURCE_PORT, tuple.source_port),
        port(DESTINATION_PORT, tuple.destination_port),
    ]
    .concat()
}

fn encode(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len();
    let mut bytes = [&(length as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(length.next_multiple_of(4), 0);
    bytes
}
