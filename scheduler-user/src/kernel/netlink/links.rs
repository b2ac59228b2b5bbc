//! Network devices.

use super::{Netlink, attribute, text, word};
use crate::kernel::{allow_gone, failed_with};
use anyhow::{Context, Result};
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetLink, NewLink, SetLink};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::nsid::{NsidAttribute, NsidMessage};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::str::Utf8Chunk;

/// An alternative name may be this long. An interface's own has at most 15.
pub const MAX_NAME_BYTES: usize = 127;

const HEADER_BYTES: usize = 16;
const NSID_HEADER_BYTES: usize = 4;
const NETNSA_NSID: u16 = 1;
const IFLA_GRO_MAX_SIZE: u16 = 58;
const IFLA_GSO_IPV4_MAX_SIZE: u16 = 63;
const IFLA_GRO_IPV4_MAX_SIZE: u16 = 64;
const IFLA_XDP_ATTACHED: u16 = 2;
/// The bridge's options that pass IPv4 and IPv6 to the firewall.
const IFLA_BR_NF_CALLS: [u16; 2] = [36, 37];
/// The place of `tx_dropped` in `struct rtnl_link_stats64`.
const TX_DROPPED: usize = 7 * 8;

const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkType {
    Ethernet,
    RawIp,
    /// It has a link header that is not Ethernet's.
    Other,
}

/// Where a device sends its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remote {
    /// It is no tunnel, or finds the other end from the packet's bytes alone.
    Fixed,
    /// A tunnel that goes by each packet's next hop.
    Many,
    /// A tunnel that goes by a key attached to each packet.
    External,
}

impl Remote {
    /// `data` has the attributes of a device of `kind`.
    fn of(kind: &str, data: &[u8]) -> Self {
        // Each kind's numbers for its remote address and its external mode.
        let (address, external) = match kind {
            "gre" | "ip6gre" => (Some(7), 18),
            "gretap" | "ip6gretap" | "erspan" | "ip6erspan" => (None, 18),
            "ipip" | "sit" | "ip6tnl" => (Some(3), 19),
            "vxlan" => (None, 25),
            "geneve" => (None, 6),
            "bareudp" => return Self::External,
            _ => return Self::Fixed,
        };
        let address = address.and_then(|address| attribute(data, address));
        // VXLAN's is a number, and the others are flags.
        if attribute(data, external).is_some_and(|value| value != [0]) {
            Self::External
        } else if address.is_some_and(|address| address.iter().all(|&byte| byte == 0)) {
            Self::Many
        } else {
            Self::Fixed
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    /// Bytes that are not UTF-8 are spelled like `\xe9`.
    pub name: String,
    /// The name as the kernel has it.
    pub raw_name: Vec<u8>,
    pub link_type: LinkType,
    /// The kind as `ip link add` names it, or empty for a card.
    pub kind: String,
    pub remote: Remote,
    pub loopback: bool,
    /// Whether it is a switch chip's port in a bridge, so that the chip forwards for it.
    pub switched: bool,
    /// Whether it is a bridge whose own options pass frames to the IP firewall.
    pub calls_firewall: bool,
    /// Whether it has an XDP program.
    pub xdp: bool,
    pub up: bool,
    pub carrier: bool,
    pub mtu: u32,
    pub group: u32,
    /// The index of the device that it stands on or is paired with, perhaps in another namespace.
    pub peer: u32,
    /// The id that this namespace has for that other one.
    pub peer_namespace: Option<u32>,
    /// The kind of its root qdisc.
    pub qdisc: String,
    /// The largest GSO packet that offloads make for or from it, in bytes.
    pub gso_max_size: u32,
    pub tx_dropped: u64,
}

impl Link {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let attributes = body.get(HEADER_BYTES..)?;
        let number = |kind| attribute(attributes, kind).map_or(0, |value| word(value, 0));
        let sizes = [
            libc::IFLA_GSO_MAX_SIZE,
            IFLA_GRO_MAX_SIZE,
            IFLA_GSO_IPV4_MAX_SIZE,
            IFLA_GRO_IPV4_MAX_SIZE,
        ];
        let statistics = attribute(attributes, libc::IFLA_STATS64)
            .and_then(|all| all.get(TX_DROPPED..)?.first_chunk());
        let details = attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = attribute(details, libc::IFLA_INFO_KIND).map(text).unwrap_or_default();
        let data = attribute(details, libc::IFLA_INFO_DATA).unwrap_or_default();
        let is_set = |attributes, kind| attribute(attributes, kind).is_some_and(|it| it != [0]);
        let bridged = attribute(details, libc::IFLA_INFO_SLAVE_KIND) == Some(b"bridge\0");
        let raw_name = attribute(attributes, libc::IFLA_IFNAME)?.split(|&byte| byte == 0).next()?;
        let spell = |part: Utf8Chunk| format!("{}{}", part.valid(), part.invalid().escape_ascii());
        Some(Self {
            index: word(body, 4),
            name: raw_name.utf8_chunks().map(spell).collect(),
            raw_name: raw_name.into(),
            link_type: match u16::from_ne_bytes([body[2], body[3]]) {
                libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => LinkType::Ethernet,
                libc::ARPHRD_NONE | libc::ARPHRD_VOID | libc::ARPHRD_PPP | ARPHRD_RAWIP => {
                    LinkType::RawIp
                }
                libc::ARPHRD_TUNNEL | libc::ARPHRD_TUNNEL6 | libc::ARPHRD_SIT => LinkType::RawIp,
                libc::ARPHRD_IPGRE | ARPHRD_IP6GRE => LinkType::RawIp,
                _ => LinkType::Other,
            },
            remote: Remote::of(&kind, data),
            loopback: word(body, 8) & libc::IFF_LOOPBACK as u32 != 0,
            switched: bridged && attribute(attributes, libc::IFLA_PHYS_SWITCH_ID).is_some(),
            calls_firewall: kind == "bridge" && IFLA_BR_NF_CALLS.iter().any(|&it| is_set(data, it)),
            xdp: attribute(attributes, libc::IFLA_XDP)
                .is_some_and(|it| is_set(it, IFLA_XDP_ATTACHED)),
            kind,
            up: word(body, 8) & libc::IFF_UP as u32 != 0,
            carrier: word(body, 8) & libc::IFF_LOWER_UP as u32 != 0,
            mtu: number(libc::IFLA_MTU),
            peer: number(libc::IFLA_LINK),
            peer_namespace: attribute(attributes, libc::IFLA_LINK_NETNSID).map(|id| word(id, 0)),
            group: number(libc::IFLA_GROUP),
            qdisc: attribute(attributes, libc::IFLA_QDISC).map(text).unwrap_or_default(),
            gso_max_size: sizes.into_iter().map(number).max().unwrap_or_default(),
            tx_dropped: statistics.copied().map_or(0, u64::from_ne_bytes),
        })
    }
}

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (index, attributes);
    message
}

impl Netlink {
    pub fn links(&mut self) -> Result<Vec<Link>> {
        let bodies =
            self.dump(&GetLink(LinkMessage::default())).context("cannot list the interfaces")?;
        Ok(bodies.iter().filter_map(|body| Link::parse(body)).collect())
    }

    /// Finds a link by its name, or by any of its alternative names.
    pub fn link_named(&mut self, name: &str) -> Result<Option<Link>> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Ok(None);
        }
        let query = DefaultNla::new(libc::IFLA_ALT_IFNAME, [name.as_bytes(), &[0]].concat());
        match self.get_link(message(0, vec![LinkAttribute::Other(query)]))? {
            // The kernel does not know our spelling of a name that is not UTF-8.
            None if name.contains("\\x") => {
                Ok(self.links()?.into_iter().find(|it| it.name == name))
            }
            found => Ok(found),
        }
    }

    pub fn link(&mut self, index: u32) -> Result<Option<Link>> {
        if index == 0 { Ok(None) } else { self.get_link(message(index, Vec::new())) }
    }

    fn get_link(&mut self, query: LinkMessage) -> Result<Option<Link>> {
        match self.request(GetLink(query), 0) {
            Err(error) if failed_with(&error, &[libc::ENODEV]) => Ok(None),
            bodies => Ok(bodies?.first().and_then(|body| Link::parse(body))),
        }
    }

    /// The id that this namespace has given to another, if any.
    pub fn namespace_id(&mut self, other: BorrowedFd) -> Result<Option<u32>> {
        let mut query = NsidMessage::default();
        query.attributes.push(NsidAttribute::Fd(other.as_raw_fd().cast_unsigned()));
        let bodies = self.request(RouteNetlinkMessage::GetNsId(query), 0)?;
        let id =
            bodies.first().and_then(|body| attribute(body.get(NSID_HEADER_BYTES..)?, NETNSA_NSID));
        Ok(id.map(|id| word(id, 0)).filter(|&id| id != u32::MAX))
    }

    pub fn add_link(&mut self, attributes: Vec<LinkAttribute>) -> Result<()> {
        self.change(NewLink(message(0, attributes)), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Sets `attributes` and then brings the link up.
    pub fn start_link(&mut self, index: u32, attributes: Vec<LinkAttribute>) -> Result<()> {
        let mut message = message(index, attributes);
        let flags = LinkFlags::Up | LinkFlags::Noarp;
        (message.header.flags, message.header.change_mask) = (flags, flags);
        self.change(SetLink(message), 0)
    }

    pub fn delete_link(&mut self, index: u32) -> Result<()> {
        allow_gone(self.change(DelLink(message(index, Vec::new())), 0))
    }
}
