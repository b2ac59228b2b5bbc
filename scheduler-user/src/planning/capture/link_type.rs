//! The numbers by which captures name their link layers.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkType(pub u16);

impl LinkType {
    pub const NULL: Self = Self(0);
    pub const ETHERNET: Self = Self(1);
    pub const PPP: Self = Self(9);
    /// What older systems wrote for raw IP.
    pub const OLD_RAW: Self = Self(12);
    pub const OPENBSD_RAW: Self = Self(14);
    pub const PPP_HDLC: Self = Self(50);
    pub const PPP_ETHER: Self = Self(51);
    pub const RAW: Self = Self(101);
    pub const CISCO_HDLC: Self = Self(104);
    pub const LOOP: Self = Self(108);
    pub const ENC: Self = Self(109);
    pub const LINUX_SLL: Self = Self(113);
    pub const PFLOG: Self = Self(117);
    pub const PPP_PPPD: Self = Self(166);
    pub const PPP_WITH_DIRECTION: Self = Self(204);
    pub const IPNET: Self = Self(226);
    pub const IPV4: Self = Self(228);
    pub const IPV6: Self = Self(229);
    pub const NFLOG: Self = Self(239);
    pub const LINUX_SLL2: Self = Self(276);

    /// The error for a capture that holds nothing else.
    pub fn refusal(self) -> anyhow::Error {
        anyhow::anyhow!(
            "its {self} is neither Ethernet nor a thin wrapper of IP; \
             capture on the interface that fsb is to schedule, or with `tcpdump -i any`"
        )
    }

    /// Of the kinds that cannot be read, those that people are likely to meet.
    fn name(self) -> Option<&'static str> {
        Some(match self.0 {
            6 => "Token Ring",
            8 => "SLIP",
            10 => "FDDI",
            100 | 106 | 123 => "ATM",
            105 => "802.11",
            107 => "Frame Relay",
            119 => "802.11 with Prism headers",
            127 => "802.11 with radiotap headers",
            143 | 273 => "DOCSIS",
            147..=162 => "reserved for private use",
            163 => "802.11 with AVS headers",
            187 | 201 | 251 | 254..=256 | 272 => "Bluetooth",
            186 | 189 | 220 | 249 | 266 | 288 => "USB",
            191 | 195 | 215 | 230 | 283 => "802.15.4",
            192 => "PPI",
            197 => "ERF",
            227 => "CAN",
            231 => "D-Bus",
            242 | 247 => "InfiniBand",
            252 => "Wireshark's exported PDUs",
            253 => "netlink",
            258 => "Apple's PKTAP",
            271 => "vsock",
            281 | 282 | 284 | 285 => "Ethernet with a DSA switch's tags",
            _ => return None,
        })
    }
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "link type {}", self.0)?;
        self.name().map_or(Ok(()), |name| write!(f, " ({name})"))
    }
}
