//! The tickets that the hook sends beside the packets, and its receipts for those that it let pass.

use super::holds::Holds;
use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use scheduler_common::Nanos;
use scheduler_common::layout::relay::{Receipt, Stub, TICKET_RING_BYTES, Ticket};
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

/// Nothing says when a GSO packet's last piece has come, or that the tap has dropped a packet.
/// So a ticket goes when it is this much older than an empty tap, or the oldest of too many.
const LONGEST_KEPT: Nanos = Nanos::from_millis(1000);
/// More than the ring holds, so that reading all of it displaces none that is still needed.
const MOST_KEPT: usize = TICKET_RING_BYTES as usize / size_of::<Ticket>();
/// A ticket is written before its packet, but is hidden while another processor is still writing
/// an earlier one. That takes this long only if a hypervisor has stopped that processor.
const PATIENCE: Nanos = Nanos::from_millis(200);
/// A real-time thread that spun instead could keep that processor from ever going on.
const RETRY_AFTER: Duration = Duration::from_micros(20);

pub struct Tickets {
    ring: RingBuf<MapData>,
    /// Processors' packets reach the tap in nearly the order of their tickets, but not quite.
    kept: BTreeMap<Stub, Ticket>,
    /// The receipts that were met among the tickets, oldest first.
    receipts: VecDeque<Receipt>,
}

impl Tickets {
    pub fn open(map: u32) -> Result<Self> {
        let open = || anyhow::Ok(Map::RingBuf(MapData::from_id(map)?).try_into()?);
        let ring = open().context("cannot open the ring of tickets")?;
        Ok(Self { ring, kept: BTreeMap::new(), receipts: VecDeque::new() })
    }

    /// `None` for a frame that did not come from the hook.
    pub fn redeem(&mut self, stub: Stub, holds: &mut Holds) -> Option<Ticket> {
        let ticket = match self.kept.get(&stub) {
            Some(&ticket) if ticket.in_pieces != 0 => return Some(ticket),
            Some(_) => self.kept.remove(&stub)?,
            None => self.search(stub, holds)?,
        };
        if ticket.in_pieces != 0 {
            self.keep(ticket, holds);
        } else {
            holds.give_back(ticket.lane);
        }
        Some(ticket)
    }

    fn search(&mut self, stub: Stub, holds: &mut Holds) -> Option<Ticket> {
        loop {
            match self.next() {
                Some(ticket) if ticket.stub == stub => return Some(ticket),
                Some(ticket) => self.keep(ticket, holds),
                None if is_recent(stub) => std::thread::sleep(RETRY_AFTER),
                None => return None,
            }
        }
    }

    /// The oldest receipt that has been read, if its packet passed by `time`.
    pub fn receipt_until(&mut self, time: Nanos) -> Option<Receipt> {
        self.receipts.pop_front_if(|receipt| receipt.passed_at <= time)
    }

    /// Reads the ring up to `time`. Later tickets stay there, however many have come meanwhile.
    pub fn read_until(&mut self, time: Nanos, holds: &mut Holds) {
        while let Some(ticket) = self.next() {
            self.keep(ticket, holds);
            if ticket.stub.seen_at() >= time {
                break;
            }
        }
    }

    /// Forgets old tickets, given that the tap has been found empty since `time`. Tickets of
    /// packets that it dropped would else fill the ring.
    pub fn make_room(&mut self, time: Nanos, holds: &mut Holds) {
        self.read_until(time, holds);
        while let Some(oldest) = self.kept.first_entry()
            && oldest.key().seen_at() + LONGEST_KEPT < time
        {
            holds.give_back(oldest.remove().lane);
        }
    }

    /// It reads no more than a ring's worth of receipts, which may come as fast as they are read.
    fn next(&mut self) -> Option<Ticket> {
        for _ in 0..MOST_KEPT {
            let record = self.ring.next()?;
            match bytemuck::try_pod_read_unaligned(&record) {
                Ok(ticket) => return Some(ticket),
                Err(_) => {
                    self.receipts.extend(bytemuck::try_pod_read_unaligned::<Receipt>(&record))
                }
            }
        }
        None
    }

    fn keep(&mut self, ticket: Ticket, holds: &mut Holds) {
        if self.kept.len() == MOST_KEPT
            && let Some((_, oldest)) = self.kept.pop_first()
        {
            holds.give_back(oldest.lane);
        }
        self.kept.insert(ticket.stub, ticket);
    }
}

/// It wakes a sleeper only when receipts pile up, but is readable whenever it has anything.
impl AsFd for Tickets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}

/// Another sender's addresses would read as a stub of the distant past or future.
fn is_recent(stub: Stub) -> bool {
    let now = crate::kernel::clock::now();
    stub.seen_at() <= now && now.since(stub.seen_at()) < PATIENCE
}
