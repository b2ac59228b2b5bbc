//! Puts a change of settings into words for the log.

use crate::config::{Policy, stored};
use serde_json::Value;
use std::collections::BTreeSet;
use std::fmt;

/// A list of rules can take many kilobytes.
const LONGEST_VALUE: usize = 300;

#[derive(Clone, PartialEq)]
pub struct Change {
    pub key: String,
    old: Value,
    new: Value,
}

pub fn between(old: &Policy, new: &Policy) -> Vec<Change> {
    let [old, new] = [old, new].map(stored::to_json);
    let keys = BTreeSet::from_iter(
        [&old, &new].into_iter().flat_map(Value::as_object).flat_map(|it| it.keys()),
    );
    let change =
        |key: &String| Change { key: key.clone(), old: old[key].clone(), new: new[key].clone() };
    keys.into_iter().map(change).filter(|it| it.old != it.new).collect()
}

pub fn in_words(changes: &[Change]) -> String {
    Vec::from_iter(changes.iter().map(Change::to_string)).join(", ")
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [old, new] = [&self.old, &self.new].map(|value| {
            let text = if value.is_null() {
                "the default".into()
            } else {
                value.to_string().replace('"', "")
            };
            match text.char_indices().nth(LONGEST_VALUE) {
                Some((end, _)) => format!("{}...", &text[..end]),
                None => text,
            }
        });
        write!(f, "{} from {old} to {new}", self.key)
    }
}
