//! The hook's side of the fast path, whose rules are in [`scheduler_common::layout::fast_path`].

use crate::{TICKETS, shared_pointer};
use aya_ebpf::bindings::{
    BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_RB_RING_SIZE,
};
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_skb_load_bytes};
use aya_ebpf::{macros::map, maps::PerCpuArray};
use scheduler_common::classify::{Classifier, LinkLayer, Metadata};
use scheduler_common::layout::Header;
use scheduler_common::layout::fast_path::{FastPath, Lane};
use scheduler_common::layout::relay::Receipt;
use scheduler_common::{Bytes, Class, Nanos, PacketInfo, Settings, hide, opaque};
use scheduler_ebpf::redirect::{Hooked, HookedBytes, Stage, add};
use scheduler_ebpf::rules;

/// On the stack, the verifier would keep apart all the paths through the classifier.
#[repr(C)]
struct Scratch {
    classifier: Classifier,
    receipt: Receipt,
}

#[map(name = "fsb_scratch")]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

/// The relay is woken once it has this many eighths of the ring to read.
const WAKE_FROM: u64 = 1;
/// While the relay stands still, receipts must leave room for tickets. Light packets' come last.
const IDLE_UNTIL: u64 = 2;
const LIGHT_UNTIL: u64 = 7;

#[inline(always)]
fn fast_path() -> &'static FastPath {
    // SAFETY: the map outlives the program, and all of this part is atomic.
    unsafe { &(*shared_pointer()).fast_path }
}

#[inline(always)]
pub fn count_if_returning(packet: &mut Hooked, header: &Header) {
    if packet.is_returning_to(header) && packet.stage() == Stage::RETURNING {
        add(&fast_path().returned, 1);
    }
}

/// Counts a packet that is about to go to the tap.
#[inline(always)]
pub fn count_redirected(lane: Lane) {
    add(&fast_path().redirected, 1);
    if lane != Lane::LOWER {
        add(fast_path().redirected_in(lane), 1);
    }
}

/// `None` if the packet has been counted and charged, and is to go on at once.
#[inline(always)]
pub fn pass_or_find_lane(packet: &Hooked, header: &Header) -> Option<Lane> {
    let bank = header.exchange().newest();
    let settings = crate::settings(bank);
    let Some(scratch) = SCRATCH.get_ptr_mut(0).filter(|_| settings.fast_path.is_open()) else {
        return Some(Lane::UNKNOWN);
    };
    // SAFETY: it is this processor's own, and is valid when zeroed.
    let Scratch { classifier, receipt } = unsafe { &mut *hide(scratch) };
    let facts = Facts { packet, link_layer: header.identity.link_layer() };
    classifier.read(&HookedBytes(&facts.packet.0), facts.link_layer, settings);
    let info = classifier.decide(&facts, settings, || rules::of(bank));
    // The pieces of a GSO packet may be of other classes than the whole, by their size.
    if packet.is_gso() && settings.has_size_rules {
        return Some(Lane::of_flow(info, settings));
    }
    let lane = if info.class == Class::TOP { Lane::of_flow(info, settings) } else { Lane::LOWER };
    let passes = !packet.is_gso()
        && FastPath::suits(info, settings)
        && try_to_pass(packet, info, lane, settings, receipt);
    (!passes).then_some(lane)
}

#[inline(never)]
fn try_to_pass(
    packet: &Hooked,
    info: &PacketInfo,
    lane: Lane,
    settings: &Settings,
    receipt: &mut Receipt,
) -> bool {
    if lane == Lane::LOWER && fast_path().redirected.get() != 0 {
        return false;
    }
    // SAFETY: it only reads the clock.
    let now = Nanos(unsafe { bpf_ktime_get_ns() });
    let eighths = 8 * TICKETS.query(BPF_RB_AVAIL_DATA.into()) / ring_bytes();
    // New settings wait for the relay, which a packet that is sent to it wakes.
    let is_current = !crate::header().exchange().is_pending();
    let may_pass = eighths < IDLE_UNTIL && is_current && fast_path().is_link_idle(now)
        || eighths < LIGHT_UNTIL && fast_path().admits_light(lane, info.charge, settings, now);
    let wake = if eighths < WAKE_FROM { BPF_RB_NO_WAKEUP } else { BPF_RB_FORCE_WAKEUP };
    if !may_pass || !fill(receipt, packet, info, now) {
        return false;
    }
    if TICKETS.output::<Receipt>(&*receipt, wake.into()).is_err() {
        return false;
    }
    fast_path().occupy_link(info.charge, settings, now);
    let passed = fast_path().passed(settings.classes[info.class].account);
    add(&passed.packets, 1);
    add(&passed.bytes, info.size.0.into());
    true
}

#[inline(always)]
fn ring_bytes() -> u64 {
    TICKETS.query(BPF_RB_RING_SIZE.into()).max(1)
}

#[inline(always)]
fn fill(receipt: &mut Receipt, packet: &Hooked, info: &PacketInfo, now: Nanos) -> bool {
    // Older verifiers learn a length's lower bound only from an addition.
    let length = opaque(info.size.0.wrapping_sub(1) as usize).min(Receipt::HEAD_BYTES - 1) + 1;
    (receipt.passed_at, receipt.size, receipt.class) = (now, info.size.0, info.class);
    (receipt.charge, receipt.head_length) = (info.charge.0 as u16, length as u8);
    let (skb, head) = (packet.0.skb.skb.cast_const().cast(), receipt.head.as_mut_ptr().cast());
    // SAFETY: the context is valid, and the head has room for this length.
    unsafe { bpf_skb_load_bytes(skb, 0, head, length as u32) == 0 }
}

/// Shows a packet at the hook to the classifier.
struct Facts<'a> {
    packet: &'a Hooked,
    link_layer: LinkLayer,
}

impl Metadata for Facts<'_> {
    #[inline(always)]
    fn link_layer(&self) -> LinkLayer {
        self.link_layer
    }

    #[inline(always)]
    fn size(&self) -> Bytes {
        Bytes(self.packet.fields().len)
    }

    #[inline(always)]
    fn segments(&self) -> u32 {
        1
    }

    #[inline(always)]
    fn mark(&self) -> u32 {
        self.packet.fields().mark
    }

    #[inline(always)]
    fn priority(&self) -> u32 {
        self.packet.fields().priority
    }

    #[inline(always)]
    fn vlan_tag(&self) -> Option<u16> {
        let fields = self.packet.fields();
        (fields.vlan_present != 0).then_some(fields.vlan_tci as u16)
    }
}
