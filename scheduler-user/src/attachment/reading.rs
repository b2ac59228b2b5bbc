//! Reads an attachment's counters.

use super::Attachment;
use super::helpers::Helper;
use super::map::Totals;
use crate::kernel::netlink::Netlink;
use anyhow::Result;
use scheduler_common::layout::Backend;

impl Attachment {
    /// What it has counted, with all those that it replaced. Needs no lock.
    pub(super) fn totals(&self, netlink: &mut Netlink) -> Result<Box<Totals>> {
        let reader = self.map.reader()?;
        let mut totals = self.inherited(&reader, netlink)?;
        reader.add_counters(&mut totals)?;
        totals.attachment.bypassed += self.header().redirect.bypassed.get();
        totals.attachment.lost += self.lost_packets(netlink)?;
        Ok(totals)
    }

    fn lost_packets(&self, netlink: &mut Netlink) -> Result<u64> {
        let redirect = &self.header().redirect;
        if self.backend() != Backend::RELAY {
            return Ok(0);
        }
        // While the tap exists, packets not yet read may still be waiting in it.
        Ok(match Helper::Tap.find(netlink, self.id())? {
            Some(tap) => redirect.lost_earlier.get() + tap.tx_dropped,
            None => redirect.diverted.get().saturating_sub(redirect.received.get()),
        })
    }
}
