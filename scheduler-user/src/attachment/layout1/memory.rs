//! Where layout 1 keeps its settings and counters.

use crate::attachment::reading::{ClassOutline, Outline};
use crate::config::{BufferRuleName, DisciplineName, FlowModeName, HostSideName};
use crate::kernel::shared_map::load;
use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use scheduler_common::Nanos;
use scheduler_common::counters::{Account, ClassCounters, Counters, DropReason, Histogram};
use scheduler_common::layout::Word;

// In bytes from the start of the map.
const EXCHANGE: usize = 32;
const COUNTERS: usize = 1_869_200;
const BANKS: [usize; 3] = [1_901_984, 2_327_928, 2_753_872];
// In bytes from the start of a bank, which opens with its settings.
const RECORD_LENGTH: usize = 848;
const RECORD: usize = 856;
const RECORD_BYTES: usize = 98_304;

const NO_BOUND: u64 = u64::MAX;
const DISCIPLINES: [DisciplineName; 9] = {
    use DisciplineName::*;
    [Fsb, FsbStrict, Fifo, Hol, Pj, Mbp, Jos, Jia1, Jia2]
};
const BUFFER_RULES: [BufferRuleName; 4] = {
    use BufferRuleName::*;
    [Nested, Shared, Partial, Separate]
};
const DROP_REASONS: [DropReason; 8] = {
    use DropReason::*;
    [Overflow, PushOut, Policer, OverShare, Early, FlowTable, Expired, Reset]
};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredSettings {
    last_class: u8,
    _default_class: u8,
    discipline: u8,
    buffer_rule: u8,
    _shaper: [u8; 2],
    fair_flows: u8,
    _for_the_datapath: [u8; 73],
    /// Each class's bound, in nanoseconds.
    bounds: [u64; 16],
    _by_dscp_and_expiry: [u8; 320],
    classes: [StoredClass; 8],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredClass {
    threshold: u16,
    account: u8,
    _for_the_datapath: [u8; 37],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredCounters {
    unparsed: u64,
    oversize: u64,
    accounts: [StoredAccount; 32],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredAccount {
    delays: [u64; 112],
    drops: [u64; DROP_REASONS.len()],
    sent_bytes: u64,
    total_delay: u64,
    max_delay: u64,
    late: u64,
    overflows: u64,
    push_outs: u64,
    promotions: u64,
    arrived: u64,
}

const _: () = assert!(size_of::<StoredSettings>() == 848 && size_of::<StoredCounters>() == 32_784);

/// The whole map.
pub struct Memory<'a>(pub &'a [Word]);

impl Memory<'_> {
    fn at<T: Pod>(&self, offset: usize) -> Box<T> {
        load(&self.0[offset / 8..])
    }

    /// The newest settings with their record.
    pub fn newest(&self) -> Result<(Outline, Vec<u8>)> {
        loop {
            // Its lowest byte names the newest bank, and those from the third count the changes.
            let exchange: u64 = *self.at(EXCHANGE);
            let bank = BANKS.get(usize::from(exchange as u8)).context("its map is damaged")?;
            let settings = self.at::<StoredSettings>(*bank);
            let length = (*self.at::<u64>(bank + RECORD_LENGTH) as usize).min(RECORD_BYTES);
            let words = self.0[(bank + RECORD) / 8..].iter().map(Word::get);
            let record = words.flat_map(u64::to_ne_bytes).take(length).collect();
            if *self.at::<u64>(EXCHANGE) >> 16 == exchange >> 16 {
                return Ok((settings.outline().context("its map is damaged")?, record));
            }
        }
    }

    /// Counters that layout 1 lacks are zero.
    pub fn counters(&self) -> Box<Counters> {
        let stored = self.at::<StoredCounters>(COUNTERS);
        let mut counters: Box<Counters> = bytemuck::zeroed_box();
        (counters.unparsed, counters.oversize) = (stored.unparsed, stored.oversize);
        for (index, account) in stored.accounts.iter().enumerate() {
            account.copy_to(&mut counters[Account::new(index)]);
        }
        counters
    }
}

impl StoredSettings {
    fn outline(&self) -> Option<Outline> {
        let class = |(class, bound): (&StoredClass, u64)| ClassOutline {
            account: Account::new(class.account.into()),
            threshold: class.threshold,
            bound: (bound != NO_BOUND).then_some(Nanos(bound)),
        };
        let in_use = self.classes.get(..=self.last_class.into())?;
        Some(Outline {
            discipline: *DISCIPLINES.get(usize::from(self.discipline))?,
            buffers: *BUFFER_RULES.get(usize::from(self.buffer_rule))?,
            flows: if self.fair_flows == 0 { FlowModeName::Off } else { FlowModeName::Fair },
            hosts: HostSideName::Off,
            ecn: false,
            classes: in_use.iter().zip(self.bounds).map(class).collect(),
        })
    }
}

impl StoredAccount {
    fn copy_to(&self, today: &mut ClassCounters) {
        for (bucket, count) in self.delays.into_iter().enumerate() {
            today.delays.0[Histogram::bucket(least_delay(bucket as u64))] += count;
        }
        for (reason, count) in DROP_REASONS.into_iter().zip(self.drops) {
            today.drops[reason as usize] = count;
        }
        today.sent_bytes = self.sent_bytes;
        today.total_delay = Nanos(self.total_delay);
        today.max_delay = Nanos(self.max_delay);
        today.late = self.late;
        today.overflows = self.overflows;
        today.push_outs = self.push_outs;
        today.promotions = self.promotions;
        today.arrived = self.arrived;
    }
}

/// The buckets are eight steps of 1,024 ns, and then four to each doubling.
fn least_delay(bucket: u64) -> Nanos {
    Nanos(1024 * if bucket < 8 { bucket } else { (4 + bucket % 4) << (bucket / 4 - 1) })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Traffic leaves some counters equal, so only this can show that no two are swapped.
    #[test]
    fn each_counter_comes_from_its_own_word() {
        let words: Vec<Word> = bytemuck::zeroed_vec(super::super::MAP_BYTES / 8);
        words[233_650..].iter().zip(1..).for_each(|(word, number)| word.set(number));
        let counters = Memory(&words).counters();
        assert_eq!((counters.unparsed, counters.oversize), (1, 2));
        let (last, before) = (&counters[Account::new(31)], 2 + 31 * 128);
        let drops = DROP_REASONS.map(|reason| last.drops[reason as usize]);
        let rest = [
            last.sent_bytes,
            last.total_delay.0,
            last.max_delay.0,
            last.late,
            last.overflows,
            last.push_outs,
            last.promotions,
            last.arrived,
        ];
        let all = [&last.delays.0[..], &drops, &rest].concat();
        assert_eq!(all, (before + 1..=before + 128).collect::<Vec<u64>>());
        assert_eq!(last.dropped(), drops.iter().sum::<u64>());
    }
}
