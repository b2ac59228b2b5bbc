//! Settings in the form in which people would write them.
//!
//! Their serialised form is the [stored](super::stored) one, which cannot change. It writes every
//! port as a range and every protocol as a number.

use super::{Policy, Protocol, yaml};
use scheduler_common::layout::Direction;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// A configuration file that holds `policies`, which are by interface name and direction.
pub fn to_yaml(policies: &BTreeMap<(String, Direction), Policy>) -> String {
    let mut interfaces = json!({});
    for ((name, direction), policy) in policies {
        interfaces[name][direction.name()] = to_json(policy);
    }
    yaml::write(&json!({ "interfaces": interfaces }))
}

/// Writes `settings` with the file's keys and values. A setting that is not stated is null.
pub fn to_json(settings: &impl serde::Serialize) -> Value {
    let mut settings = serde_json::to_value(settings).expect("settings have only text keys");
    for (key, value) in settings.as_object_mut().into_iter().flatten() {
        tidy(key, value);
    }
    settings
}

fn tidy(key: &str, value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.iter_mut().for_each(|(key, field)| tidy(key, field));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| tidy(key, item)),
        Value::String(text) => {
            if let Some(shorter) = shorten(key, text) {
                *text = shorter;
            }
        }
        _ => {}
    }
}

fn shorten(key: &str, text: &str) -> Option<String> {
    let shorter = match key {
        "protocol" => return text.parse().ok().map(Protocol::name),
        "src-port" | "dst-port" | "port" | "size" => {
            text.split_once('-').filter(|(first, last)| first == last)?.0
        }
        "mark" | "connmark" | "priority" => text.strip_suffix("/0xffffffff")?,
        "src" | "dst" | "host" => {
            text.strip_suffix(if text.contains(':') { "/128" } else { "/32" })?
        }
        _ => return None,
    };
    Some(shorter.into())
}
