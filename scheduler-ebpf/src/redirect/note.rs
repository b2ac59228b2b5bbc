//! What one of our hooks tells the next, in the packet's control block.

use super::Hooked;
use aya_ebpf::helpers::generated::bpf_skb_change_type;

/// Where a packet is on its redirect. The values are unlikely in a block that others have used.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Stage(u16);

impl Stage {
    /// Outgoing: on the way through the splitter, and then back on the interface.
    pub const SPLITTING: Self = Self(0xf5b1);
    pub const REJOINED: Self = Self(0xf5b2);
    /// Incoming, and the ifb device will hand it back by itself: on the way there, or to the splitter.
    pub const DIRECT: Self = Self(0xf5b3);
    pub const DIRECT_SPLIT: Self = Self(0xf5b4);
    /// Incoming, and to enter the interface again: before the queue, and in it.
    pub const ENTERING: Self = Self(0xf5b5);
    pub const QUEUED: Self = Self(0xf5b6);
    /// Entering the interface again, after the queue.
    pub const RETURNING: Self = Self(0xf5b7);
    /// Entering the interface again before the queue, which takes off a tunnel's link header.
    pub const STRIPPING: Self = Self(0xf5b8);
}

/// What a redirect would lose. Segmentation copies it to every piece. It leaves `cb[4]` free.
#[repr(C)]
pub struct Note {
    pub stage: Stage,
    pub queue: u16,
    pub priority: u32,
    /// An offloaded VLAN tag that was lifted off, and its type or zero.
    pub tag: u16,
    pub tag_type: u16,
    pub packet_type: u16,
    /// One more than the byte that [`Hooked::mask`] replaced, or zero.
    pub masked: u8,
    /// The first byte of its Ethernet destination, before [`Hooked::address_to_one`].
    pub destination: u8,
}

/// Reads or writes a field of the [`Note`]. The verifier allows only one access at a time.
macro_rules! noted {
    ($packet:expr, $field:ident) => {{
        let note = $packet.note();
        // SAFETY: the control block is larger than a note, and any bytes make a valid one.
        unsafe { (&raw const (*note).$field).read_volatile() }
    }};
    ($packet:expr, $field:ident = $value:expr) => {{
        let (value, note) = ($value, $packet.note());
        // SAFETY: as above.
        unsafe { (&raw mut (*note).$field).write_volatile(value) }
    }};
}
pub(super) use noted;

impl Hooked {
    #[inline(always)]
    pub(super) fn note(&mut self) -> *mut Note {
        (&raw mut self.fields_mut().cb).cast()
    }

    #[inline(always)]
    pub fn stage(&mut self) -> Stage {
        noted!(self, stage)
    }

    #[inline(always)]
    pub fn set_stage(&mut self, stage: Stage) {
        noted!(self, stage = stage);
    }

    /// Starts a note, with the packet's labels as they are.
    #[inline(always)]
    pub fn take_note(&mut self, stage: Stage) {
        self.set_stage(stage);
        noted!(self, queue = self.fields().queue_mapping as u16);
        noted!(self, priority = self.fields().priority);
        noted!(self, packet_type = self.fields().pkt_type as u16);
        noted!(self, tag_type = 0);
        noted!(self, masked = 0);
    }

    /// Leaves nothing of ours in the control block, for the programs that follow.
    #[inline(always)]
    pub fn erase_note(&mut self) {
        for word in &mut self.fields_mut().cb[..size_of::<Note>() / size_of::<u32>()] {
            // SAFETY: it is a reference. The verifier allows only one access at a time.
            unsafe { core::ptr::write_volatile(word, 0) };
        }
    }

    /// Each device that sends a packet overwrites the queue that received it.
    #[inline(always)]
    pub fn restore_queue(&mut self) {
        self.fields_mut().queue_mapping = noted!(self, queue).into();
    }

    /// Puts back what the kernel resets when a packet enters a device.
    #[inline(always)]
    pub fn restore_labels(&mut self) {
        self.restore_queue();
        self.fields_mut().priority = noted!(self, priority);
        let packet_type = noted!(self, packet_type);
        self.set_packet_type(packet_type);
    }

    #[inline(always)]
    pub fn set_packet_type(&mut self, packet_type: u16) {
        // SAFETY: the context is valid. The kernel refuses the types that only it may set.
        unsafe { bpf_skb_change_type(self.0.skb.skb, packet_type.into()) };
    }
}
