//! Every change that a redirect makes to a packet's bytes, and its undoing.

use super::Hooked;
use super::note::noted;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::helpers::generated::{
    bpf_skb_change_head, bpf_skb_load_bytes_relative, bpf_skb_store_bytes, bpf_skb_vlan_pop,
    bpf_skb_vlan_push,
};
use bytemuck::Pod;
use scheduler_common::layout::Header;
use scheduler_common::wire::ETHERNET_HEADER;
use scheduler_common::wire::ether_type::{IPV4, IPV6, MPLS, SERVICE_VLAN, VLAN};

const GROUP_BIT: u8 = 1;
/// Where a TCP header gives its length, and the least that it may give.
const TCP_LENGTH_AT: u32 = 12;
const SHORTEST_TCP: u8 = 5 << 4;

impl Hooked {
    /// Overwrites bytes that lie in the packet's linear part. False if nothing changed.
    #[inline(always)]
    pub fn overwrite<T: Pod>(&mut self, offset: u32, value: &T) -> bool {
        let (bytes, length) = (core::ptr::from_ref(value).cast(), size_of::<T>() as u32);
        // SAFETY: the context is valid, and `value` has `length` initialised bytes.
        unsafe { bpf_skb_store_bytes(self.0.skb.skb, offset, bytes, length, 0) == 0 }
    }

    /// The bytes that [`Self::make_ethernet`] adds.
    #[inline(always)]
    pub fn growth(header: &Header) -> u32 {
        if header.identity.ethernet == 0 { ETHERNET_HEADER } else { 0 }
    }

    /// Our devices are Ethernet ones, so a raw IP packet gets a header, which the way back takes
    /// off again. False if nothing changed.
    #[inline(always)]
    pub fn make_ethernet(&mut self, header: &Header) -> bool {
        if header.identity.ethernet != 0 {
            return true;
        }
        let protocol = self.fields().protocol as u16;
        // SAFETY: the context is valid, and no pointer into the packet is held.
        let grown = unsafe { bpf_skb_change_head(self.0.skb.skb, ETHERNET_HEADER, 0) } == 0;
        if grown {
            // This cannot fail, since the room just made is private and linear.
            self.overwrite(ETHERNET_HEADER - 2, &protocol);
        }
        grown
    }

    #[inline(always)]
    pub(super) fn linear_length(&self) -> u32 {
        let linear: u64;
        // SAFETY: a subtraction. The compiler would make it one of 32 bits, which pointers forbid.
        unsafe {
            core::arch::asm!("{0} -= {1}", inout(reg) self.0.data_end() => linear, in(reg) self.0.data())
        };
        linear as u32
    }

    /// Whether the network header starts within the first `bytes` of the packet. No field says
    /// so, but a read from there fails exactly where the linear part ends.
    #[inline(always)]
    fn network_header_is_within(&self, bytes: u32) -> bool {
        let Some(last @ 0..=0xffff) = self.linear_length().checked_sub(bytes + 1) else {
            return true;
        };
        let (skb, mut byte) = (self.0.skb.skb.cast_const().cast(), 0_u8);
        // SAFETY: the context is valid, and the byte is ours to write.
        unsafe {
            bpf_skb_load_bytes_relative(skb, last, (&raw mut byte).cast(), 1, BPF_HDR_START_NET)
                == 0
        }
    }

    /// Whether a packet of a raw-IP device has more than IP, as on a GRE tunnel, where the outer
    /// headers serve as a link header. A redirection to the device takes those off.
    #[inline(always)]
    pub fn has_tunnel_header(&self, header: &Header) -> bool {
        header.identity.ethernet == 0 && !self.network_header_is_within(0)
    }

    /// Whether an incoming packet's reader may look at such a header, as NHRP's does.
    #[inline(always)]
    pub fn needs_tunnel_header(&self, header: &Header) -> bool {
        !matches!(self.ether_type(), IPV4 | IPV6 | MPLS) && self.has_tunnel_header(header)
    }

    #[inline(always)]
    pub fn has_inline_tag(&self) -> bool {
        matches!(self.ether_type(), VLAN | SERVICE_VLAN)
    }

    /// Moves a lone offloaded VLAN tag into the note. The splitter would write it into each piece.
    #[inline(always)]
    pub fn lift_tag(&mut self) {
        if self.fields().vlan_present != 0 && !self.has_inline_tag() {
            noted!(self, tag = self.fields().vlan_tci as u16);
            noted!(self, tag_type = self.fields().vlan_proto as u16);
            // SAFETY: the context is valid, and no pointer into the packet is held.
            unsafe { bpf_skb_vlan_pop(self.0.skb.skb) };
        }
    }

    /// Gives a piece its offloaded tag back, from the note or from where the splitter wrote it.
    #[inline(always)]
    pub fn restore_tag(&mut self) {
        let (mut tag, mut tag_type) = (noted!(self, tag), noted!(self, tag_type));
        if tag_type == 0 {
            if !self.has_inline_tag() || self.fields().vlan_present != 0 {
                return;
            }
            let Ok(inline) = self.0.load::<u16>(ETHERNET_HEADER as usize) else { return };
            (tag, tag_type) = (u16::from_be(inline), self.fields().protocol as u16);
            // SAFETY: the context is valid, and no pointer into the packet is held.
            if unsafe { bpf_skb_vlan_pop(self.0.skb.skb) } != 0 {
                return;
            }
        }
        // SAFETY: as above.
        unsafe { bpf_skb_vlan_push(self.0.skb.skb, tag_type, tag) };
    }

    /// Makes a frame for a group look like one for a single host, until [`Self::restore_address`].
    #[inline(always)]
    pub fn address_to_one(&mut self) {
        let destination = self.0.load::<u8>(0).unwrap_or(0);
        noted!(self, destination = destination);
        if destination & GROUP_BIT != 0 {
            self.overwrite(0, &(destination & !GROUP_BIT));
        }
    }

    #[inline(always)]
    pub fn restore_address(&mut self) {
        let destination = noted!(self, destination);
        if destination & GROUP_BIT != 0 {
            self.overwrite(0, &destination);
        }
    }

    /// Where the byte is that the kernel would take for the length of a TCP header that started
    /// with the network header. The frame must be an Ethernet one, but may have a tunnel header.
    #[inline(always)]
    fn masked_offset(&self) -> u32 {
        let mut before = ETHERNET_HEADER - 1;
        if self.network_header_is_within(ETHERNET_HEADER) {
            return ETHERNET_HEADER + TCP_LENGTH_AT;
        }
        for step in [128, 64, 32, 16, 8, 4, 2, 1] {
            if !self.network_header_is_within(before + step) {
                before += step;
            }
        }
        before + 1 + TCP_LENGTH_AT
    }

    /// A GSO packet that has just left a tunnel has its transport header marked at its IP
    /// header. Newer kernels check the TCP header there before any device sends it, and drop it
    /// if the source address reads as too short a length. This hides that byte from the check,
    /// until [`Self::unmask`] on the next device, which comes before segmentation.
    #[inline(always)]
    pub fn mask(&mut self) {
        if !self.may_lack_transport_header() {
            return;
        }
        let offset = self.masked_offset();
        if let Ok(byte @ ..SHORTEST_TCP) = self.0.load::<u8>(offset as usize)
            && self.overwrite(offset, &SHORTEST_TCP)
        {
            noted!(self, masked = byte + 1);
        }
    }

    #[inline(always)]
    pub fn unmask(&mut self) {
        if let Some(byte) = noted!(self, masked).checked_sub(1) {
            let offset = self.masked_offset();
            self.overwrite(offset, &byte);
            noted!(self, masked = 0);
        }
    }
}
