//! The ring buffer through which the hook sends tickets and receipts.

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use scheduler_common::layout::relay::{Receipt, Ticket};
use std::os::fd::{AsFd, BorrowedFd};

pub enum Record {
    Ticket(Ticket),
    Receipt(Receipt),
}

pub struct Ring(RingBuf<MapData>);

impl Ring {
    pub fn open(map: u32) -> Result<Self> {
        let open = || anyhow::Ok(Map::RingBuf(MapData::from_id(map)?).try_into()?);
        open().map(Self).context("cannot open the ring of tickets")
    }
}

/// `None` means only that the ring is empty for now.
impl Iterator for Ring {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        let bytes = self.0.next()?;
        let ticket = bytemuck::try_pod_read_unaligned(&bytes).map(Record::Ticket);
        ticket.or_else(|_| bytemuck::try_pod_read_unaligned(&bytes).map(Record::Receipt)).ok()
    }
}

/// It wakes a sleeper only when receipts pile up, but is readable whenever it has anything.
impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
