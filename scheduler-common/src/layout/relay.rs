//! What travels with a packet through the relay's tap device.
//!
//! Nothing can be put in front of a frame: the kernel copies a GSO packet's link header into
//! each piece, and panics if a piece has no room for it. So the hook sends a [`Ticket`] through a
//! ring buffer, and writes its [`Stub`] over the frame's two Ethernet addresses.

use super::Word;
use super::fast_path::Lane;
use crate::{Class, Nanos};
use bytemuck::{Pod, Zeroable};

pub const TICKETS_MAP: &str = "fsb_tickets";
/// The ring's size on a fast link, with room for more tickets than the tap holds packets.
pub const TICKET_RING_BYTES: u32 = 512 * 1024;

/// What the kernel knows of a packet that its bytes do not say. It follows each packet that the
/// relay writes, for the hook to put back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Labels {
    pub mark: u32,
    pub priority: u32,
    /// The queue that received it, by which a router picks the queue that sends it.
    pub queue: u16,
    /// The low byte of `tc_index`, which is other programs'.
    pub tc_flags: u8,
    pub reception: Reception,
}

/// What the kernel made of a packet as it received it, in one byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Reception(u8);

impl Reception {
    #[inline(always)]
    pub fn new(packet_type: u8, trusted_checksums: u8) -> Self {
        Self((packet_type % 16) | trusted_checksums << 4)
    }

    /// Whom it took the packet to be for: this host, all hosts, a group or another host.
    #[inline(always)]
    pub fn packet_type(self) -> u8 {
        self.0 % 16
    }

    /// How many of its checksums it takes on trust.
    #[inline(always)]
    pub fn trusted_checksums(self) -> u8 {
        self.0 >> 4
    }
}

/// A frame's two Ethernet addresses.
pub type Addresses = [u8; 12];

/// The labels of the GSO packets that the relay writes. The kernel lets no hook trim one of those,
/// so its labels and addresses wait here, and it carries their number in place of the addresses.
#[derive(Zeroable)]
#[repr(C)]
pub struct Parcels([[Word; 4]; Parcels::COUNT]);

impl Parcels {
    /// The hook nearly always runs within the write. The relay sends no more while so many are out.
    pub const COUNT: usize = 32;

    /// Returns what the frame is to start with. `number` counts from one.
    pub fn send(&self, number: u64, addresses: Addresses, labels: Labels) -> Addresses {
        let contents: [u64; 3] = bytemuck::must_cast([addresses, bytemuck::must_cast(labels)]);
        let [own_number, words @ ..] = &self.0[number as usize % Self::COUNT];
        own_number.set(number);
        words.iter().zip(contents).for_each(|(word, value)| word.set(value));
        bytemuck::must_cast([number as u32, (number >> 32) as u32, 0])
    }

    /// `None` if the relay has sent so many since that this one's place has been reused.
    #[inline(always)]
    pub fn receive(&self, number: u64) -> Option<(Addresses, Labels)> {
        let [own_number, words @ ..] = &self.0[number as usize % Self::COUNT];
        let [addresses, labels]: [Addresses; 2] =
            bytemuck::must_cast(words.each_ref().map(Word::get));
        (own_number.get() == number).then(|| (addresses, bytemuck::must_cast(labels)))
    }
}

/// Names a ticket. Stubs sort by age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Stub {
    /// The high and low halves of the time when the hook saw the packet, on the monotonic clock.
    seen_at: [u32; 2],
    /// A random number, since two packets can be seen at one time.
    serial: u32,
}

impl Stub {
    #[inline(always)]
    pub fn new(seen_at: u64, serial: u32) -> Self {
        Self { seen_at: [(seen_at >> 32) as u32, seen_at as u32], serial }
    }

    pub fn seen_at(&self) -> Nanos {
        Nanos(u64::from(self.seen_at[0]) << 32 | u64::from(self.seen_at[1]))
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    pub stub: Stub,
    /// What the stub replaced.
    pub addresses: Addresses,
    pub labels: Labels,
    /// See [`crate::classify::Metadata::senders_hash`].
    pub senders_hash: u16,
    /// A set of the constants below.
    pub flags: u8,
    pub lane: Lane,
}

impl Ticket {
    /// The tap writes an offloaded VLAN tag after the stub.
    pub const TAGGED: u8 = 1;
    /// It is a GSO packet, whose pieces all bear the stub.
    pub const IN_PIECES: u8 = 2;
    pub const FORWARDED: u8 = 4;

    pub fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// Tells the relay of a packet that took the fast path. It goes through the ring of tickets, and is
/// told from one by its length.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Receipt {
    pub passed_at: Nanos,
    pub size: u32,
    pub charge: u16,
    pub class: Class,
    /// How many bytes of `head` there are.
    pub head_length: u8,
    /// The start of the frame, from which the relay finds the flow and its host.
    pub head: [u8; Receipt::HEAD_BYTES],
}

impl Receipt {
    /// Enough for the ports of IPv6 in PPPoE under two VLAN tags.
    pub const HEAD_BYTES: usize = 80;
}
