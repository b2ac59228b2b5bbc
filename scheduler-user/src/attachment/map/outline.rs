//! What readers show of the settings that the engine runs.

use super::table::{DAMAGED, Place, Row, Table, table_of};
use crate::config::{BufferRuleName, DisciplineName, FlowModeName, HostSideName};
use anyhow::{Context, Result, ensure};
use bytemuck::{Pod, Zeroable};
use clap::ValueEnum;
use scheduler_common::counters::{ACCOUNTS, Account};
use scheduler_common::layout::BANKS;
use scheduler_common::{Bytes, Class, MAX_CLASSES, Nanos, Pace, Rate, Settings};

/// The column `pace` is the nanoseconds that so many bytes take.
const PACED_BYTES: u64 = 1 << 20;
const NO_BOUND: u64 = u64::MAX;

/// Modes are kept as words, since a later release may have some that this one lacks.
#[derive(Debug, PartialEq)]
pub struct Outline {
    pub discipline: String,
    pub buffers: String,
    pub flows: String,
    pub hosts: String,
    pub ecn: bool,
    pub l4s: bool,
    /// Highest first.
    pub classes: Vec<ClassOutline>,
    pace: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClassOutline {
    pub account: Account,
    pub threshold: u32,
    pub bound: Option<Nanos>,
}

impl Outline {
    pub(super) fn read(row: &Row) -> Result<Self> {
        let class = |((account, threshold), bound): ((u64, u64), u64)| {
            ensure!(
                account < ACCOUNTS as u64,
                "it has more classes than this release of fsb can show; use the one that attached it"
            );
            Ok(ClassOutline {
                account: Account::new(account as usize),
                threshold: threshold.try_into().context(DAMAGED)?,
                bound: (bound != NO_BOUND).then_some(Nanos(bound)),
            })
        };
        let all = row.numbers("accounts").zip(row.numbers("thresholds")).zip(row.numbers("bounds"));
        let in_use = all.take((row.number("last_class") as usize).saturating_add(1));
        let word = |name| row.value(name).map(String::from).context(DAMAGED);
        Ok(Self {
            discipline: word("discipline")?,
            buffers: word("buffers")?,
            flows: word("flows")?,
            hosts: row.value("hosts").unwrap_or(HostSideName::Off.word()).into(),
            ecn: row.number("ecn") != 0,
            l4s: row.number("l4s") != 0,
            classes: in_use.map(class).collect::<Result<_>>()?,
            pace: row.number("pace"),
        })
    }

    /// The rate that it shapes to, which is exact if it is the `stated` one.
    pub fn rate_in_force(&self, stated: Rate) -> Rate {
        if [0, stored_pace(Pace::of(stated))].contains(&self.pace) {
            return stated;
        }
        Rate((8e9 * PACED_BYTES as f64 / self.pace as f64).round() as u64)
    }
}

fn stored_pace(pace: Pace) -> u64 {
    pace.time_of_many(Bytes(1), PACED_BYTES).0
}

/// The row that this build writes beside each bank.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct StoredOutline {
    record_bytes: u64,
    discipline: u64,
    buffers: u64,
    flows: u64,
    hosts: u64,
    ecn: u64,
    l4s: u64,
    pace: u64,
    last_class: u64,
    accounts: [u64; MAX_CLASSES],
    thresholds: [u64; MAX_CLASSES],
    bounds: [u64; MAX_CLASSES],
}

impl StoredOutline {
    pub fn table(at: Place) -> Table {
        table_of!([StoredOutline {
            record_bytes, discipline, buffers, flows, hosts, ecn, l4s, pace, last_class, accounts,
            thresholds, bounds,
        }; BANKS] at at)
        .with_values("discipline", DisciplineName::value_variants())
        .with_values("buffers", BufferRuleName::value_variants())
        .with_values("flows", FlowModeName::value_variants())
        .with_values("hosts", HostSideName::value_variants())
    }

    pub fn of(settings: &Settings, record: &[u8]) -> Self {
        let classes = settings.in_use();
        let mut stored = Self {
            record_bytes: record.len() as u64,
            discipline: DisciplineName::from(settings.discipline) as u64,
            buffers: BufferRuleName::from(settings.buffer_rule) as u64,
            flows: FlowModeName::from(settings.flows) as u64,
            hosts: HostSideName::from(settings.hosts) as u64,
            ecn: settings.ecn.into(),
            l4s: settings.l4s.into(),
            pace: stored_pace(settings.pace),
            last_class: classes.len() as u64 - 1,
            ..Self::zeroed()
        };
        for (index, class) in classes.iter().enumerate() {
            stored.accounts[index] = class.account.index() as u64;
            stored.thresholds[index] = class.threshold.into();
            stored.bounds[index] =
                settings.delay_bound(Class::new(index)).map_or(NO_BOUND, |it| it.0);
        }
        stored
    }
}
