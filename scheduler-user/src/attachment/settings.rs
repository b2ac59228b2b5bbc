//! An attachment's settings, for `status` and `show` to give back.

use super::Record;
use super::reading::Outline;
use crate::config::{Policy, printing};
use crate::schedule::defaults;
use scheduler_common::layout::Direction;
use serde::{Serialize, Serializer};

/// Its serialised form is [`Self::effective`], with the file's keys and values.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub stated: Policy,
    pub effective: Policy,
}

impl Settings {
    pub(super) fn of(record: &Record, outline: &Outline, direction: Direction) -> Self {
        // An earlier release may have had another default, so this comes from what the engine runs.
        let running = Policy { flows: Some(outline.flows), ..record.policy.clone() };
        let effective = defaults::written_out(&running, &record.link, direction);
        Self { stated: record.policy.clone(), effective }
    }
}

impl Serialize for Settings {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        printing::to_json(&self.effective).serialize(serializer)
    }
}
