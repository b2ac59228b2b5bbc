//! The tickets that the hook sends beside the packets.

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use scheduler_common::Nanos;
use scheduler_common::layout::relay::{Stub, Ticket};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Nothing says when a super-packet's last piece has come, or that the tap has dropped a packet.
/// So the oldest tickets go once there are this many.
const MOST_KEPT: usize = 4096;
/// A ticket is written before its packet, but is hidden while another processor is still writing
/// an earlier one. That takes this long only if a hypervisor has stopped that processor.
const PATIENCE: Duration = Duration::from_millis(50);
/// Bytes that read as a stub older than this, or of the future, are some other sender's addresses.
const OLDEST: Nanos = Nanos::from_millis(10_000);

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
        let mut waiting_since = None;
        loop {
            match self.next() {
                Some(ticket) if ticket.stub != stub => self.keep(ticket),
                Some(ticket) => {
                    if ticket.in_pieces != 0 {
                        self.keep(ticket);
                    }
                    return Some(ticket);
                }
                None if is_recent(stub)
                    && waiting_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE =>
                {
                    std::thread::yield_now();
                }
                None => return None,
            }
        }
    }

    /// For when the tap is empty. Tickets of packets that it dropped would else fill the ring.
    pub fn make_room(&mut self) {
        while let Some(ticket) = self.next() {
            self.keep(ticket);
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

fn is_recent(stub: Stub) -> bool {
    let now = super::now();
    stub.seen_at() <= now && now.since(stub.seen_at()) < OLDEST
}
