//! The relay's hooks: one hands an interface's packets to the relay's tap device, and another takes
//! what the relay writes there back to the interface.
//!
//! Only a packet's bytes and labels make that journey, so one that has more goes past.

#![no_std]
#![no_main]

mod fast_path;

use aya_ebpf::bindings::{BPF_CSUM_LEVEL_INC, BPF_CSUM_LEVEL_QUERY, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::{
    bpf_csum_level, bpf_get_prandom_u32, bpf_ktime_get_ns, bpf_redirect_neigh, bpf_skb_change_tail,
};
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::{maps::RingBuf, programs::TcContext};
use scheduler_common::layout::fast_path::Lane;
use scheduler_common::layout::relay::{Labels, Reception, Stub, TICKET_RING_BYTES, Ticket};
use scheduler_common::layout::{BankId, Header, Obstacle, Shared};
use scheduler_common::{Bytes, Nanos, Settings};
use scheduler_ebpf::redirect::{DROP, Hooked, NEXT, Stage, Way, add, redirect};

scheduler_ebpf::program_object!(Shared<()>);

/// The kernel does not let a hook trim a packet much longer than this, as the way back must.
const LARGEST_PIECE: u32 = 15_000;
const MOST_CHECKSUMS: u8 = 4;

#[map(name = "fsb_tickets")]
static TICKETS: RingBuf = RingBuf::with_byte_size(TICKET_RING_BYTES, 0);

#[inline(always)]
fn header() -> &'static Header {
    // SAFETY: the map outlives the program, and all that changes in a header is atomic.
    unsafe { &(*shared_pointer()).header }
}

#[inline(always)]
fn settings(bank: BankId) -> &'static Settings {
    // SAFETY: the map outlives the program. A writer would reach the newest bank only after two more
    // changes, and stores only valid values.
    unsafe { &bank.of(&(*shared_pointer()).banks).settings }
}

/// On the interface's hook, ahead of all other programs.
#[classifier]
fn fsb_divert(context: TcContext) -> i32 {
    let (mut packet, header) = (Hooked(context), header());
    fast_path::count_if_returning(&mut packet, header);
    if packet.has_been_here(header) || header.live.get() == 0 {
        return NEXT;
    }
    if let Some(obstacle) = obstacle(&packet, header) {
        return go_past(&mut packet, obstacle);
    }
    if packet.has_tunnel_header(header) {
        packet.take_note(Stage::STRIPPING);
        return packet.come_back(header, Stage::STRIPPING);
    }
    let tap = header.redirect.target.id();
    if !packet.may_take(header, tap, Way::Relay) {
        return NEXT;
    }
    let Some(lane) = fast_path::pass_or_find_lane(&packet, header) else {
        if header.identity.is_ingress() {
            packet.mark_charged(header);
        }
        return NEXT;
    };
    if !packet.make_ethernet(header) {
        return go_past(&mut packet, Obstacle::Shape);
    }
    let Some(ticket) = swap_for_ticket(&mut packet, lane) else {
        return go_past(&mut packet, Obstacle::Shape);
    };
    if TICKETS.output::<Ticket>(&ticket, BPF_RB_NO_WAKEUP.into()).is_err() {
        return lose(&packet);
    }
    fast_path::count_redirected(lane);
    add(&header.redirect.diverted, packet.segments());
    if header.identity.is_ingress() {
        packet.take_note(Stage::ENTERING);
        packet.mask();
    }
    redirect(tap, false)
}

/// A packet of a shape that we cannot queue is policed instead.
#[inline(never)]
fn go_past(packet: &mut Hooked, obstacle: Obstacle) -> i32 {
    if obstacle == Obstacle::Shape && !is_within_rate(packet, obstacle) {
        return lose(packet);
    }
    packet.go_past(header(), obstacle)
}

#[inline(always)]
fn is_within_rate(packet: &Hooked, obstacle: Obstacle) -> bool {
    // SAFETY: it only reads the clock.
    let now = Nanos(unsafe { bpf_ktime_get_ns() });
    let (size, settings) =
        (Bytes(packet.fields().wire_len), settings(header().exchange().newest()));
    header().passage.admits_exempt(obstacle, size, settings, now)
}

#[inline(always)]
fn obstacle(packet: &Hooked, header: &Header) -> Option<Obstacle> {
    let incoming = header.identity.is_ingress();
    if packet.is_probe(header) {
        return Some(Obstacle::Probe);
    }
    if packet.belongs_to_card() || packet.is_switched() || !incoming && packet.awaits_encryption() {
        return Some(Obstacle::Offload);
    }
    if packet.is_timed() && is_within_rate(packet, Obstacle::Timestamp) {
        return Some(Obstacle::Timestamp);
    }
    let (has_state, needs_header) = if incoming {
        (packet.has_incoming_state(header), packet.needs_tunnel_header(header))
    } else {
        (packet.has_outgoing_state(header), packet.has_tunnel_header(header))
    };
    if has_state {
        return Some(Obstacle::State);
    }
    let fits = if packet.has_tunnel_header(header) {
        // It is looked at again once that has been taken off.
        true
    } else if packet.is_gso() {
        packet.fields().gso_size <= LARGEST_PIECE
            && packet.has_room_to_split(Hooked::growth(header))
    } else {
        packet.fields().len <= LARGEST_PIECE
    };
    (needs_header || !fits).then_some(Obstacle::Shape)
}

/// Writes a stub over the frame's addresses. `None` if nothing changed.
#[inline(always)]
fn swap_for_ticket(packet: &mut Hooked, lane: Lane) -> Option<Ticket> {
    let addresses = packet.0.load(0).ok()?;
    // SAFETY: they only read the clock and draw a number.
    let stub = unsafe { Stub::new(bpf_ktime_get_ns(), bpf_get_prandom_u32()) };
    // SAFETY: the context is valid. It gives an error if no checksum is trusted.
    let level = unsafe { bpf_csum_level(packet.0.skb.skb, BPF_CSUM_LEVEL_QUERY.into()) };
    // The kernel would not check an incoming GSO packet's, and Linux 6.1 gives the pieces of a
    // tunnel's a wrong outer one, from which it would derive the inner one.
    let unchecked = header().identity.is_ingress() && packet.is_gso();
    let trusted_checksums = (level + 1).max(if unchecked { 2 } else { 0 }) as u8;
    let fields = packet.fields();
    let flag = |flag: u8, applies: bool| if applies { flag } else { 0 };
    let ticket = Ticket {
        stub,
        addresses,
        labels: Labels {
            mark: fields.mark,
            priority: fields.priority,
            queue: fields.queue_mapping as u16,
            tc_flags: fields.tc_index as u8,
            reception: Reception::new(fields.pkt_type as u8, trusted_checksums.min(MOST_CHECKSUMS)),
        },
        senders_hash: if fields.ingress_ifindex == 0 { fields.hash as u16 } else { 0 },
        flags: flag(Ticket::TAGGED, fields.vlan_present != 0)
            | flag(Ticket::IN_PIECES, fields.gso_size != 0)
            | flag(
                Ticket::FORWARDED,
                fields.ingress_ifindex != 0 && !header().identity.is_ingress(),
            ),
        lane,
    };
    packet.overwrite(0, &stub).then_some(ticket)
}

#[inline(always)]
fn lose(packet: &Hooked) -> i32 {
    add(&header().redirect.diverted, packet.segments());
    add(&header().redirect.lost_earlier, packet.segments());
    DROP
}

/// On the tap device's egress hook, for incoming traffic.
#[classifier]
fn fsb_unmask(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    if packet.stage() == Stage::ENTERING {
        packet.unmask();
    }
    NEXT
}

/// On the tap device's ingress hook.
#[classifier]
fn fsb_deliver(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    let Some(labels) = take_labels(&mut packet) else { return lose(&packet) };
    let fields = packet.fields_mut();
    (fields.mark, fields.priority) = (labels.mark, labels.priority);
    fields.queue_mapping = labels.queue.into();
    fields.tc_index = labels.tc_flags.into();
    packet.set_packet_type(labels.reception.packet_type().into());
    for _ in 0..labels.reception.trusted_checksums().min(MOST_CHECKSUMS) {
        // SAFETY: the context is valid.
        unsafe { bpf_csum_level(packet.0.skb.skb, BPF_CSUM_LEVEL_INC.into()) };
    }
    packet.take_note(Stage::RETURNING);
    let header = header();
    let verdict = packet.come_back(header, Stage::RETURNING);
    if header.passage.tunnel.get() == 0 || header.identity.is_ingress() || !packet.may_be_too_big()
    {
        return verdict;
    }
    // A tunnel can tell the sender only if the packet has a route, which this gives it again.
    // SAFETY: it only notes the target, in place of the one just noted.
    unsafe { bpf_redirect_neigh(header.identity.device, core::ptr::null_mut(), 0, 0) as i32 }
}

#[inline(always)]
fn take_labels(packet: &mut Hooked) -> Option<Labels> {
    if packet.is_gso() {
        // SAFETY: the map outlives the program, and all of this part is atomic.
        let parcels = unsafe { &(*shared_pointer()).parcels };
        let (addresses, labels) = parcels.receive(packet.0.load(0).ok()?)?;
        return packet.overwrite(0, &addresses).then_some(labels);
    }
    let length = packet.0.len().checked_sub(size_of::<Labels>() as u32)?;
    let labels = packet.0.load(length as usize).ok()?;
    // SAFETY: the context is valid, and no pointer into the packet is held.
    (unsafe { bpf_skb_change_tail(packet.0.skb.skb, length, 0) } == 0).then_some(labels)
}
