//! A tc program that notes what packets carry in the fields that our hooks borrow. It is no part of fsb: the
//! tests attach it beside fsb, in the place of a firewall such as Cilium's.

#![no_std]
#![no_main]

use aya_ebpf::macros::{classifier, map};
use aya_ebpf::{maps::HashMap, programs::TcContext};
use scheduler_ebpf::redirect::{Hooked, NEXT};

scheduler_ebpf::program_object!(u64);

/// The low bytes of `tc_index` and `tc_classid`, the mark, the priority, and the first words of `cb`.
type Sight = [u32; 8];

#[map(name = "sights")]
static SIGHTS: HashMap<Sight, u8> = HashMap::with_max_entries(64, 0);

#[classifier]
fn look(context: TcContext) -> i32 {
    let packet = Hooked(context);
    // SAFETY: each is a reference. The verifier allows only one access at a time.
    let read = |field: &u32| unsafe { core::ptr::read_volatile(field) };
    let it = packet.fields();
    let [a, b, c, d] = [read(&it.cb[0]), read(&it.cb[1]), read(&it.cb[2]), read(&it.cb[3])];
    let (index, class) = (it.tc_index & 0xff, it.tc_classid & 0xff);
    let _ = SIGHTS.insert([index, class, it.mark, it.priority, a, b, c, d], 0, 0);
    NEXT
}

/// Sets flags in `tc_index`, as a program earlier on a packet's way may.
#[classifier]
fn flag(context: TcContext) -> i32 {
    let mut packet = Hooked(context);
    packet.fields_mut().tc_index = 0x0d;
    NEXT
}
