//! What a packet has that a redirect could lose or break.
//!
//! Without BTF only the helpers' view is left. `attach` then refuses the devices on which that
//! would not do.

use super::Hooked;
use super::sight::{self, Address};
use aya_ebpf::bindings::{bpf_hdr_start_off::BPF_HDR_START_NET, bpf_tunnel_key, bpf_xfrm_state};
use aya_ebpf::helpers::generated::{
    bpf_skb_get_tunnel_key, bpf_skb_get_xfrm_state, bpf_skb_load_bytes_relative,
};
use core::mem::{MaybeUninit, offset_of};
use scheduler_common::layout::Header;
use scheduler_common::layout::linkage::Member;
use scheduler_common::wire::ether_type::{IPV4, IPV6, PTP};
use scheduler_common::wire::ip_protocol::{ESP, UDP};
use scheduler_common::wire::{ETHERNET_HEADER, IPV4_HEADER, IPV6_HEADER, UDP_HEADER};

const EINVAL: i64 = 22;
/// Flags of the kernel's that have not moved since Linux 5.14.
const GSO_FRAGMENT_LIST: u32 = 1 << 18;
const WANTS_HARDWARE_TIMESTAMP: u8 = 1 << 0;
const ROUTE_IS_METADATA: u16 = 0x80;

/// The most datagrams that GRO puts in a list.
const LONGEST_LIST: u32 = 64;
const PTP_EVENT_PORT: u16 = 319;
/// Anyone may ask for timestamps, so only packets as small as a clock protocol's go past for them.
const LARGEST_TIMED: u32 = 256;
const ESP_IN_UDP_PORT: u16 = 4500;
const DONT_FRAGMENT: u8 = 0x40;
const FIRST_MULTICAST: u8 = 224;
/// Linux believes no smaller MTU of a path.
const SMALLEST_PATH: u32 = 552;

impl Hooked {
    #[inline(always)]
    pub fn address(&self) -> Address {
        Address::of(self.0.skb.skb)
    }

    #[inline(always)]
    pub fn has_ipsec_state(&self) -> bool {
        let mut state = MaybeUninit::<bpf_xfrm_state>::uninit();
        let size = size_of_val(&state) as u32;
        // SAFETY: the context is valid, and the state is ours to write.
        sight::has_ipsec()
            && unsafe { bpf_skb_get_xfrm_state(self.0.skb.skb, 0, state.as_mut_ptr(), size, 0) }
                == 0
    }

    #[inline(always)]
    fn has_tunnel_key(&self) -> bool {
        let mut key = MaybeUninit::<bpf_tunnel_key>::uninit();
        // Every kernel knows this size. A key for IPv6 gives another error.
        let size = offset_of!(bpf_tunnel_key, tunnel_label) as u32;
        // SAFETY: the context is valid, and the key is ours to write.
        unsafe { bpf_skb_get_tunnel_key(self.0.skb.skb, key.as_mut_ptr(), size, 0) != -EINVAL }
    }

    /// Whether the card has decrypted it or will encrypt it, or holds its memory. Any other device
    /// would drop it, or encrypt it before the card does so again.
    #[inline(always)]
    pub fn belongs_to_card(&self) -> bool {
        if !sight::sees_structs() {
            return false;
        }
        let skb = self.address();
        skb.flag(Member::Decrypted) || skb.flag(Member::Unreadable)
    }

    /// Whether IPsec has left the encryption of an outgoing packet to the device.
    #[inline(always)]
    pub fn awaits_encryption(&self) -> bool {
        if !sight::sees_structs() {
            // A packet that was decrypted here and is being forwarded has a state too.
            return self.has_ipsec_state()
                && matches!(self.transport(), (ESP, _) | (UDP, ESP_IN_UDP_PORT));
        }
        let skb = self.address();
        skb.flag(Member::Encapsulation) && self.has_ipsec_state()
            || route(skb).is_some_and(|route| route.follow(Member::RouteTransform) != Address::NULL)
    }

    /// Whether a switch chip forwards it, so that the bridge must not do so too.
    #[inline(always)]
    pub fn is_switched(&self) -> bool {
        sight::sees_structs() && self.address().flag(Member::Switched)
    }

    /// Whether the kernel has attached anything to an incoming packet. Entering a device again
    /// wipes all of it.
    #[inline(always)]
    pub fn has_incoming_state(&self, header: &Header) -> bool {
        let needs_route = header.passage.multipoint.get() == 0;
        if !sight::sees_structs() {
            return self.has_ipsec_state() || needs_route && self.has_tunnel_key();
        }
        let skb = self.address();
        skb.read::<u8>(Member::Extensions) != 0
            || needs_route && route(skb).is_some()
            || skb.read::<u64>(Member::Connection) != 0
    }

    /// Whether an outgoing packet has instructions for its device: a tunnel's key, MACsec's
    /// channel, or on a bridge the rest of its way through the firewall.
    #[inline(always)]
    pub fn has_outgoing_state(&self, header: &Header) -> bool {
        if self.has_tunnel_key() {
            return true;
        }
        if !sight::sees_structs() {
            return false;
        }
        let skb = self.address();
        let is_metadata =
            |route: Address| route.read::<u16>(Member::RouteFlags) & ROUTE_IS_METADATA != 0;
        route(skb).is_some_and(is_metadata)
            || header.passage.bridge.get() != 0 && skb.read::<u8>(Member::Extensions) != 0
    }

    /// Whether it is a clock protocol's, and needs the card's timestamp.
    #[inline(always)]
    pub fn is_timed(&self) -> bool {
        self.fields().len <= LARGEST_TIMED
            && (self.is_ptp_event()
                || sight::sees_structs()
                    && self.address().shared_info().read::<u8>(Member::TransmitFlags)
                        & WANTS_HARDWARE_TIMESTAMP
                        != 0)
    }

    #[inline(always)]
    fn is_ptp_event(&self) -> bool {
        self.ether_type() == PTP || self.transport() == (UDP, PTP_EVENT_PORT)
    }

    /// Whether it is IPv4 for a single host, and a narrow path would have to refuse it.
    #[inline(always)]
    pub fn may_be_too_big(&self) -> bool {
        self.ether_type() == IPV4
            && self.fields().len > SMALLEST_PATH
            && self.in_network_layer::<u8>(6) & DONT_FRAGMENT != 0
            && self.in_network_layer::<u8>(16) < FIRST_MULTICAST
    }

    #[inline(always)]
    pub(super) fn ether_type(&self) -> u16 {
        u16::from_be(self.fields().protocol as u16)
    }

    /// The protocol and destination port after an IP header with no options, or zeros.
    #[inline(always)]
    fn transport(&self) -> (u8, u16) {
        let (protocol_at, port_at) = match self.ether_type() {
            IPV4 => (9, 22),
            IPV6 => (6, 42),
            _ => return (0, 0),
        };
        (self.in_network_layer(protocol_at), u16::from_be(self.in_network_layer(port_at)))
    }

    /// Zero if the packet's linear part ends before that.
    #[inline(always)]
    fn in_network_layer<T: Default>(&self, offset: u32) -> T {
        let (skb, mut value) = (self.0.skb.skb.cast_const().cast(), T::default());
        let (target, size) = ((&raw mut value).cast(), size_of::<T>() as u32);
        // SAFETY: the context is valid, and `value` is an integer of the size asked for.
        unsafe { bpf_skb_load_bytes_relative(skb, offset, target, size, BPF_HDR_START_NET) };
        value
    }

    /// Whether it is a GSO packet whose transport header may not have been found yet.
    #[inline(always)]
    pub fn may_lack_transport_header(&self) -> bool {
        self.is_gso()
            && (!sight::sees_structs() || {
                let skb = self.address();
                skb.read::<u16>(Member::TransportHeader) == skb.read::<u16>(Member::NetworkHeader)
            })
    }

    /// Whether a GSO packet can be split once it has `growth` more bytes of header.
    ///
    /// With `rx-gro-list` it is a list of the packets as they came. The kernel splits that by
    /// copying all headers before the innermost IP header into each, and assumes that they fit.
    #[inline(always)]
    pub fn has_room_to_split(&self, growth: u32) -> bool {
        if !sight::sees_structs() {
            return !self.looks_like_cramped_list(growth);
        }
        let skb = self.address();
        let shared = skb.shared_info();
        if shared.read::<u32>(Member::GsoType) & GSO_FRAGMENT_LIST == 0 {
            return true;
        }
        let innermost: u16 = if skb.flag(Member::Encapsulation) {
            skb.read(Member::InnerNetworkHeader)
        } else {
            skb.read(Member::NetworkHeader)
        };
        let headroom = skb.follow(Member::Data).0 - skb.follow(Member::Head).0;
        let needed = (u64::from(innermost) + u64::from(growth)).wrapping_sub(headroom);
        let mut member = shared.follow(Member::FragmentList);
        for _ in 0..LONGEST_LIST {
            if member == Address::NULL {
                break;
            }
            if u64::from(member.read::<u16>(Member::NetworkHeader)) < needed {
                return false;
            }
            member = member.follow(Member::Next);
        }
        true
    }

    /// A guess from the bytes. Only datagrams from a local sender, as across a veth, come with no
    /// more room than an Ethernet header takes. So this looks for a UDP GSO packet that would
    /// have more than that before its innermost IP header. A list's linear part ends with those
    /// headers or with its first datagram, and its UDP header gives the length of them all.
    #[inline(always)]
    fn looks_like_cramped_list(&self, growth: u32) -> bool {
        let plain = match self.ether_type() {
            IPV4 => ETHERNET_HEADER + IPV4_HEADER + UDP_HEADER,
            IPV6 => ETHERNET_HEADER + IPV6_HEADER + UDP_HEADER,
            _ => 0,
        };
        let (linear, length) = (self.linear_length(), self.fields().len);
        let candidates = [linear, linear.wrapping_sub(self.fields().gso_size)];
        let is_cramped = |headers: u32| {
            (UDP_HEADER..=linear).contains(&headers)
                && headers + growth > plain
                && (self.0.load::<u16>(headers as usize - 4))
                    .is_ok_and(|it| u32::from(u16::from_be(it)) == length - headers + UDP_HEADER)
        };
        let cramped = is_cramped(candidates[0]) || is_cramped(candidates[1]);
        // What a socket of this host has sent is never a list.
        // SAFETY: it only reads the field.
        cramped && unsafe { self.fields().__bindgen_anon_2.sk }.is_null()
    }
}

#[inline(always)]
fn route(skb: Address) -> Option<Address> {
    // The lowest bit says how the route is held.
    Some(Address(skb.read::<u64>(Member::Route) & !1)).filter(|&route| route != Address::NULL)
}
