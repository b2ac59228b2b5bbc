//! Finds the host behind NAT that an incoming packet is for. NAT has not seen the packet yet, and
//! only a tc program may ask conntrack.

use super::bytes::HookedBytes;
use crate::{inner_hosts, looks_behind_nat};
use bytemuck::Zeroable;
use scheduler_common::classify::{LinkLayer, Tuple};
use scheduler_common::layout::InnerHosts;
use scheduler_ebpf::conntrack;
use scheduler_ebpf::detour::Hooked;

#[inline(always)]
pub fn note_inner_host(packet: &mut Hooked) {
    packet.fields().cb[4] = InnerHosts::NONE;
    if !looks_behind_nat() || !conntrack::can_look_up() {
        return;
    }
    let mut tuple = Tuple::zeroed();
    if tuple.read_frame(&HookedBytes(&packet.0), LinkLayer::Ethernet)
        && let Some(host) = conntrack::look_up_receiver(&packet.0, &tuple)
    {
        packet.fields().cb[4] = inner_hosts().send(&host, tuple.ipv6);
    }
}
