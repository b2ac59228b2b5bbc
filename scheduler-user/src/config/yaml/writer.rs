//! Writes settings in the style of the manual: a line for each key, class and rule.

use serde_json::Value;

/// Nulls are left out, as settings that are not stated.
pub fn write(document: &Value) -> String {
    let mut text = String::new();
    block(document, "", &mut text);
    text
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
}

fn block(mapping: &Value, indent: &str, text: &mut String) {
    for (key, value) in entries(mapping) {
        *text += &format!("{indent}{}:", scalar(key));
        match value {
            Value::Object(_) if entries(value).next().is_some() => {
                text.push('\n');
                block(value, &format!("{indent}  "), text);
            }
            Value::Array(items) if items.iter().any(Value::is_object) => {
                text.push('\n');
                text.extend(items.iter().map(|item| format!("{indent}  - {}\n", flow(item))));
            }
            _ => *text += &format!(" {}\n", flow(value)),
        }
    }
}

fn flow(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Value::Object(_) => {
            let entry = |(key, value): (&String, _)| format!("{}: {}", scalar(key), flow(value));
            let all = Vec::from_iter(entries(value).map(entry));
            if all.is_empty() { "{}".into() } else { format!("{{ {} }}", all.join(", ")) }
        }
        other => other.to_string(),
    }
}

/// Quoted unless it is plainly safe, since a class may have any name.
fn scalar(text: &str) -> String {
    let is_safe = |c: char| c.is_alphanumeric() || " ._/%+-".contains(c);
    let plain = text.starts_with(char::is_alphanumeric)
        && text.chars().all(is_safe)
        && !text.ends_with(' ')
        && !text.eq_ignore_ascii_case("null");
    if plain {
        return text.into();
    }
    let escape = |c: char| match u32::from(c) {
        _ if is_safe(c) || c.is_ascii_graphic() && !"\"\\[{".contains(c) => c.to_string(),
        code @ ..=0xff => format!("\\x{code:02x}"),
        code => format!("\\U{code:08x}"),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
