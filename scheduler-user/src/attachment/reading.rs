//! Reads an attachment's settings and counters, in whichever layout it has them.

use super::helpers::Helper;
use super::{Attachment, Record, layout1};
use crate::config::{BufferRuleName, DisciplineName, FlowModeName, HostSideName};
use crate::kernel::netlink::Netlink;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use scheduler_common::counters::{Account, Counters};
use scheduler_common::layout::{Backend, Obstacle, Word};
use scheduler_common::{Class, Nanos, Settings};

/// What readers show of the settings that the engine runs.
pub(super) struct Outline {
    pub discipline: DisciplineName,
    pub buffers: BufferRuleName,
    pub flows: FlowModeName,
    pub hosts: HostSideName,
    pub ecn: bool,
    /// Highest first.
    pub classes: Vec<ClassOutline>,
}

pub(super) struct ClassOutline {
    pub account: Account,
    pub threshold: u16,
    pub bound: Option<Nanos>,
}

impl Outline {
    fn of(settings: &Settings) -> Self {
        let classes = settings.in_use().iter().enumerate().map(|(index, class)| ClassOutline {
            account: class.account,
            threshold: class.threshold,
            bound: settings.delay_bound(Class::new(index)),
        });
        Self {
            discipline: settings.discipline.into(),
            buffers: settings.buffer_rule.into(),
            flows: settings.flows.into(),
            hosts: settings.hosts.into(),
            ecn: settings.ecn,
            classes: classes.collect(),
        }
    }
}

/// All that an attachment counts. A counter that is in here outlasts a replacement.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Totals {
    pub engine: Counters,
    pub bypassed: u64,
    pub lost: u64,
    pub exempt: [u64; Obstacle::ALL.len()],
}

impl Totals {
    /// Every counter is a sum, but for the longest delays.
    fn add(&mut self, other: &Self) {
        let longest: Vec<_> = std::iter::zip(&self.engine.accounts, &other.engine.accounts)
            .map(|(ours, theirs)| ours.max_delay.max(theirs.max_delay))
            .collect();
        let sums = bytemuck::cast_slice_mut::<_, u64>(std::slice::from_mut(self));
        for (sum, more) in sums.iter_mut().zip(bytemuck::cast_slice(std::slice::from_ref(other))) {
            *sum = sum.wrapping_add(*more);
        }
        for (account, delay) in self.engine.accounts.iter_mut().zip(longest) {
            account.max_delay = delay;
        }
    }
}

impl Attachment {
    /// The newest settings with their record. Needs no lock.
    pub(super) fn newest(&self) -> Result<(Outline, Record)> {
        let (outline, record) = if self.has_layout_1() {
            layout1::Memory(&self.map.words()?).newest()?
        } else {
            let (settings, record) = self.map.view()?.newest()?;
            (Outline::of(&settings), record)
        };
        Ok((outline, Record::parse(&record)?))
    }

    /// What it has counted, with all those that it replaced. Needs no lock.
    pub(super) fn totals(&self, netlink: &mut Netlink) -> Result<Box<Totals>> {
        let mut totals: Box<Totals> = bytemuck::zeroed_box();
        totals.bypassed = self.header().redirect.bypassed.get();
        totals.lost = self.lost_packets(netlink)?;
        if self.has_layout_1() {
            totals.engine = *layout1::Memory(&self.map.words()?).counters();
            return Ok(totals);
        }
        // The header's fields beyond its first 160 bytes mean something only from here on.
        totals.engine = *self.map.view()?.counters();
        totals.exempt = self.header().passage.exempt.each_ref().map(Word::get);
        totals.add(&*self.inherited(netlink)?);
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
