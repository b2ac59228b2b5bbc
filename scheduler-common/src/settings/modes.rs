//! The choices that settings make.

use bytemuck::Zeroable;

/// How a class is shared among its flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum FlowMode {
    #[default]
    Off = 0,
    Fair,
    Wfq,
    Las,
}

/// Which of a packet's addresses is the host whose share it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum HostSide {
    #[default]
    Off = 0,
    Source,
    Destination,
    /// Whichever of the two has more flows.
    Both,
}

/// What the packets that share one queue have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum FlowKey {
    /// Their addresses, protocol and ports.
    #[default]
    Connection = 0,
    /// Both addresses.
    HostPair,
    /// The address that [`HostSide`] names, or nothing if that is off.
    Host,
}

/// How many of a flow's queued ACKs the filter leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum AckFilter {
    #[default]
    Off = 0,
    /// Two, so that the loss of one further on does not stall the sender.
    On,
    /// One.
    Aggressive,
}

/// The rule that moves packets to higher buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Discipline {
    #[default]
    Fsb = 0,
    FsbStrict,
    Fifo,
    Hol,
    Pj,
    Mbp,
    Jos,
    Jia1,
    Jia2,
}

impl Discipline {
    /// Whether it acts from departure to departure, instead of on arrivals or never.
    #[inline(always)]
    pub(crate) fn jumps(self) -> bool {
        match self {
            Self::Fsb | Self::FsbStrict | Self::Fifo | Self::Hol => false,
            Self::Pj | Self::Mbp | Self::Jos | Self::Jia1 | Self::Jia2 => true,
        }
    }
}

/// The rule that says whether a packet has room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum BufferRule {
    #[default]
    Nested = 0,
    Shared,
    Partial,
    Separate,
}

/// What becomes of a packet that its class refuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Excess {
    #[default]
    Demote = 0,
    Drop,
}

/// What a packet does when its buffer is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum WhenFull {
    Demote = 0,
    Drop,
    /// Take a place beyond the threshold. No bound is promised to such a packet, and those of the
    /// others still hold: it earns credits like any arrival.
    UseReserve,
}
