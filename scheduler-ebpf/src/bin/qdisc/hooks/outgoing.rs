//! Outgoing GSO packets: from the interface through the splitter, and back to the interface.

use super::{tag_growth, to_queue};
use crate::header;
use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use aya_ebpf::{macros::classifier, programs::TcContext};
use scheduler_common::layout::{Header, Obstacle, TcStamp};
use scheduler_ebpf::redirect::{DROP, Hooked, Stage, Way, count, redirect, sight};

/// The kernel drops a packet that more than eight devices send, one within the other. The redirect
/// counts as three, and the last of them must still be allowed to start.
const DEEPEST_START: u16 = 6;

/// On the interface's egress hook, whether or not it has a splitter.
#[classifier]
fn fsb_egress(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    if packet.stage() == Stage::REJOINED {
        packet.erase_note();
    } else if packet.is_gso() {
        return split(packet);
    }
    if packet.is_probe(header()) {
        packet.set_label(TcStamp::PROBE);
        return packet.go_past(header(), Obstacle::Probe);
    }
    to_queue(&mut packet)
}

/// A function of its own, so that other packets do not pay for saving its registers.
#[inline(never)]
fn split(mut packet: Hooked) -> i32 {
    if let Some(splitter) = prepare_split(&mut packet, header()) {
        return redirect(splitter, false);
    }
    to_queue(&mut packet)
}

/// Returns the splitter, unless the packet is to be queued whole.
#[inline(always)]
fn prepare_split(packet: &mut Hooked, header: &Header) -> Option<u32> {
    let splitter = header.redirect.splitter.id();
    if splitter == 0 || header.live.get() == 0 {
        return None;
    }
    if let Some(obstacle) = obstacle(packet, header) {
        count(header, obstacle);
        return None;
    }
    if !packet.may_take(header, splitter, Way::Queue) || !packet.make_ethernet(header) {
        return None;
    }
    packet.take_note(Stage::SPLITTING);
    packet.lift_tag();
    Some(splitter)
}

#[inline(always)]
fn obstacle(packet: &Hooked, header: &Header) -> Option<Obstacle> {
    let growth = Hooked::growth(header) + tag_growth(packet);
    if packet.belongs_to_card() || packet.awaits_encryption() {
        Some(Obstacle::Offload)
    } else if packet.has_tunnel_header(header) || !packet.has_room_to_split(growth) {
        Some(Obstacle::Shape)
    } else {
        (sight::transmit_depth() > DEEPEST_START).then_some(Obstacle::Depth)
    }
}

/// On the ifb device's egress hook.
#[classifier]
fn fsb_rejoin(context: TcContext) -> i32 {
    let (mut packet, header) = (Hooked(context), header());
    if packet.stage() != Stage::SPLITTING {
        return DROP;
    }
    packet.set_stage(Stage::REJOINED);
    packet.restore_tag();
    packet.restore_queue();
    header.redirect.unanswered_since.set(0);
    if header.passage.stacked.get() != 0 {
        let (word, bit) = (header.passage.nested_on.atomic().as_ptr(), processor_bit());
        // SAFETY: an atomic operation on a live, aligned atomic.
        unsafe { core::arch::asm!("lock *(u64 *)({0} + 0) |= {1}", in(reg) word, in(reg) bit) };
    }
    redirect(header.identity.device, false)
}

#[inline(always)]
fn processor_bit() -> u64 {
    // SAFETY: it only reads the processor's number.
    1 << (unsafe { bpf_get_smp_processor_id() } % 64)
}

/// Whether `dequeue` may be running within the splitter's call. The devices below must then get
/// their packet later, from the timer, or the kernel might find them nested too deeply.
#[inline(always)]
pub fn is_nested(header: &Header) -> bool {
    let nested_on = &header.passage.nested_on;
    if nested_on.get() == 0 {
        return false;
    }
    core::hint::cold_path();
    let (word, bit) = (nested_on.atomic().as_ptr(), processor_bit());
    let nested = nested_on.get() & bit != 0;
    if nested {
        // SAFETY: an atomic operation on a live, aligned atomic.
        unsafe { core::arch::asm!("lock *(u64 *)({0} + 0) &= {1}", in(reg) word, in(reg) !bit) };
    }
    nested
}
