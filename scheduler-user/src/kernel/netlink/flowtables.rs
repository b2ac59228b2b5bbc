//! nftables' flowtables.

use super::{Netlink, attribute, text};
use netlink_packet_core::{NLM_F_DUMP, NlasIterator};
use netlink_sys::protocols::NETLINK_NETFILTER;
use std::path::Path;

const GET_FLOWTABLE: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | 23;
/// A `struct nfgenmsg`, here for any family.
const HEADER: [u8; 4] = [0; 4];
const NAME: u16 = 2;
const HOOK: u16 = 3;
const FLAGS: u16 = 7;
const HOOK_DEVICES: u16 = 3;
const IN_HARDWARE: u8 = 1;

pub struct Flowtable {
    pub name: String,
    pub devices: Vec<String>,
    pub in_hardware: bool,
}

/// None where the kernel has no nftables, or will not say.
pub fn flowtables() -> Vec<Flowtable> {
    // Asking loads nftables. Flowtables need conntrack, whose settings show that it is there.
    if !Path::new(super::conntrack::COUNT).exists() {
        return Vec::new();
    }
    let answer = Netlink::open_for(NETLINK_NETFILTER)
        .and_then(|mut netlink| netlink.exchange_bytes(GET_FLOWTABLE, NLM_F_DUMP, &HEADER));
    answer.iter().flat_map(|answer| &answer.bodies).filter_map(|body| parse(body)).collect()
}

fn parse(body: &[u8]) -> Option<Flowtable> {
    let attributes = body.get(HEADER.len()..)?;
    let devices = attribute(attribute(attributes, HOOK)?, HOOK_DEVICES).unwrap_or_default();
    let devices = NlasIterator::new(devices).map_while(Result::ok);
    // Its numbers are big-endian.
    let flags = attribute(attributes, FLAGS).and_then(<[u8]>::last);
    Some(Flowtable {
        name: text(attribute(attributes, NAME)?),
        devices: devices.map(|device| text(device.value())).collect(),
        in_hardware: flags.is_some_and(|flags| flags & IN_HARDWARE != 0),
    })
}
