//! Changes a map that runs this build's code.

use super::current::{FINDINGS, MANIFEST, SHORT_RECORD_BYTES};
use super::findings::StoredFindings;
use super::outline::StoredOutline;
use crate::autorate::Finding;
use crate::kernel::clock;
use crate::kernel::shared_map::{View, store};
use anyhow::Result;
use bytemuck::Zeroable;
use scheduler_common::Settings;
use scheduler_common::classify::rules::RuleTables;
use scheduler_common::layout::Word;

pub struct Editor {
    pub engine: View,
}

impl Editor {
    /// Hands the datapath new settings, and readers their record, whole or not at all. The caller
    /// holds the lock. The `rules` must follow from the `record` alone.
    pub fn publish(
        &mut self,
        settings: &Settings,
        record: &[u8],
        rules: Option<&RuleTables>,
    ) -> Result<()> {
        let bank = self.engine.free_bank();
        describe_bank(self.engine.words(), bank.index(), settings, record)?;
        if rules.is_some() || record.len() > SHORT_RECORD_BYTES {
            self.engine.extend(bank, record, rules)?;
        }
        self.engine.publish(bank, settings);
        Ok(())
    }

    /// `None` says that no daemon steers the rate.
    pub fn report(&self, finding: Option<&Finding>) -> Result<()> {
        let stored = finding.map(|finding| StoredFindings::of(finding, clock::now()));
        let place = FINDINGS.of_map(self.engine.words())?;
        store(bytemuck::bytes_of(&stored.unwrap_or_else(Zeroable::zeroed)), place);
        Ok(())
    }
}

pub(super) fn describe_bank(
    map: &[Word],
    bank: usize,
    settings: &Settings,
    record: &[u8],
) -> Result<()> {
    let outline = StoredOutline::of(settings, record);
    store(bytemuck::bytes_of(&outline), MANIFEST.settings.place(bank)?.of_map(map)?);
    if record.len() <= SHORT_RECORD_BYTES {
        store(record, MANIFEST.records.place(bank).of_map(map)?);
    }
    Ok(())
}
