//! Shows an `sk_buff` to the engine's classifier.

use crate::label;
use aya_ebpf::Global;
use aya_ebpf::helpers::generated::bpf_dynptr_read;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::classify::{Classifier, Frame, LinkLayer, Metadata, Tuple};
use scheduler_common::layout::linkage::{Field, Member};
use scheduler_common::layout::{Connection, Header};
use scheduler_common::{Bytes, PacketInfo, Settings};
use scheduler_ebpf::redirect::sight;
use scheduler_ebpf::{conntrack, kernel::Skb, load};

/// Whether the verifier lets a qdisc read through `sk_buff.data`, as it does from Linux 6.17.
#[unsafe(no_mangle)]
static DIRECT_READS: Global<u32> = Global::new(1);

#[inline(always)]
pub fn classify<'a, 'b>(
    skb: &Skb,
    header: &Header,
    classifier: &'a mut Classifier,
    settings: &Settings,
    rules: impl FnOnce() -> Option<&'b RuleTables>,
) -> &'a PacketInfo {
    let packet = Packet::new(skb, header);
    if DIRECT_READS.load() == 0
        || !classifier.read(&packet.linear_part(), packet.link_layer, settings)
    {
        read_whole(skb.0, header, classifier, settings);
    }
    classifier.decide(&Packet::new(skb, header), settings, rules)
}

/// The slower way, for the rare packet whose headers are not all in its linear part.
#[inline(never)]
fn read_whole(
    skb: NonNull<c_void>,
    header: &Header,
    classifier: &mut Classifier,
    settings: &Settings,
) {
    let skb = Skb(skb);
    let packet = Packet::new(&skb, header);
    let mut dynptr = MaybeUninit::uninit();
    skb.view(&mut dynptr);
    let length = load!(skb.pointer(), Len: u32) as u32;
    let frame =
        Whole { dynptr: &dynptr, start: packet.start, length: length.saturating_sub(packet.start) };
    classifier.read(&frame, packet.link_layer, settings);
}

struct Packet<'a> {
    skb: &'a Skb,
    link_layer: LinkLayer,
    /// Where the frame starts. On a device without Ethernet that is the network header: what comes
    /// before it is some other link's header, or one that our hook made up for the ifb device.
    start: u32,
}

impl<'a> Packet<'a> {
    #[inline(always)]
    fn new(skb: &'a Skb, header: &Header) -> Self {
        if header.identity.ethernet != 0 {
            return Self { skb, link_layer: LinkLayer::Ethernet, start: 0 };
        }
        let from_network_header =
            load!(skb.pointer(), Tail: u32).wrapping_sub(load!(skb.pointer(), NetworkHeader: u16));
        let start = linear_length(skb).saturating_sub(from_network_header as u32) & 0xff;
        Self { skb, link_layer: LinkLayer::RawIp, start }
    }

    /// What the hook found for an incoming packet.
    #[inline(always)]
    fn noted_connection(&self, tuple: &Tuple) -> Option<Connection> {
        let whole = tuple.ipv6 || crate::hook_settings().reads_connection_mark;
        crate::connections().receive(self.skb.left_by_hook(), whole)
    }

    #[inline(always)]
    fn linear_part(&self) -> Linear {
        let data = load!(self.skb.pointer(), Data: u64) as *const u8;
        Linear {
            data: data.wrapping_add(self.start as usize),
            length: linear_length(self.skb) - self.start,
        }
    }
}

/// One if the kernel is locked down.
#[inline(never)]
fn segments_by_helper(skb: NonNull<c_void>) -> u32 {
    if !sight::sees_structs() {
        return 1;
    }
    sight::Address::of(skb.as_ptr()).shared_info().read::<u16>(Member::Segments).max(1).into()
}

/// Linux 6.18 takes the sum for a plain number unless the address is the one that is added to.
#[inline(always)]
fn advance(mut address: u64, bytes: u64) -> u64 {
    // SAFETY: an addition of two registers.
    unsafe {
        core::arch::asm!("{0} += {1}", inout(reg) address, in(reg) bytes, options(pure, nomem, nostack))
    };
    address
}

#[inline(always)]
fn linear_length(skb: &Skb) -> u32 {
    (load!(skb.pointer(), Len: u32) - load!(skb.pointer(), DataLen: u32)) as u32
}

impl Metadata for Packet<'_> {
    #[inline(always)]
    fn link_layer(&self) -> LinkLayer {
        self.link_layer
    }

    #[inline(always)]
    fn size(&self) -> Bytes {
        let counted = self.skb.packet_len() as u32;
        Bytes(if self.start == 0 {
            counted
        } else {
            counted.saturating_sub(self.start * self.segments())
        })
    }

    #[inline(always)]
    fn segments(&self) -> u32 {
        let skb = self.skb.pointer();
        if self.skb.packet_len() == load!(skb, Len: u32) {
            return 1;
        }
        if DIRECT_READS.load() == 0 {
            return segments_by_helper(self.skb.0);
        }
        let shared_info = advance(load!(skb, Head: u64), load!(skb, End: u32));
        (load!(shared_info, Segments: u16) as u32).max(1)
    }

    #[inline(always)]
    fn mark(&self) -> u32 {
        load!(self.skb.pointer(), Mark: u32) as u32
    }

    #[inline(always)]
    fn priority(&self) -> u32 {
        load!(self.skb.pointer(), Priority: u32) as u32
    }

    #[inline(always)]
    fn vlan_tag(&self) -> Option<u16> {
        (load!(self.skb.pointer(), VlanProto: u16) != 0)
            .then(|| load!(self.skb.pointer(), VlanTci: u16) as u16)
    }

    #[inline(always)]
    fn look_behind_nat(&self, tuple: &Tuple, host: &mut [u32; 4]) {
        if crate::header().identity.is_ingress() {
            if let Some(connection) = self.noted_connection(tuple) {
                *host = connection.host;
            }
        } else if let Some(sender) = conntrack::sender(self.skb) {
            *host = sender;
        }
    }

    #[inline(always)]
    fn connection_mark(&self, tuple: &Tuple) -> u32 {
        if crate::header().identity.is_ingress() {
            return self.noted_connection(tuple).map_or(0, |connection| connection.mark);
        }
        conntrack::mark(self.skb)
    }

    #[inline(always)]
    fn is_forwarded(&self) -> bool {
        load!(self.skb.pointer(), ArrivedOn: u32) != 0 && !crate::header().identity.is_ingress()
    }

    #[inline(always)]
    fn senders_hash(&self) -> u16 {
        let skb = self.skb.pointer();
        if load!(skb, ArrivedOn: u32) == 0 { load!(skb, Hash: u32) as u16 } else { 0 }
    }

    #[inline(always)]
    fn washed_dscp(&self) -> Option<u8> {
        label::of(self.skb).washed_dscp()
    }
}

/// The bytes that lie in one piece, read in place.
struct Linear {
    data: *const u8,
    length: u32,
}

/// Loads without regard to alignment, which the compiler would meet byte by byte.
macro_rules! load_unaligned {
    ($address:expr, $type:ident) => {{
        let value: u64;
        // SAFETY: the caller checked the length, and the kernel makes a stray read give zero.
        unsafe {
            core::arch::asm!(
                concat!("{0} = *(", stringify!($type), " *)({1} + 0)"),
                lateout(reg) value,
                in(reg) $address,
                options(pure, readonly, nostack),
            );
        }
        $type::from_be(value as $type)
    }};
}

impl Frame for Linear {
    #[inline(always)]
    fn readable(&self) -> u32 {
        self.length
    }

    #[inline(always)]
    fn be16(&self, offset: u32) -> u16 {
        load_unaligned!(self.data.wrapping_add(offset as usize), u16)
    }

    #[inline(always)]
    fn be32(&self, offset: u32) -> u32 {
        load_unaligned!(self.data.wrapping_add(offset as usize), u32)
    }

    #[inline(always)]
    fn be64(&self, offset: u32) -> u64 {
        load_unaligned!(self.data.wrapping_add(offset as usize), u64)
    }
}

/// All the bytes, copied out on request.
struct Whole<'a> {
    dynptr: &'a MaybeUninit<[u64; 2]>,
    start: u32,
    length: u32,
}

impl Whole<'_> {
    #[inline(always)]
    fn read<T: Default>(&self, offset: u32) -> T {
        let mut value = T::default();
        let (target, source) = ((&raw mut value).cast(), self.dynptr.as_ptr().cast());
        // SAFETY: the dynptr is initialised, and `value` is an integer of the size asked for.
        unsafe { bpf_dynptr_read(target, size_of::<T>() as u32, source, self.start + offset, 0) };
        value
    }
}

impl Frame for Whole<'_> {
    #[inline(always)]
    fn readable(&self) -> u32 {
        self.length
    }

    #[inline(always)]
    fn be16(&self, offset: u32) -> u16 {
        u16::from_be(self.read(offset))
    }

    #[inline(always)]
    fn be32(&self, offset: u32) -> u32 {
        u32::from_be(self.read(offset))
    }
}
