//! Incoming packets: from the interface to the qdisc on the ifb device, and back.
//!
//! There are two ways back. The ifb device's own keeps all that the kernel has attached to a
//! packet, but skips the interface's other tc programs, its netfilter ingress chains and
//! flowtables, and the egress chains of whichever device then sends the packet on. So wherever one
//! of those exists, the packet enters the interface a second time instead. That meets them all,
//! but wipes what was attached.
//!
//! No hook follows a qdisc. But the ifb device hands a packet back to the device that last received
//! it, so one that is to enter again is first received by the ifb device itself. After the queue
//! the macvlan on top then takes it, and that device's ingress hook is not skipped.

use super::nat::note_connection;
use super::{survey, tag_growth, to_queue};
use crate::header;
use aya_ebpf::{macros::classifier, programs::TcContext};
use scheduler_common::layout::{Header, Obstacle};
use scheduler_ebpf::redirect::{DROP, Hooked, NEXT, Stage, Way, redirect};

/// On the interface's ingress hook, ahead of all other programs.
#[classifier]
fn fsb_ingress(context: TcContext) -> i32 {
    let (mut packet, header) = (Hooked(context), header());
    if packet.has_been_here(header) || header.live.get() == 0 {
        return NEXT;
    }
    // The ifb device splits a GSO packet with two VLAN tags, and misplaces the pieces' headers.
    let reenters = packet.has_inline_tag() || survey::finds_other_hooks(&packet, header);
    if let Some(obstacle) = obstacle(&packet, header, reenters) {
        return packet.go_past(header, obstacle);
    }
    if reenters && packet.has_tunnel_header(header) {
        packet.take_note(Stage::STRIPPING);
        return packet.come_back(header, Stage::STRIPPING);
    }
    let ifb = header.redirect.target.id();
    if !packet.may_take(header, if reenters { header.passage.gate.id() } else { ifb }, Way::Queue) {
        return NEXT;
    }
    if !packet.make_ethernet(header) {
        return packet.go_past(header, Obstacle::Shape);
    }
    packet.mark_charged(header);
    if reenters {
        packet.take_note(Stage::ENTERING);
        return redirect(ifb, true);
    }
    let splitter = header.redirect.splitter.id();
    if splitter != 0 && packet.is_gso() && packet.may_take(header, splitter, Way::IncomingSplitter)
    {
        packet.take_note(Stage::DIRECT_SPLIT);
        return through_macvlan(&mut packet, splitter);
    }
    packet.take_note(Stage::DIRECT);
    packet.mask();
    redirect(ifb, false)
}

#[inline(always)]
fn obstacle(packet: &Hooked, header: &Header, reenters: bool) -> Option<Obstacle> {
    if packet.is_probe(header) {
        return Some(Obstacle::Probe);
    }
    if packet.belongs_to_card() || reenters && packet.is_switched() {
        return Some(Obstacle::Offload);
    }
    if reenters && packet.has_incoming_state(header) {
        return Some(Obstacle::State);
    }
    if !packet.is_gso() {
        return packet.needs_tunnel_header(header).then_some(Obstacle::Shape);
    }
    let growth = Hooked::growth(header) + tag_growth(packet);
    // No hook could mask a whole one as it leaves the macvlan.
    let unsendable =
        reenters && header.redirect.splitter.get() == 0 && packet.may_lack_transport_header();
    (unsendable || !packet.has_room_to_split(growth)).then_some(Obstacle::Shape)
}

#[inline(always)]
fn through_macvlan(packet: &mut Hooked, macvlan: u32) -> i32 {
    packet.lift_tag();
    packet.mask();
    redirect(macvlan, false)
}

/// On the ifb device's ingress hook. Packets of any size go through the macvlan, so that none
/// reaches the queue while the way out of it is broken.
#[classifier]
fn fsb_enter(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    if packet.stage() != Stage::ENTERING {
        return DROP;
    }
    packet.restore_labels();
    through_macvlan(&mut packet, header().passage.gate.id())
}

/// On the macvlan's egress hook, just before a packet is split. Its pieces inherit its connection,
/// and so need no lookup each.
#[classifier]
fn fsb_unmask(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    packet.unmask();
    note_connection(&mut packet);
    NEXT
}

/// On the ifb device's egress hook.
#[classifier]
fn fsb_junction(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    match packet.stage() {
        Stage::DIRECT => {
            packet.unmask();
            packet.erase_note();
            note_connection(&mut packet);
        }
        Stage::DIRECT_SPLIT => {
            header().passage.unsplit_since.set(0);
            packet.restore_tag();
            packet.erase_note();
        }
        Stage::ENTERING => {
            packet.restore_tag();
            // A macvlan would take a frame for a group later, in a copy.
            packet.address_to_one();
            packet.set_stage(Stage::QUEUED);
        }
        _ => return DROP,
    }
    to_queue(&mut packet)
}

/// On the macvlan's ingress hook.
#[classifier]
fn fsb_leave(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    if packet.stage() != Stage::QUEUED {
        return DROP;
    }
    packet.restore_address();
    packet.come_back(header(), Stage::RETURNING)
}
