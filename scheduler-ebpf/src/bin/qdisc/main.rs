//! The qdisc's five operations. The kernel calls them one at a time, under the qdisc's lock.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod hooks;
mod label;
mod packet;
mod probe_slot;

use aya_log_ebpf::{info, warn};
use core::hint::cold_path;
use scheduler_common::counters::Account;
use scheduler_common::layout::{Connections, Header, OwedMark, OwedMarks, wake_time};
use scheduler_common::{Departure, Host, Nanos, Settings, Signal, SlotId};
use scheduler_ebpf::kernel::{self, Arguments, Qdisc, Skb};
use scheduler_ebpf::{rules, slots};

#[cfg(feature = "compact")]
type Shared = scheduler_common::layout::Shared<scheduler_common::CompactScheduler>;
#[cfg(not(feature = "compact"))]
type Shared = scheduler_common::layout::Shared;

scheduler_ebpf::program_object!(Shared);

const SUCCESS: i32 = 0;
const DROPPED: i32 = 1;
const EBUSY: i32 = 16;

#[inline(always)]
fn shared() -> &'static mut Shared {
    // SAFETY: the qdisc's lock makes this the scheduler's only user, and each operation asks once.
    // Others write only the header's atomics and the bank that is not in use.
    unsafe { &mut *shared_pointer() }
}

#[inline(always)]
fn header() -> &'static Header {
    // SAFETY: the map outlives the program, and all that changes in a header is atomic.
    unsafe { &(*shared_pointer()).header }
}

#[inline(always)]
fn marks() -> &'static OwedMarks {
    // SAFETY: the map outlives the program, and these are all atomic.
    unsafe { &(*shared_pointer()).marks }
}

#[inline(always)]
fn connections() -> &'static Connections {
    // SAFETY: as for the marks.
    unsafe { &(*shared_pointer()).connections }
}

/// The newest settings, which the qdisc will have taken up when the hook's packet reaches it. The
/// hooks run outside its lock, and so may read only the switches.
#[inline(always)]
fn hook_settings() -> &'static Settings {
    // SAFETY: the map outlives the program. A switch is one byte, which is always valid.
    let banks = unsafe { &(*shared_pointer()).banks };
    &header().exchange().newest().of(banks).settings
}

/// What the engine borrows from the kernel.
struct Kernel {
    qdisc: Qdisc,
}

impl Host for Kernel {
    #[inline(always)]
    fn random(&mut self) -> u32 {
        kernel::random()
    }

    #[inline(always)]
    fn note_late(&mut self, delay: Nanos) {
        if header().logged_late.get() == 0 {
            log_late(delay);
        }
    }

    #[inline(always)]
    fn mark(&mut self, signal: Signal, account: Account) -> bool {
        // SAFETY: the qdisc's lock is held, and the engine has no reference to these two fields.
        unsafe {
            ((*shared_pointer()).marking, (*shared_pointer()).mark) =
                (true, OwedMark { signal, account })
        };
        false
    }

    #[inline(always)]
    fn free(&mut self, slot: SlotId) {
        free(self.qdisc, slot);
    }

    #[inline(always)]
    fn repeat(&mut self, limit: u32, mut step: impl FnMut(&mut Self) -> bool) {
        kernel::repeat(limit, || step(self));
    }
}

#[inline(never)]
fn log_late(delay: Nanos) {
    header().logged_late.set(1);
    warn!(
        &(),
        "a packet left late, after {} us; a timer was late or the device stalled",
        delay.0 / 1000
    );
}

#[inline(never)]
fn take_up_change(shared: &mut Shared, qdisc: Qdisc, now: Nanos) {
    shared.take_up_change(now, &mut Kernel { qdisc }, kernel::compare_exchange);
    shared.header.logged_late.set(0);
}

#[inline(always)]
fn follow_changes(shared: &mut Shared, qdisc: impl FnOnce() -> Qdisc, now: Nanos) {
    if shared.header.exchange().is_pending() {
        cold_path();
        take_up_change(shared, qdisc(), now);
    }
}

/// A function of its own, so that a departure does not pay for saving its registers.
#[inline(never)]
fn coalesced_wake(shared: &Shared) -> Nanos {
    shared.scheduler.coalesced_wake()
}

/// Frees a queued packet that the engine has dropped.
#[inline(always)]
fn free(qdisc: Qdisc, slot: SlotId) {
    if let Some(skb) = slots::take(slot.index()) {
        qdisc.count_removed(&skb);
        qdisc.count_drop();
        skb.free();
    }
}

// aya-obj knows no `struct_ops` section, so these pose as classifiers until the loader has them.
#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_enqueue(arguments: Arguments) -> i32 {
    let now = kernel::now();
    let shared = shared();
    follow_changes(shared, || arguments.enqueue_qdisc(), now);
    // Under an ifb device, this is the far end of the redirect.
    if shared.header.identity.is_ingress() {
        shared.header.redirect.unanswered_since.set(0);
    }
    let skb = arguments.enqueued_skb();
    if probe_slot::wants(shared, &skb) {
        cold_path();
        probe_slot::put(shared, arguments.enqueue_qdisc(), skb);
        return SUCCESS;
    }
    let Shared { header, classifier, scheduler, .. } = shared;
    let rules = || rules::of(header.exchange().in_use());
    let info = packet::classify(&skb, header, classifier, scheduler.settings(), rules);
    let arrival = scheduler.enqueue(info, now);
    let qdisc = arguments.enqueue_qdisc();
    let Some(slot) = arrival.queued else {
        qdisc.count_drop();
        arguments.drop_later(skb);
        return DROPPED;
    };
    qdisc.count_added(&skb);
    let replaced = slots::put(slot.index(), skb);
    if let Some(skb) = replaced.or_else(|| slots::take(arrival.pushed_out?.index())) {
        qdisc.count_removed(&skb);
        qdisc.count_drop();
        arguments.drop_later(skb);
    }
    SUCCESS
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_dequeue(arguments: Arguments) -> Option<Skb> {
    let shared = shared();
    if shared.probe_waits {
        cold_path();
        return probe_slot::take(shared, arguments.qdisc());
    }
    // Every run of the queue ends in such a call, so it does not even read the clock.
    if shared.scheduler.backlog() == 0 {
        return None;
    }
    let now = kernel::now();
    follow_changes(shared, || arguments.qdisc(), now);
    if hooks::is_nested(&shared.header) && shared.scheduler.link_free_at() <= now {
        arguments.qdisc().wake_at(now);
        return None;
    }
    let mut kernel = Kernel { qdisc: arguments.qdisc() };
    match shared.scheduler.dequeue(now, &mut kernel) {
        Departure::Send(slot) => {
            shared.pay_debt(now);
            let skb = slots::take(slot.index())?;
            let shared = self::shared();
            if shared.marking {
                cold_path();
                shared.marking = false;
                marks().owe(skb.flow_hash(), shared.mark, now);
            }
            arguments.qdisc().count_sent(&skb);
            Some(skb)
        }
        Departure::Wait(_) => {
            let until = wake_time(coalesced_wake(shared), now);
            arguments.qdisc().wake_at(until);
            None
        }
        Departure::Empty => None,
    }
}

/// Counts instances in `live`, since the kernel calls `destroy` even after a refusal here.
#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_init(_: Arguments) -> i32 {
    let others = header().live.get();
    header().live.set(others + 1);
    if others != 0 {
        // A second instance would use the same queue under another lock.
        return -EBUSY;
    }
    info!(&(), "the qdisc started");
    0
}

/// Runs when the link goes down, and before `destroy`.
#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_reset(arguments: Arguments) -> i32 {
    let shared = shared();
    if let Some(probe) = probe_slot::take(shared, arguments.qdisc()) {
        probe.free();
    }
    let scheduler = &mut shared.scheduler;
    let held = scheduler.backlog();
    scheduler.discard_all(&mut Kernel { qdisc: arguments.qdisc() });
    if held != 0 {
        info!(&(), "the queue was reset, dropping {} packets", held);
    }
    0
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_destroy(_: Arguments) -> i32 {
    header().live.set(header().live.get().saturating_sub(1));
    0
}
