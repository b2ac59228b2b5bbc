//! The barest BPF qdisc, a FIFO. It is no part of fsb: the cost benchmark measures it to show what
//! the kernel charges any BPF qdisc. It has the names that fsb's loader looks for.

#![no_std]
#![no_main]

use scheduler_ebpf::kernel::{Arguments, Skb, repeat};
use scheduler_ebpf::slots;

struct Ring {
    head: u16,
    tail: u16,
}

scheduler_ebpf::program_object!([u64; 64]);

#[unsafe(no_mangle)]
static DIRECT_READS: u32 = 0;

/// It lies past the header, which `fsb attach` writes.
#[inline(always)]
fn ring() -> &'static mut Ring {
    // SAFETY: within the map, and the qdisc's lock makes this its only user.
    unsafe { &mut *shared_pointer().cast::<u64>().add(63).cast() }
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_enqueue(arguments: Arguments) -> i32 {
    let (ring, skb) = (ring(), arguments.enqueued_skb());
    if ring.tail.wrapping_add(1) == ring.head {
        arguments.drop_later(skb);
        return 1;
    }
    arguments.enqueue_qdisc().count_added(&skb);
    if let Some(earlier) = slots::put(ring.tail.into(), skb) {
        earlier.free();
    }
    ring.tail = ring.tail.wrapping_add(1);
    0
}

#[inline(always)]
fn pop() -> Option<Skb> {
    let ring = ring();
    if ring.head == ring.tail {
        return None;
    }
    let skb = slots::take(ring.head.into());
    ring.head = ring.head.wrapping_add(1);
    skb
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_dequeue(arguments: Arguments) -> Option<Skb> {
    pop().inspect(|skb| arguments.qdisc().count_sent(skb))
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_init(_: Arguments) -> i32 {
    *ring() = Ring { head: 0, tail: 0 };
    0
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_reset(_: Arguments) -> i32 {
    repeat(u16::MAX.into(), || pop().map(Skb::free).is_some());
    0
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_destroy(_: Arguments) -> i32 {
    0
}

/// fsb's qdisc always has a hook before it, so this one does too.
#[unsafe(no_mangle)]
#[unsafe(link_section = "classifier")]
extern "C" fn fsb_egress(_: Arguments) -> i32 {
    scheduler_ebpf::redirect::NEXT
}
