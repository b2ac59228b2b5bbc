//! Recognises the TCP ACKs that a later one can stand in for.

use super::frame::Frame;
use super::network::{Kind, Network};
use super::tuple::{TCP, Tuple};
use crate::hash::mix;
use crate::wire::{IPV6_HEADER, TCP_HEADER};
use bytemuck::Zeroable;

/// The header's length and flags, with ACK alone among the flags.
const WITHOUT_OPTIONS: u32 = 0x5010;
const WITH_TIMESTAMPS: u32 = 0x8010;
/// Two bytes of padding, and the kind and length of the timestamps option.
const TIMESTAMPS: u32 = 0x0101_080a;
const TIMESTAMPS_BYTES: u32 = 12;

/// A segment with no data, no flag but ACK, no congestion mark, and no option but timestamps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(C)]
pub struct PlainAck {
    pub number: u32,
    /// A digest of its connection and of all else that it says. It is zero for a packet that is no
    /// plain ACK.
    pub signature: u32,
    pub window: u32,
}

impl PlainAck {
    pub const NONE: Self = Self { number: 0, signature: 0, window: 0 };

    #[inline(always)]
    pub(super) fn read(
        frame: &(impl Frame + ?Sized),
        network: &Network,
        tuple: &Tuple,
        seed: u64,
    ) -> Self {
        let start = tuple.offset;
        if tuple.protocol != TCP
            || tuple.is_fragment()
            || frame.readable() < start + TCP_HEADER
            || network.has_congestion_mark()
        {
            return Self::NONE;
        }
        let flags_and_window = frame.be32(start + 12);
        let header_end = start + 4 * (flags_and_window >> 28);
        let plain = match flags_and_window >> 16 {
            WITHOUT_OPTIONS => true,
            WITH_TIMESTAMPS => {
                frame.readable() >= start + TCP_HEADER + TIMESTAMPS_BYTES
                    && frame.be32(start + TCP_HEADER) == TIMESTAMPS
            }
            _ => false,
        };
        let is_ipv6 = network.kind == Kind::Ipv6;
        let (field, uncounted) = if is_ipv6 { (4, IPV6_HEADER) } else { (2, 0) };
        let length = u32::from(frame.be16(network.offset + field)) + uncounted;
        if !plain || network.offset + length != header_end {
            return Self::NONE;
        }
        let said = mix(seed, frame.be32(start + 4), flags_and_window >> 16);
        let signature = tuple.hash(mix(said, network.start.into(), 0)) as u32 | 1;
        Self { number: frame.be32(start + 8), signature, window: flags_and_window & 0xffff }
    }

    /// Whether it says what `earlier` said, and acknowledges more. A duplicate never does. A window
    /// that grows is an update, but one that shrinks is only being used up by what is acknowledged.
    #[inline(always)]
    pub(crate) fn follows(self, earlier: Self) -> bool {
        self.signature != 0
            && self.signature == earlier.signature
            && self.window <= earlier.window
            && self.window != 0
            && self.number.wrapping_sub(earlier.number).cast_signed() > 0
    }
}
