//! The ACK filter: a new TCP ACK takes the slot of its flow's newest packet, if that is an ACK with
//! no news. Nothing moves in any queue, so the work is constant and no flow is reordered.

use super::{FairQueues, is_spill};
use crate::classify::PlainAck;
use crate::packets::{Packets, Tag};
use crate::settings::AckFilter;
use crate::verifier::{checkpoint, nearby};
use crate::{Nanos, PacketInfo, Settings};
use bytemuck::Zeroable;

/// Added to a flow's number in the tags of its queued ACKs. Spilled packets have lower numbers.
const ACK_OF_FLOW: u16 = Tag::NUMBERS as u16 / 2;

/// Arrivals are timed in ticks of 2^16 ns, which is fine enough to compare with CoDel's target.
const TICK_BITS: u32 = 16;

/// What a flow sent last.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Latest {
    ack: PlainAck,
    /// The slots of its newest packet and the one before, if they were queued as plain ACKs.
    newest: u16,
    before: u16,
    /// When the newest came, in ticks that wrap round.
    arrived: u16,
    /// Whether the newest differed from the one before in nothing but acknowledging more.
    redundant: bool,
}

impl<const FLOWS: usize, const HOSTS: usize> FairQueues<FLOWS, HOSTS> {
    /// The slot of a queued ACK that the arrival, which was looked up, is to replace; or zero.
    ///
    /// It also keeps the arrival from being light if it is one of a dense run of ACKs. Light ones would
    /// leave one by one, and take their flow's whole share. These wait for its turn, and so leave the
    /// filter something to replace. The two times travel together, as BPF has five arguments at most.
    #[inline(never)]
    pub(crate) fn filter_ack<const N: usize>(
        &mut self,
        settings: &Settings,
        packets: &Packets<N>,
        info: &PacketInfo,
        &[now, configured_at]: &[Nanos; 2],
    ) -> u16 {
        let flow = self.current.flow;
        let latest = nearby(&mut self.acks[usize::from(flow) % FLOWS]);
        let follows = info.ack.follows(latest.ack) && !is_spill(flow);
        let tick = (now.0 >> TICK_BITS) as u16;
        let gap = tick.wrapping_sub(core::mem::replace(&mut latest.arrived, tick));
        self.current.is_dense_ack =
            follows && u64::from(gap) << TICK_BITS < settings.codel.target.0;
        let replaces = follows && core::mem::replace(&mut latest.redundant, true);
        (latest.ack, latest.redundant) = (info.ack, follows);

        let is_queued = |slot| {
            packets.get(slot).tag.number() == ACK_OF_FLOW + flow
                && !packets.get(slot).tag.is_bufferless()
        };
        let newest = packets.get(latest.newest);
        if replaces
            && is_queued(latest.newest)
            && (settings.ack_filter == AckFilter::Aggressive
                || is_queued(latest.before) && latest.before != latest.newest)
            && (newest.size, newest.charge) == (info.size, info.charge)
            // Under other settings, packets may have joined the flow unseen.
            && newest.stamp.arrived() >= configured_at
        {
            return latest.newest;
        }
        let latest = checkpoint(latest);
        (latest.before, latest.newest) = (latest.newest, 0);
        0
    }

    /// The arrival, a plain ACK, has been queued.
    #[inline(always)]
    pub(crate) fn note_queued_ack<const N: usize>(&mut self, packets: &mut Packets<N>) {
        const { assert!(FLOWS <= ACK_OF_FLOW as usize) };
        let (flow, slot) = (self.current.flow, self.current.slot);
        if !is_spill(flow) {
            self.acks[usize::from(flow) % FLOWS].newest = slot;
            let packet = packets.get_mut(slot);
            packet.tag = packet.tag.numbered(ACK_OF_FLOW + flow);
        }
    }
}
