//! The devices that attachments make for themselves.
//!
//! Each is named after its attachment's id and is made in a device group of our own, in one step.
//! So one that a crash left behind is known for ours, and nobody else's ever is.

use crate::kernel::device;
use crate::kernel::netlink::{Link, Netlink};
use anyhow::{Context, Result};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoMacVlan, LinkAttribute, LinkInfo, MacVlanFlags, MacVlanMode,
};
use std::os::fd::OwnedFd;

/// "fsb" in ASCII.
const GROUP: u32 = 0x66_7362;
/// No packet of ours is checked against it. It is too small for IPv6, which so sends nothing here.
const MTU: u32 = 1000;
/// The packets that wait for the relay to read them: 100 ms of full ones at 1 Gbit/s.
const TAP_QUEUE: u32 = 8192;
/// The splitter takes apart any GSO packet of this many bytes. The kernel allows little less.
const SPLIT_FROM: u32 = 640;
/// The segments and bytes of a GSO packet that any device takes unless told otherwise.
const WHOLE: (u32, u32) = (65_535, 65_536);
/// The packets that an ifb device takes before it stops the qdisc.
const IFB_QUEUE: u32 = 1000;

#[derive(Clone, Copy)]
pub enum Helper {
    /// Holds the qdisc of incoming traffic, and is where the splitter's pieces arrive.
    Ifb,
    /// A macvlan on the ifb device. Incoming traffic may also leave the queue through it.
    Splitter,
    Tap,
}

impl Helper {
    /// The helpers, in the order in which they are removed.
    pub const ALL: [Self; 3] = [Self::Splitter, Self::Ifb, Self::Tap];

    pub fn name(self, attachment: u32) -> String {
        let suffix = match self {
            Self::Ifb => 'i',
            Self::Splitter => 's',
            Self::Tap => 't',
        };
        format!("fsb{attachment}{suffix}")
    }

    pub fn find(self, netlink: &mut Netlink, attachment: u32) -> Result<Option<Link>> {
        Ok(netlink.link_named(&self.name(attachment))?.filter(|link| link.group == GROUP))
    }

    pub fn remove(self, netlink: &mut Netlink, attachment: u32) -> Result<()> {
        let Some(link) = self.find(netlink, attachment)? else { return Ok(()) };
        netlink
            .delete_link(link.index)
            .with_context(|| format!("cannot remove the device {}", link.name))
    }

    fn add(
        self,
        netlink: &mut Netlink,
        attachment: u32,
        kind: InfoKind,
        data: Option<InfoData>,
        mut attributes: Vec<LinkAttribute>,
    ) -> Result<()> {
        let (name, module) = (self.name(attachment), kind.to_string());
        attributes.extend([
            LinkAttribute::IfName(name.clone()),
            LinkAttribute::Group(GROUP),
            LinkAttribute::Mtu(MTU),
        ]);
        let details = [LinkInfo::Kind(kind)].into_iter().chain(data.map(LinkInfo::Data));
        attributes.push(LinkAttribute::LinkInfo(details.collect()));
        netlink
            .add_link(attributes)
            .with_context(|| format!("cannot make the device {name}; it needs the {module} module"))
    }

    fn start(
        self,
        netlink: &mut Netlink,
        attachment: u32,
        mut attributes: Vec<LinkAttribute>,
    ) -> Result<u32> {
        let name = self.name(attachment);
        let link = netlink
            .link_named(&name)?
            .with_context(|| format!("the device {name} has vanished"))?;
        attributes.push(LinkAttribute::IfAlias("made and removed by fsb; see `fsb status`".into()));
        netlink
            .start_link(link.index, attributes)
            .with_context(|| format!("cannot start the device {name}"))?;
        Ok(link.index)
    }
}

/// The id of the attachment that `link` serves, if it is one of ours.
pub fn owner(link: &Link) -> Option<u32> {
    let digits = link.name.strip_prefix("fsb")?.trim_end_matches(char::is_alphabetic);
    digits.parse().ok().filter(|_| link.group == GROUP)
}

/// Returns the new device's index, as do the two below.
pub fn add_ifb(netlink: &mut Netlink, attachment: u32) -> Result<u32> {
    let attributes = vec![LinkAttribute::TxQueueLen(IFB_QUEUE), LinkAttribute::NumTxQueues(1)];
    Helper::Ifb.add(netlink, attachment, InfoKind::Ifb, None, attributes)?;
    Helper::Ifb.start(netlink, attachment, Vec::new())
}

/// It takes every frame that `ifb` receives. It splits nothing until [`set_splitting`].
pub fn add_splitter(netlink: &mut Netlink, attachment: u32, ifb: u32) -> Result<u32> {
    let data = InfoData::MacVlan(vec![
        InfoMacVlan::Mode(MacVlanMode::Passthrough),
        InfoMacVlan::Flags(MacVlanFlags::NoPromisc),
    ]);
    let lower = vec![LinkAttribute::Link(ifb)];
    Helper::Splitter.add(netlink, attachment, InfoKind::MacVlan, Some(data), lower)?;
    Helper::Splitter.start(netlink, attachment, Vec::new())
}

pub fn set_splitting(netlink: &mut Netlink, splitter: u32, split: bool) -> Result<()> {
    // The size catches packets from virtual machines too, which do not state their segments.
    let (segments, size) = if split { (1, SPLIT_FROM) } else { WHOLE };
    let limits = vec![LinkAttribute::GsoMaxSegs(segments), LinkAttribute::GsoMaxSize(size)];
    netlink.start_link(splitter, limits).context("cannot set the splitter's limits")
}

/// The tap lasts only as long as the descriptor, so it goes when the relay does.
pub fn add_tap(netlink: &mut Netlink, attachment: u32) -> Result<(u32, OwnedFd)> {
    let tap = device::open_tap(&Helper::Tap.name(attachment))?;
    let attributes = vec![
        LinkAttribute::Group(GROUP),
        LinkAttribute::Mtu(MTU),
        LinkAttribute::TxQueueLen(TAP_QUEUE),
    ];
    let index = Helper::Tap.start(netlink, attachment, attributes)?;
    netlink.set_root_qdisc(index, "noqueue", true)?;
    Ok((index, tap))
}
