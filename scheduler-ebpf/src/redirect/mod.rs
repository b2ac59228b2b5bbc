//! Sending a packet from an interface's hook to one of our helper devices and back.
//!
//! A redirect must not change where a packet goes or which firewall rules it meets. One that would
//! be harmed goes past, and so does every packet while the redirect is broken.

mod bytes;
mod hazards;
mod note;
mod probes;
mod reshape;
pub mod sight;

pub use bytes::HookedBytes;
pub use note::{Note, Stage};

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::{bpf_check_mtu, bpf_ktime_get_coarse_ns, bpf_redirect};
use aya_ebpf::programs::TcContext;
use scheduler_common::layout::{Header, Obstacle, STALL_LIMIT, TcStamp, Word};

/// The verdict that leaves a packet to the next program or filter.
pub const NEXT: i32 = -1;
pub const DROP: i32 = 2;

/// While a redirect is stalled, one packet in this many still tries it.
const PROBE_EVERY: u64 = 1024;

/// A redirect that can stall.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// To the qdisc. While stalled it is tried now and then.
    Queue,
    /// The way through the splitter, which is watched apart, since smaller packets reach the qdisc
    /// without it.
    IncomingSplitter,
    /// It says by itself when it is back.
    Relay,
}

/// A packet at a tc hook.
pub struct Hooked(pub TcContext);

impl Hooked {
    #[inline(always)]
    pub fn fields(&self) -> &__sk_buff {
        // SAFETY: the kernel passes a valid context, which is this program's alone while it runs.
        unsafe { &*self.0.skb.skb }
    }

    #[inline(always)]
    pub fn fields_mut(&mut self) -> &mut __sk_buff {
        // SAFETY: as above.
        unsafe { &mut *self.0.skb.skb }
    }

    #[inline(always)]
    pub fn is_gso(&self) -> bool {
        self.fields().gso_size != 0
    }

    #[inline(always)]
    pub fn segments(&self) -> u64 {
        if self.is_gso() { self.fields().gso_segs.max(1).into() } else { 1 }
    }

    #[inline(always)]
    fn stamp(&self) -> TcStamp {
        TcStamp::of(self.fields().tc_index)
    }

    #[inline(always)]
    fn set_stamp(&mut self, stamp: TcStamp) {
        let field = &mut self.fields_mut().tc_index;
        // SAFETY: it is a reference. The verifier allows no store to a part of the field.
        unsafe { core::ptr::write_volatile(field, stamp.put_in(*field)) };
    }

    /// Says something to the qdisc, which reads it from `tc_classid`.
    #[inline(always)]
    pub fn set_label(&mut self, label: TcStamp) {
        self.fields_mut().tc_classid = label.put_in(0);
    }

    #[inline(always)]
    pub fn is_returning_to(&self, header: &Header) -> bool {
        self.stamp() == TcStamp::of(header.passage.stamp.id())
    }

    /// On an interface that packets come back to: whether this one has been dealt with. One that
    /// has come back gets its labels again.
    #[inline(always)]
    pub fn has_been_here(&mut self, header: &Header) -> bool {
        let (stamp, incoming) = (self.stamp(), header.identity.is_ingress());
        let charged = TcStamp::charged(header.identity.device);
        if !stamp.is_returning() {
            return incoming && stamp == charged && self.has_ipsec_state();
        }
        // While one attachment replaces another, each leaves the other's packets alone.
        if !self.is_returning_to(header) {
            return true;
        }
        self.set_stamp(if incoming { charged } else { TcStamp::NONE });
        let stage = self.stage();
        if stage == Stage::RETURNING || stage == Stage::STRIPPING {
            self.restore_labels();
            self.erase_note();
            self.set_label(TcStamp::NONE);
        }
        stage != Stage::STRIPPING
    }

    /// The verdict that hands a packet with a [`Note`] to its interface.
    #[inline(always)]
    pub fn come_back(&mut self, header: &Header, stage: Stage) -> i32 {
        self.set_stamp(TcStamp::of(header.passage.stamp.id()));
        self.set_stage(stage);
        redirect(header.identity.device, header.identity.is_ingress())
    }

    #[inline(always)]
    pub fn mark_charged(&mut self, header: &Header) {
        if self.stamp().is_charged() || self.stamp() == TcStamp::NONE {
            self.set_stamp(TcStamp::charged(header.identity.device));
        }
    }

    /// The verdict for a packet that cannot reach the queue. It uses the link all the same.
    #[inline(always)]
    pub fn go_past(&mut self, header: &Header, obstacle: Obstacle) -> i32 {
        count(header, obstacle);
        add(&header.passage.owed, self.fields().wire_len.into());
        if header.identity.is_ingress() {
            self.mark_charged(header);
        }
        NEXT
    }

    /// Whether to send the packet to `device`. If that is gone, or has swallowed packets for too
    /// long, the packet goes its way without: no failure of ours may cut the host off.
    #[inline(always)]
    pub fn may_take(&self, header: &Header, device: u32, way: Way) -> bool {
        let (redirect, passage) = (&header.redirect, &header.passage);
        let (unanswered_since, bypassed_in_a_row) = match way {
            Way::Queue | Way::Relay => (&redirect.unanswered_since, &redirect.bypassed_in_a_row),
            Way::IncomingSplitter => (&passage.unsplit_since, &passage.unsplit_in_a_row),
        };
        let mut length = 1;
        // SAFETY: the context is valid, and the length is ours to write. Only an error matters
        // here: it says that there is no such device.
        let exists = device != 0
            && unsafe { bpf_check_mtu(self.0.skb.skb.cast(), device, &raw mut length, 0, 0) } >= 0;
        // SAFETY: it only reads the clock.
        let now = unsafe { bpf_ktime_get_coarse_ns() };
        let since = unanswered_since.get();
        if exists && since == 0 {
            unanswered_since.set(now);
            bypassed_in_a_row.set(0);
        }
        if exists && (since == 0 || now < since + STALL_LIMIT.0) {
            return true;
        }
        // Early probes keep one stray loss from stalling a sound redirect for long.
        let count = bypassed_in_a_row.get() + 1;
        bypassed_in_a_row.set(count);
        if exists && way != Way::Relay && (count == 2 || count.is_multiple_of(PROBE_EVERY)) {
            return true;
        }
        add(&redirect.bypassed, 1);
        false
    }
}

#[inline(always)]
pub fn count(header: &Header, obstacle: Obstacle) {
    if let Some(counter) = header.passage.exempt.get(obstacle as usize) {
        add(counter, 1);
    }
}

/// The verdict that sends the packet out of `device`, or with `inward` in from it.
#[inline(always)]
pub fn redirect(device: u32, inward: bool) -> i32 {
    // SAFETY: it only notes the target, for the kernel to act on afterwards.
    unsafe { bpf_redirect(device, inward.into()) as i32 }
}

/// Hooks run on all processors at once. The BPF target's `AtomicU64` lacks `fetch_add`.
#[inline(always)]
pub fn add(counter: &Word, amount: u64) {
    // SAFETY: an atomic addition to a live, aligned atomic.
    unsafe {
        core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) counter.atomic().as_ptr(), in(reg) amount)
    };
}
