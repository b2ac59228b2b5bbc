//! The one form in which settings are stored.
//!
//! A daemon knows the file that it applied by a hash of this form, so it must be the same in every
//! release. Each value has a [spelling](super::text::Stored) that never changes, what is not stated is
//! left out, and the keys' order is given here.

use serde::Serialize;
use serde_json::Value;

/// The first releases wrote their keys in this order. All others follow alphabetically, so a new
/// key needs no place here.
#[rustfmt::skip]
const FIRST_KEYS: &[&str] = &[
    "rate", "link", "preset", "fwmark", "thresholds", "m", "discipline", "buffers", "flows", "hosts",
    "isolation", "nat", "wash", "ack-filter", "charge-drops", "ecn", "rtt", "split", "jump-after",
    "jump-probability", "backend", "autorate", "classes", "rules",
    "min", "max", "reflectors",
    "burst", "excess",
    "class", "name", "delay", "threshold", "price", "dscp", "match", "default", "overflow", "expire",
    "police", "share",
    "protocol", "src", "dst", "src-port", "dst-port", "host", "port", "connmark", "mark", "priority",
    "vlan-priority", "size",
];

pub fn to_json(settings: &impl Serialize) -> Value {
    arrange(serde_json::to_value(settings).expect("settings have only text keys"))
}

fn arrange(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            let mut stated = Vec::from_iter(fields.into_iter().filter(|(_, it)| !it.is_null()));
            let rank = |key: &str| FIRST_KEYS.iter().take_while(|&&first| first != key).count();
            stated.sort_by(|(a, _), (b, _)| (rank(a), a).cmp(&(rank(b), b)));
            stated.into_iter().map(|(key, field)| (key, arrange(field))).collect()
        }
        Value::Array(items) => items.into_iter().map(arrange).collect(),
        plain => plain,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn neither_the_order_of_fields_nor_an_unstated_one_changes_it() {
        let one = json!({ "new": 1, "classes": [{ "delay": 2, "name": 3 }], "a": 4, "rate": 5 });
        let other = json!({
            "a": 4, "rate": 5, "later": null, "new": 1, "classes": [{ "name": 3, "delay": 2 }],
        });
        let expected = r#"{"rate":5,"classes":[{"name":3,"delay":2}],"a":4,"new":1}"#;
        assert_eq!([one, other].map(|it| to_json(&it).to_string()), [expected; 2]);
    }
}
