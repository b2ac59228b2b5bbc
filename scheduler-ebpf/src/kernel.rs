//! The kernel's structs and functions. The verifier checks every access here against the running
//! kernel's types before the program may run; the loader fills in the placeholders first.

use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_ktime_get_ns};
use core::arch::asm;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use scheduler_common::Nanos;
use scheduler_common::layout::Word;
use scheduler_common::layout::linkage::{Field, Kfunc};

pub type Pointer = *mut c_void;

/// The kernel function `$name`, with the given signature.
macro_rules! kfunc {
    ($name:ident, fn($($argument:ty),*) $(-> $result:ty)?) => {
        core::mem::transmute::<usize, unsafe extern "C" fn($($argument),*) $(-> $result)?>(
            Kfunc::FIRST as usize + Kfunc::$name as usize,
        )
    };
}

pub(crate) use kfunc;

/// Loads `$field`, of type `$type`, from the kernel struct at `$base`.
#[macro_export]
macro_rules! load {
    ($base:expr, $field:ident: $type:ident) => {{
        let base = $base;
        let value: u64;
        // SAFETY: the verifier proves that the struct has such a field.
        unsafe {
            core::arch::asm!(
                concat!("{value} = *(", stringify!($type), " *)({base} - {offset})"),
                value = lateout(reg) value,
                base = in(reg) base,
                offset = const -(Field::FIRST + Field::$field as i16),
                options(pure, readonly, nostack),
            );
        }
        value
    }};
}

/// Adds `$change` to the 32-bit `$field` of the kernel struct at `$base`.
macro_rules! adjust {
    ($base:expr, $field:ident, $change:literal $(, $name:ident = $amount:expr)?) => {
        // SAFETY: the verifier proves that a qdisc may write there, and we hold the qdisc's lock.
        unsafe {
            asm!(
                "{value} = *(u32 *)({base} - {offset})",
                concat!("{value} ", $change),
                "*(u32 *)({base} - {offset}) = {value}",
                value = out(reg) _,
                base = in(reg) $base,
                $($name = in(reg) $amount,)?
                offset = const -(Field::FIRST + Field::$field as i16),
                options(nostack),
            );
        }
    };
}

/// The arguments of a qdisc operation.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Arguments(*const Pointer);

impl Arguments {
    #[inline(always)]
    fn get(self, index: usize) -> Pointer {
        // SAFETY: the verifier proves that the operation has this many arguments.
        unsafe { self.0.add(index).read_volatile() }
    }

    /// The qdisc that any operation but `enqueue` was called for.
    #[inline(always)]
    pub fn qdisc(self) -> Qdisc {
        Qdisc(self.get(0))
    }

    /// The verifier allows one call.
    #[inline(always)]
    pub fn enqueued_skb(self) -> Skb {
        // SAFETY: `enqueue` always has a packet.
        Skb(unsafe { NonNull::new_unchecked(self.get(0)) })
    }

    #[inline(always)]
    pub fn enqueue_qdisc(self) -> Qdisc {
        Qdisc(self.get(1))
    }

    /// Has the kernel free `skb` once it has let go of the qdisc's lock. Only `enqueue` may call
    /// it.
    #[inline(always)]
    pub fn drop_later(self, skb: Skb) {
        // SAFETY: the signature is the kernel's, and the packet is ours to give up.
        unsafe { kfunc!(SkbDrop, fn(Pointer, Pointer))(skb.pointer(), self.get(2)) }
    }
}

/// A packet that we own. The verifier refuses any path that loses one.
#[repr(transparent)]
pub struct Skb(pub NonNull<c_void>);

impl Skb {
    #[inline(always)]
    pub fn pointer(&self) -> Pointer {
        self.0.as_ptr()
    }

    /// The packet's length as `tc` counts it, which for a GSO packet includes the headers of every
    /// segment.
    #[inline(always)]
    pub fn packet_len(&self) -> u64 {
        load!(self.pointer(), PacketLen: u32)
    }

    /// What a tc program left in `cb[4]` on the way here.
    #[inline(always)]
    pub fn left_by_hook(&self) -> u32 {
        load!(self.pointer(), LastHookWord: u32) as u32
    }

    /// The kernel's own hash of its flow.
    #[inline(always)]
    pub fn flow_hash(&self) -> u32 {
        // SAFETY: the signature is the kernel's, and the packet is live.
        unsafe { kfunc!(SkbHash, fn(Pointer) -> u32)(self.pointer()) }
    }

    #[inline(always)]
    pub fn free(self) {
        // SAFETY: the signature is the kernel's, and the packet is ours to give up.
        unsafe { kfunc!(FreeSkb, fn(Pointer))(self.pointer()) }
    }

    /// Makes `dynptr` a view of all of the packet's bytes.
    #[inline(always)]
    pub fn view(&self, dynptr: &mut MaybeUninit<[u64; 2]>) {
        // SAFETY: the signature is the kernel's, and a dynptr is two words.
        unsafe {
            kfunc!(DynptrFromSkb, fn(Pointer, u64, Pointer) -> i32)(
                self.pointer(),
                0,
                dynptr.as_mut_ptr().cast(),
            )
        };
    }
}

/// Keeps the totals that `tc -s qdisc` shows. They move by steps, because the kernel adds to them
/// too, for a packet that a busy device has handed back.
#[derive(Clone, Copy)]
pub struct Qdisc(Pointer);

impl Qdisc {
    #[inline(always)]
    pub fn count_added(self, skb: &Skb) {
        let length = skb.packet_len();
        adjust!(self.0, QueueLength, "+= 1");
        adjust!(self.0, Backlog, "+= {length}", length = length);
    }

    #[inline(always)]
    pub fn count_removed(self, skb: &Skb) {
        let length = skb.packet_len();
        adjust!(self.0, QueueLength, "+= -1");
        adjust!(self.0, Backlog, "-= {length}", length = length);
    }

    #[inline(always)]
    pub fn count_sent(self, skb: &Skb) {
        self.count_removed(skb);
        // SAFETY: the signature is the kernel's, and both pointers are live.
        unsafe { kfunc!(BstatsUpdate, fn(Pointer, Pointer))(self.0, skb.pointer()) }
    }

    #[inline(always)]
    pub fn count_drop(self) {
        adjust!(self.0, Drops, "+= 1");
    }

    /// Has the kernel call `dequeue` again at `time`.
    #[inline(always)]
    pub fn wake_at(self, time: Nanos) {
        adjust!(self.0, Overlimits, "+= 1");
        // SAFETY: the signature is the kernel's, and the qdisc is live.
        unsafe { kfunc!(WatchdogSchedule, fn(Pointer, u64, u64))(self.0, time.0, 0) }
    }
}

#[inline(always)]
pub fn now() -> Nanos {
    // SAFETY: it only reads the clock.
    Nanos(unsafe { bpf_ktime_get_ns() })
}

#[inline(always)]
pub fn random() -> u32 {
    // SAFETY: it only draws a number.
    unsafe { bpf_get_prandom_u32() }
}

/// A loop through the kernel's iterator, whose body the verifier checks once and not `limit` times.
#[inline(always)]
pub fn repeat(limit: u32, mut step: impl FnMut() -> bool) {
    let mut iterator = MaybeUninit::<u64>::uninit();
    let iterator: Pointer = iterator.as_mut_ptr().cast();
    // SAFETY: the signatures are the kernel's. The iterator is one word, made, used and destroyed
    // in that order.
    unsafe {
        kfunc!(CountNew, fn(Pointer, i32, i32) -> i32)(iterator, 0, limit as i32);
        while !kfunc!(CountNext, fn(Pointer) -> Pointer)(iterator).is_null() && step() {}
        kfunc!(CountDestroy, fn(Pointer))(iterator);
    }
}

/// The BPF target's `AtomicU64` lacks `compare_exchange`.
#[inline(always)]
pub fn compare_exchange(word: &Word, old: u64, new: u64) -> bool {
    let found: u64;
    // SAFETY: an atomic operation on a live, aligned atomic.
    unsafe {
        asm!("r0 = cmpxchg_64({0} + 0, r0, {1})", in(reg) word.atomic().as_ptr(), in(reg) new, inout("r0") old => found)
    };
    found == old
}
