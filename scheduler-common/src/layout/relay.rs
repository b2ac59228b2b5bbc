//! What travels with a packet through the relay's tap device.
//!
//! Nothing can be put in front of a frame: the kernel copies a super-packet's link header into
//! each piece, and panics if a piece has no room for it. So the hook sends a [`Ticket`] through a
//! ring buffer, and writes its [`Stub`] over the frame's two Ethernet addresses.

use bytemuck::{Pod, Zeroable};

pub const TICKETS_MAP: &str = "fsb_tickets";
/// Room for more tickets than the tap holds packets.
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
    /// Whom the kernel took it to be for: this host, all hosts, a group or another host.
    pub packet_type: u8,
    /// How many of its checksums the kernel takes on trust.
    pub trusted_checksums: u8,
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

    pub fn seen_at(&self) -> crate::Nanos {
        crate::Nanos(u64::from(self.seen_at[0]) << 32 | u64::from(self.seen_at[1]))
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    pub stub: Stub,
    /// What the stub replaced.
    pub addresses: [u8; size_of::<Stub>()],
    pub labels: Labels,
    /// Nonzero if the tap writes an offloaded VLAN tag after the stub.
    pub tagged: u16,
    /// Nonzero for a super-packet, whose pieces all bear the stub.
    pub in_pieces: u16,
}
