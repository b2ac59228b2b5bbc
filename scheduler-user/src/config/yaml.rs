//! YAML as people save it: encodings, size limits, and errors that give a line.

use super::mistake::Step;
use super::text::unknown;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess,
    Visitor,
};
use std::cell::Cell;
use std::fmt;

pub const MAX_BYTES: usize = 1 << 20;
/// The most that aliases may expand a file to, counting each value as a few bytes at least.
const MAX_EXPANDED: usize = 4 * MAX_BYTES;
/// The YAML scanner's time grows with the square of the nesting.
const MAX_BRACKETS: usize = 100;
/// The document, `interfaces`, an interface, a direction, and then a setting.
const SETTINGS_DEPTH: usize = 5;

#[derive(Debug)]
pub struct Error {
    pub line: Option<usize>,
    pub message: String,
}

impl Error {
    fn at(before: &str, message: &str) -> Self {
        Self { line: Some(before.matches('\n').count() + 1), message: message.into() }
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and evens out line ends and spaces.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|text| rest.is_empty() && !text.contains('\0')).ok_or_else(|| Error {
            line: None,
            message: "the file is not UTF-8 or UTF-16; save it as UTF-8".into(),
        })
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = String::from_utf8_lossy(&bytes[..error.utf8_error().valid_up_to()]);
            Error::at(&before, "this line is not UTF-8; save the file as UTF-8")
        })?,
    };
    // No-break spaces come with text pasted from web pages, and Ctrl-Z from old DOS editors.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " "))
}

pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    let mut depth = 0_usize;
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'[' | b'{' if depth == MAX_BRACKETS => {
                return Err(Error::at(&text[..at], "brackets are nested too deeply; close some"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    let budget = Cell::new(MAX_EXPANDED);
    let parsed =
        Measure { budget: &budget, depth: 0 }.deserialize(serde_yaml::Deserializer::from_str(text));
    parsed.and_then(|()| serde_yaml::from_str(text)).map_err(|error| explain(text, &error))
}

fn explain(text: &str, error: &serde_yaml::Error) -> Error {
    let location = error.location();
    let mut message = error.to_string();
    if let Some(at) = &location {
        message =
            message.replacen(&format!(" at line {} column {}", at.line(), at.column()), "", 1);
    }
    let line = location.map(|at| at.line());
    let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    if let Some((_, rest)) = message.split_once("unknown field `")
        && let Some((wrong, valid)) = rest.rsplit_once("`, expected")
    {
        message = unknown("key", wrong, &valid.split('`').skip(1).step_by(2).collect::<Vec<_>>());
    } else if ["repetition limit", "recursion limit", Measure::EXCEEDED]
        .iter()
        .any(|cause| message.contains(cause))
    {
        message = "its aliases or nesting expand too far; write the settings out".into();
    } else if source.trim_start_matches(' ').starts_with('\t') {
        message = "this line is indented with a tab; YAML needs spaces".into();
    }
    Error { line, message }
}

/// Walks a document as its aliases expand. It stops when the budget is spent, or at a setting with
/// no value, which would otherwise pass for one left out.
#[derive(Clone, Copy)]
struct Measure<'a> {
    budget: &'a Cell<usize>,
    depth: usize,
}

impl Measure<'_> {
    const EXCEEDED: &'static str = "expansion limit exceeded";

    fn spend<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        self.budget
            .set(self.budget.get().checked_sub(bytes).ok_or_else(|| E::custom(Self::EXCEEDED))?);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Measure<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.spend(8)?;
        deserializer.deserialize_any(Self { depth: self.depth + 1, ..self })
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),+) => {$(
        fn $method<E: de::Error>(self $(, _: $type)?) -> Result<(), E> {
            Ok(())
        }
    )+};
}

impl<'de> Visitor<'de> for Measure<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value without a tag")
    }

    accept!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128));
    accept!(visit_f64(f64), visit_none());

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        if self.depth < SETTINGS_DEPTH {
            Ok(())
        } else {
            Err(E::custom("this has no value; give one, or remove it"))
        }
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.spend(text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while entries.next_entry_seed(self, self)?.is_some() {}
        Ok(())
    }
}

/// The line of the value at `path`, or of the nearest one on the way to it.
pub fn line_of(text: &str, path: &[Step]) -> Option<usize> {
    // The reader gives positions only in errors, so walk there and fail.
    let error = Seek(path).deserialize(serde_yaml::Deserializer::from_str(text)).err()?;
    error.location().map(|at| at.line())
}

struct Seek<'a>(&'a [Step]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("nothing")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let [Step::Item(index), rest @ ..] = self.0 {
            for _ in 0..*index {
                items.next_element::<IgnoredAny>()?;
            }
            items.next_element_seed(Seek(rest))?;
        }
        Err(de::Error::custom("here"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        if let [Step::Key(wanted), rest @ ..] = self.0 {
            while let Some(key) = entries.next_key::<String>()? {
                if key == *wanted {
                    return entries.next_value_seed(Seek(rest));
                }
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Err(de::Error::custom("here"))
    }
}
