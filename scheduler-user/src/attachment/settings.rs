//! An attachment's settings, for `status` and `show` to give back.

use super::Record;
use super::map::Outline;
use crate::config::{Policy, printing};
use crate::human::printable;
use crate::schedule::defaults;
use scheduler_common::layout::Direction;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

/// Its serialised form is [`Self::effective`], with the file's keys and values.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub stated: Policy,
    pub effective: Policy,
    /// Those that only a later release understands, as it stored them.
    pub unknown: Map<String, Value>,
}

impl Settings {
    pub(super) fn of(
        record: &Record,
        unknown: Map<String, Value>,
        outline: &Outline,
        direction: Direction,
    ) -> Self {
        // An earlier release may have had another default, so this comes from what the engine runs.
        let running = Policy { flows: outline.flows.parse().ok(), ..record.policy.clone() };
        let effective = defaults::written_out(&running, &record.link, direction);
        Self { stated: record.policy.clone(), effective, unknown }
    }

    /// Says which settings are a later release's, if any are.
    pub fn complaint(&self) -> Option<String> {
        let keys = Vec::from_iter(self.unknown.keys().map(|key| format!("`{}`", printable(key))));
        (!keys.is_empty()).then(|| {
            format!(
                "a later release of fsb gave it settings that this one does not know ({}); \
                 use that release to show or change them, or attach again",
                keys.join(", ")
            )
        })
    }
}

impl Serialize for Settings {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut all = printing::to_json(&self.effective);
        self.unknown.iter().for_each(|(key, value)| all[key] = value.clone());
        all.serialize(serializer)
    }
}
