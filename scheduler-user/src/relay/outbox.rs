//! The packets that have left the engine together, and are written to the tap together.

use super::frames::{self, TAP_HEADER};
use super::holds::Holds;
use super::segments::Run;
use scheduler_common::layout::Shared;
use scheduler_common::layout::relay::{Parcels, Stub};
use std::io::IoSlice;
use std::os::fd::BorrowedFd;

/// What decides a packet's place in a batch.
#[derive(Clone, Copy)]
pub struct Origin {
    /// All packets of a flow have one group. Lower groups are written first.
    pub group: u32,
    /// The GSO packet that it was split from, if any.
    pub whole: Option<Stub>,
}

pub struct Outbox<'a> {
    tap: BorrowedFd<'a>,
    packets: Vec<(Origin, Vec<u8>)>,
    /// Allocations that go from packet to packet.
    spare: Vec<Vec<u8>>,
    parcels_sent: u64,
}

impl<'a> Outbox<'a> {
    pub fn new(tap: BorrowedFd<'a>) -> Self {
        Self { tap, packets: Vec::new(), spare: Vec::new(), parcels_sent: 0 }
    }

    /// Takes `bytes`, and leaves other room in their place.
    pub fn add(&mut self, origin: Origin, bytes: &mut Vec<u8>) {
        self.packets.push((origin, std::mem::replace(bytes, self.spare.pop().unwrap_or_default())));
    }

    /// Writes each flow's packets in a row, and pieces of one GSO packet as one again. A write
    /// fails only if the tap is down or gone, and then the relay is about to end.
    pub fn flush(&mut self, shared: &Shared, holds: &mut Holds) {
        self.packets.sort_by_key(|(origin, _)| origin.group);
        let mut rest = &self.packets[..];
        while let [(origin, bytes), ..] = rest {
            let siblings = rest.iter().take_while(|(it, _)| it.whole == origin.whole);
            let pieces = siblings.map(|(_, bytes)| frames::unpack(bytes).0);
            let has_parcel = |_: &Stub| holds.unreturned(&shared.fast_path) < Parcels::COUNT as u64;
            let count = match origin.whole.filter(has_parcel).and_then(|_| Run::join(pieces)) {
                Some(mut run) => {
                    self.parcels_sent += 1;
                    let addresses = run.addresses();
                    *addresses =
                        shared.parcels.send(self.parcels_sent, *addresses, frames::unpack(bytes).1);
                    let tap_header: [u8; TAP_HEADER] = run.tap_header();
                    let parts = [&tap_header, run.headers()].into_iter();
                    let parts: Vec<_> =
                        parts.chain(run.payloads.iter().copied()).map(IoSlice::new).collect();
                    rustix::io::writev(self.tap, &parts).ok();
                    run.payloads.len()
                }
                None => {
                    rustix::io::write(self.tap, bytes).ok();
                    1
                }
            };
            holds.note_written();
            rest = &rest[count..];
        }
        self.spare.extend(self.packets.drain(..).map(|(_, bytes)| bytes));
    }
}
