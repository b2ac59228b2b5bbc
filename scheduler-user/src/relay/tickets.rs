//! The tickets that the hook sends beside the packets.

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use scheduler_common::Nanos;
use scheduler_common::layout::relay::{Stub, TICKET_RING_BYTES, Ticket};
use std::collections::BTreeMap;

/// Nothing says when a super-packet's last piece has come, or that the tap has dropped a packet.
/// So a ticket goes when it is this much older than an empty tap, or the oldest of too many.
const LONGEST_KEPT: Nanos = Nanos::from_millis(1000);
/// More than the ring holds, so that reading all of it displaces none that is still needed.
const MOST_KEPT: usize = TICKET_RING_BYTES as usize / size_of::<Ticket>();
/// A ticket is written before its packet, but is hidden while another processor is still writing
/// an earlier one. That takes this long only if a hypervisor has stopped that processor.
const PATIENCE: Nanos = Nanos::from_millis(200);

pub struct Tickets {
    ring: RingBuf<MapData>,
    /// Processors' packets reach the tap in nearly the order of their tickets, but not quite.
    kept: BTreeMap<Stub, Ticket>,
}

impl Tickets {
    pub fn open(map: u32) -> Result<Self> {
        let open = || anyhow::Ok(Map::RingBuf(MapData::from_id(map)?).try_into()?);
        Ok(Self { ring: open().context("cannot open the ring of tickets")?, kept: BTreeMap::new() })
    }

    /// `None` for a frame that did not come from the hook.
    pub fn redeem(&mut self, stub: Stub) -> Option<Ticket> {
        if let Some(&ticket) = self.kept.get(&stub) {
            if ticket.in_pieces == 0 {
                self.kept.remove(&stub);
            }
            return Some(ticket);
        }
        loop {
            match self.next() {
                Some(ticket) if ticket.stub != stub => self.keep(ticket),
                Some(ticket) => {
                    if ticket.in_pieces != 0 {
                        self.keep(ticket);
                    }
                    return Some(ticket);
                }
                None if is_recent(stub) => std::thread::yield_now(),
                None => return None,
            }
        }
    }

    /// For when the tap has been found empty since `time`. Tickets of packets that it dropped would
    /// else fill the ring. Later ones stay there, however many have come meanwhile.
    pub fn make_room(&mut self, time: Nanos) {
        while let Some(ticket) = self.next() {
            self.keep(ticket);
            if ticket.stub.seen_at() >= time {
                break;
            }
        }
        while let Some(oldest) = self.kept.first_entry()
            && oldest.key().seen_at() + LONGEST_KEPT < time
        {
            oldest.remove();
        }
    }

    fn next(&mut self) -> Option<Ticket> {
        bytemuck::try_pod_read_unaligned(&self.ring.next()?).ok()
    }

    fn keep(&mut self, ticket: Ticket) {
        if self.kept.len() == MOST_KEPT {
            self.kept.pop_first();
        }
        self.kept.insert(ticket.stub, ticket);
    }
}

/// Another sender's addresses would read as a stub of the distant past or future.
fn is_recent(stub: Stub) -> bool {
    let now = super::now();
    stub.seen_at() <= now && now.since(stub.seen_at()) < PATIENCE
}
