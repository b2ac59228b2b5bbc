//! A classification rule. A packet matches if it has every field named, with a value listed.

use super::dscp::Dscp;
use super::text::{List, Stored, display_as_stored, serde_as_stored, unknown, whole_number};
use super::units::VlanPriority;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::{fmt, str::FromStr};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a rule like { protocol: udp, dst-port: 53 }"
)]
pub struct Rule {
    /// Where matching packets go. Only under `rules`: a class's `match` has its own class.
    pub class: Option<String>,
    pub dscp: Option<List<Dscp>>,
    pub protocol: Option<List<Protocol>>,
    pub src: Option<List<Prefix>>,
    pub dst: Option<List<Prefix>>,
    pub src_port: Option<List<Span>>,
    pub dst_port: Option<List<Span>>,
    /// The machine on our side of the link, by its address behind NAT.
    pub host: Option<List<Prefix>>,
    /// At either end.
    pub port: Option<List<Span>>,
    /// The mark of the packet's connection.
    pub connmark: Option<List<Masked>>,
    pub mark: Option<List<Masked>>,
    pub priority: Option<List<Masked>>,
    pub vlan_priority: Option<List<VlanPriority>>,
    /// The packet's bytes, from the IP header on.
    pub size: Option<List<Span>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

const PROTOCOLS: [(&str, u8); 12] = [
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("gre", 47),
    ("esp", 50),
    ("icmpv6", 58),
    ("ospf", 89),
    ("vrrp", 112),
    ("sctp", 132),
    ("udplite", 136),
];

impl Protocol {
    /// The protocol's name, or its number if it has none.
    pub fn name(self) -> String {
        let known = PROTOCOLS.iter().find(|&&(_, number)| number == self.0);
        known.map_or(self.to_string(), |&(name, _)| name.into())
    }
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.starts_with(|c: char| c.is_ascii_digit()) {
            return whole_number("a protocol", text, 0..=255).map(|number| Self(number as u8));
        }
        let known = PROTOCOLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        known.map(|&(_, number)| Self(number)).ok_or_else(|| {
            let names = PROTOCOLS.map(|(name, _)| name);
            unknown("protocol", text, &[&names[..], &["any number"]].concat())
        })
    }
}

impl Stored for Protocol {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

/// An address, or a prefix such as `192.0.2.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix(pub IpNet);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefix =
            text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        prefix.map(|prefix| Self(prefix.trunc())).ok_or_else(|| {
            format!(
                "`{text}` is not an address or prefix; write it like 192.0.2.0/24 or 2001:db8::/32"
            )
        })
    }
}

impl Stored for Prefix {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

/// A port or size, or a range of them with both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u32,
    pub last: u32,
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once(['-', '\u{2013}']).unwrap_or((text, text));
        let end = |end| whole_number("", end, 0..=65_535);
        match (end(first), end(last)) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            (Ok(first), Ok(last)) => {
                Err(format!("the range `{text}` runs backwards; write {last}-{first}"))
            }
            _ => Err(format!("`{text}` is not a number from 0 to 65535 or a range like 3478-3481")),
        }
    }
}

impl Stored for Span {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

/// A mark or priority: `16`, `0x10/0xff` under a mask, or `1:10` as tc writes a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Masked {
    pub value: u32,
    pub mask: u32,
}

impl FromStr for Masked {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |part: &str| match part.split_once(':') {
            Some((major, minor)) => {
                let half = |half| u16::from_str_radix(half, 16).ok().map(u32::from);
                Some(half(major)? << 16 | half(minor)?)
            }
            None => whole_number("", part, 0..=u32::MAX).ok(),
        };
        let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
        let Some((value, mask)) = number(value).zip(number(mask)) else {
            return Err(format!(
                "`{text}` is not a 32-bit value; write it like 16, 0x10, 0x10/0xff or 1:10"
            ));
        };
        if value & !mask != 0 {
            return Err(format!(
                "`{text}` has bits outside its mask and can never match; widen the mask"
            ));
        }
        Ok(Self { value, mask })
    }
}

impl Stored for Masked {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}/{:#x}", self.value, self.mask)
    }
}

/// The bits of a firewall mark that pick a class. With none, marks pick nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MarkMask(pub u32);

impl FromStr for MarkMask {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.parse() == Ok(super::Switch::Off) {
            return Ok(Self(0));
        }
        whole_number("", text, 0..=u32::MAX)
            .map(Self)
            .map_err(|_| format!("`{text}` is not a 32-bit mask; write it like 0xff, or `off`"))
    }
}

impl Stored for MarkMask {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0 == 0 { f.write_str("off") } else { write!(f, "{:#x}", self.0) }
    }
}

serde_as_stored!(Protocol, Prefix, Span, Masked, MarkMask);
display_as_stored!(Protocol, Prefix, Span, Masked, MarkMask);
