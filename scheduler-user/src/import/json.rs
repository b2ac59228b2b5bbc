//! What `tc -json qdisc show` prints.

use crate::config::Remark;
use serde_json::Value;

/// The listing that `tc` would have printed without `-json`, or `None` if `text` is no such JSON.
pub fn as_listing(text: &str) -> Result<Option<String>, Remark> {
    if !text.trim_start().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{')) {
        return Ok(None);
    }
    let mut listing = String::new();
    for qdiscs in serde_json::Deserializer::from_str(text).into_iter::<Vec<Value>>() {
        let broken = "the JSON breaks off here; save all that `tc -json qdisc show` prints";
        let qdiscs = qdiscs.map_err(|error| Remark::at(error.line(), broken))?;
        listing.extend(qdiscs.iter().map(lines));
    }
    Ok(Some(listing))
}

fn word(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

fn lines(qdisc: &Value) -> String {
    let pairs = |object: &Value, keys: &[&str]| -> String {
        keys.iter().filter_map(|key| Some(format!(" {key} {}", word(object.get(key)?)))).collect()
    };
    let mut options = Vec::from_iter(qdisc["options"].as_object().into_iter().flatten());
    // `raw` would clear a framing that came before it.
    options.sort_by_key(|(key, _)| *key != "raw");
    let options = Vec::from_iter(options.into_iter().map(|(key, value)| option(key, value)));
    format!(
        "qdisc {} {}{} {}\n{}\n",
        word(&qdisc["kind"]),
        qdisc["handle"].as_str().unwrap_or("0:"),
        pairs(qdisc, &["dev", "parent"]),
        options.join(" "),
        pairs(&qdisc["stab"], &["linklayer", "overhead", "mpu"])
    )
}

fn option(key: &str, value: &Value) -> String {
    let text = word(value);
    match (key, &*text) {
        ("bandwidth", _) if value.is_number() => format!("bandwidth {text}bps"),
        ("autorate" | "diffserv" | "flowmode" | "atm", _) => text,
        ("ack-filter", "aggressive") => "ack-filter-aggressive".into(),
        ("split_gso", "false") => "no-split-gso".into(),
        ("split_gso", _) | ("rtt", "0") | (_, "false" | "disabled") => String::new(),
        (_, "true" | "enabled") => key.into(),
        _ => format!("{key} {text}"),
    }
}
