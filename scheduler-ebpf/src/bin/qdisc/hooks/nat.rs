//! Finds an incoming packet's connection, for its mark and its host behind NAT. The firewall has not
//! seen the packet yet, and only a tc program may ask conntrack.

use crate::{connections, hook_settings};
use bytemuck::Zeroable;
use scheduler_common::classify::{LinkLayer, Tuple};
use scheduler_common::layout::Connections;
use scheduler_ebpf::conntrack;
use scheduler_ebpf::redirect::{Hooked, HookedBytes};

#[inline(always)]
pub fn note_connection(packet: &mut Hooked) {
    packet.fields_mut().cb[4] = Connections::NONE;
    let (with_host, with_mark) =
        (hook_settings().looks_behind_nat, hook_settings().reads_connection_mark);
    if !(with_host || with_mark) || !conntrack::can_look_up() {
        return;
    }
    let mut tuple = Tuple::zeroed();
    if tuple.read_frame(&HookedBytes(&packet.0), LinkLayer::Ethernet)
        && let Some(connection) = conntrack::look_up(&packet.0, &tuple, with_mark)
    {
        packet.fields_mut().cb[4] = connections().send(&connection, tuple.ipv6 || with_mark);
    }
}
