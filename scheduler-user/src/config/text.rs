//! Values written as one piece of text. Flags, the file and stored settings share each one's parser.

use super::meanings::{self, folded};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, SeqAccess, Visitor};
use serde::{Serialize, Serializer};
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Reads a type through its `FromStr`, and writes it through `$write`.
macro_rules! serde_through {
    ($type:ty, $write:path) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&std::fmt::from_fn(|f| $write(self, f)))
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer
                    .deserialize_str($crate::config::text::TextVisitor(std::marker::PhantomData))
            }
        }
    };
}
pub(super) use serde_through;

/// For names and plain numbers, which have only one way to be written.
macro_rules! serde_as_text {
    ($($type:ty),+) => {$($crate::config::text::serde_through!($type, std::fmt::Display::fmt);)+};
}
pub(super) use serde_as_text;

/// How a value that could be written in several ways is stored. It is exact and never changes, so
/// that every release stores the same settings alike. `Display` is for people, and may change.
pub(super) trait Stored {
    fn spell(&self, f: &mut fmt::Formatter) -> fmt::Result;
}

macro_rules! serde_as_stored {
    ($($type:ty),+) => {$($crate::config::text::serde_through!($type, Stored::spell);)+};
}
pub(super) use serde_as_stored;

/// For the types whose stored spelling suits people too.
macro_rules! display_as_stored {
    ($($type:ty),+) => {$(
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                self.spell(f)
            }
        }
    )+};
}
pub(super) use display_as_stored;

/// Parses inside the visitor, where the YAML reader still knows the line.
pub(super) struct TextVisitor<T>(pub PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }
}

/// The name in `valid` that `wrong` is a slip for, or the start of. A name that merely looks
/// alike is no answer, since a wrong hint is worse than none.
pub fn nearest<'a>(wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = folded(wrong).chars().take(64).collect();
    let names: Vec<_> = valid.into_iter().map(|name| (name, folded(name))).collect();
    let slip = |(name, plain): &(&'a str, String)| {
        let (edits, length) = (strsim::osa_distance(&wrong, plain), wrong.len().max(plain.len()));
        // One letter makes another word of a short one, as of `sfq` and `wfq`.
        let fits = edits <= (length / 4).clamp(1, 2)
            && (length > 4 || wrong.chars().next() == plain.chars().next());
        fits.then(|| (edits, -strsim::jaro_winkler(&wrong, plain), *name))
    };
    let best = names.iter().filter_map(slip).min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    best.map(|(.., name)| name).or_else(|| {
        let mut longer = names.iter().filter(|(_, plain)| plain.starts_with(&wrong));
        longer.next().filter(|_| wrong.len() >= 3 && longer.next().is_none()).map(|it| it.0)
    })
}

/// "did you mean …? " to go inside a message, or nothing if no name is near.
pub fn suggestion<'a>(wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    nearest(wrong, valid).map(|name| format!("did you mean `{name}`? ")).unwrap_or_default()
}

/// The message for a word that is not among `valid`.
pub(super) fn unknown(kind: &str, wrong: &str, valid: &[&str]) -> String {
    explain(kind, wrong, valid, meanings::of_value(kind, wrong))
}

/// The message for a key that the struct named `owner` does not have.
pub(super) fn unknown_key(owner: &str, wrong: &str, value: Option<&str>, valid: &[&str]) -> String {
    explain("key", wrong, valid, meanings::of_key(owner, wrong, value))
}

/// What a word is known to mean counts for more than what it looks like.
fn explain(kind: &str, wrong: &str, valid: &[&str], meaning: Option<String>) -> String {
    let respelled = valid.iter().any(|name| folded(name) == folded(wrong));
    let advice = meaning.filter(|_| !respelled).unwrap_or_else(|| {
        format!("{}The choices are {}", suggestion(wrong, valid.iter().copied()), valid.join(", "))
    });
    format!("unknown {kind} `{wrong}`; {advice}")
}

/// A whole number within `range`, in decimal or with `0x` in hexadecimal.
pub(super) fn whole_number(
    what: &str,
    text: &str,
    range: RangeInclusive<u32>,
) -> Result<u32, String> {
    let text = text.trim();
    let parsed = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => text.parse(),
    };
    parsed.ok().filter(|number| range.contains(number)).ok_or_else(|| {
        format!(
            "{what} must be a whole number from {} to {}, not `{text}`",
            range.start(),
            range.end()
        )
    })
}

/// One value or several: a YAML list, or text with commas.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<T: FromStr<Err = String>> FromStr for List<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').map(|item| item.trim().parse()).collect::<Result<_, _>>().map(Self)
    }
}

impl<T: Serialize> Serialize for List<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de> + FromStr<Err = String>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + FromStr<Err = String>> ListVisitor<T> {
    fn one<E: de::Error>(value: impl Display) -> Result<List<T>, E> {
        Ok(List(vec![T::deserialize(value.to_string().into_deserializer())?]))
    }
}

impl<'de, T: Deserialize<'de> + FromStr<Err = String>> Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value or a list of values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<List<T>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(List)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<List<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<List<T>, E> {
        Self::one(number)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<List<T>, E> {
        Self::one(number)
    }
}
