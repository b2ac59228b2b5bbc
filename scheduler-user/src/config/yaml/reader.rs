//! Fills typed settings from a document's nodes, and says what is wrong where they do not fit.

use super::SETTINGS_DEPTH;
use super::tree::{Entry, Kind, Node, Value};
use crate::config::mistake::Step;
use crate::config::text::unknown_key;
use crate::config::{Remark, doubts};
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Expected, Unexpected, Visitor};
use std::cell::RefCell;
use std::fmt::Display;

const NO_VALUE: &str = "this has no value; give one, or remove it";

/// A warning about the value at `path`.
#[derive(Debug)]
pub struct Doubt {
    pub path: Vec<Step>,
    pub remark: Remark,
}

pub fn read<T: DeserializeOwned>(root: &Node) -> Result<(T, Vec<Doubt>), Remark> {
    let doubts = RefCell::default();
    let reader = Reader { node: root, rest: &[], path: Vec::new(), doubts: &doubts };
    let value = T::deserialize(&reader).map_err(|error| reader.locate(error))?;
    Ok((value, doubts.into_inner()))
}

impl de::Error for Remark {
    fn custom<T: Display>(message: T) -> Self {
        Self { line: None, message: message.to_string() }
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let (found, fix) = match found {
            Unexpected::Seq => ("a list".into(), "; remove its dashes or brackets"),
            Unexpected::Map => ("keys".into(), "; check the indentation and the colons"),
            Unexpected::Str(text) => (format!("`{}`", shorten(text)), colon_advice(text)),
            Unexpected::Bool(value) => (format!("`{value}`"), ""),
            Unexpected::Float(value) => (format!("`{value}`"), ""),
            other => (other.to_string(), ""),
        };
        Self::custom(format!("expected {expected}, but found {found}{fix}"))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format!("`{key}` is missing; add it"))
    }
}

/// Lines without their colons run together into one value, which may be the whole file.
fn shorten(text: &str) -> String {
    text.char_indices().nth(40).map_or(text.into(), |(end, _)| format!("{}...", &text[..end]))
}

fn colon_advice(text: &str) -> &'static str {
    if text.contains([':', '=', ' ']) {
        "; write each as `key: value`, with a space after the colon"
    } else {
        ""
    }
}

struct Reader<'a> {
    node: &'a Node,
    /// See [`Entry::rest`].
    rest: &'a [Node],
    path: Vec<Step>,
    doubts: &'a RefCell<Vec<Doubt>>,
}

impl<'a> Reader<'a> {
    /// Gives an error this value's line and path, unless it has a line.
    fn locate(&self, error: Remark) -> Remark {
        if error.line.is_some() { error } else { self.remark(&error.message) }
    }

    fn remark(&self, message: &str) -> Remark {
        let step = |step: &Step| match step {
            Step::Key(key) => format!(".{key}"),
            Step::Item(index) => format!("[{index}]"),
        };
        let path: String = self.path.iter().map(step).collect();
        let path = path.strip_prefix('.').map(|path| format!("{path}: ")).unwrap_or_default();
        Remark::at(self.node.line, path + message)
    }

    fn descend<'de, S: DeserializeSeed<'de>>(
        &self,
        step: Step,
        node: &'a Node,
        rest: &'a [Node],
        seed: S,
    ) -> Result<S::Value, Remark> {
        let path = [&self.path[..], &[step]].concat();
        let inner = Reader { node, rest, path, doubts: self.doubts };
        // A setting with no value would otherwise pass for one that was left out.
        if inner.is_null() && inner.path.len() >= SETTINGS_DEPTH {
            return Err(inner.remark(NO_VALUE));
        }
        let (value, raised) = doubts::collect(|| seed.deserialize(&inner));
        let doubt = |text: &String| Doubt { path: inner.path.clone(), remark: inner.remark(text) };
        self.doubts.borrow_mut().extend(raised.iter().map(doubt));
        value.map_err(|error| inner.locate(error))
    }

    fn is_null(&self) -> bool {
        matches!(self.node.value, Value::Scalar(_, Kind::Null))
    }

    fn misfit<T>(&self, expected: &dyn Expected) -> Result<T, Remark> {
        let found = match &self.node.value {
            Value::Scalar(text, _) => Unexpected::Str(text),
            Value::List(_) => Unexpected::Seq,
            Value::Map(_) => Unexpected::Map,
        };
        Err(de::Error::invalid_type(found, expected))
    }

    fn items(&self, items: impl IntoIterator<Item = &'a Node>) -> Items<'_, 'a> {
        Items { reader: self, items: Vec::from_iter(items).into_iter().enumerate() }
    }

    fn entries(&self, entries: &'a [Entry]) -> Entries<'_, 'a> {
        Entries { reader: self, entries: entries.iter(), current: None }
    }
}

/// Refuses an entry that the struct named `owner`, which has `keys`, cannot take.
fn check_entry(entry: &Entry, owner: &str, keys: &[&str]) -> Result<(), Remark> {
    let strays = entry.rest.iter().filter_map(|node| Some((node.text()?, node.line)));
    for (word, line) in strays.clone().chain([(entry.key.as_str(), entry.line)]) {
        if let Some((key, value)) = word.split_once([':', '=', ' '])
            && keys.contains(&key)
        {
            let value = value.trim_start_matches([':', '=', ' ']);
            let message = format!("`{word}` is one word to YAML; write `{key}: {value}`");
            return Err(Remark::at(line, message));
        }
    }
    if !keys.contains(&entry.key.as_str()) {
        let message = unknown_key(owner, &entry.key, entry.value.text(), keys);
        return Err(Remark::at(entry.line, message));
    }
    match strays.into_iter().find(|(word, _)| keys.contains(word)) {
        Some((key, line)) => Err(Remark::at(line, format!("{key}: {NO_VALUE}"))),
        None => Ok(()),
    }
}

impl<'de> de::Deserializer<'de> for &Reader<'_> {
    type Error = Remark;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        match &self.node.value {
            _ if !self.rest.is_empty() => {
                visitor.visit_seq(self.items([self.node].into_iter().chain(self.rest)))
            }
            Value::List(items) => visitor.visit_seq(self.items(items)),
            Value::Map(entries) => visitor.visit_map(self.entries(entries)),
            // Messages should quote a number as it was written.
            Value::Scalar(text, _) if text.starts_with("0x") => visitor.visit_str(text),
            Value::Scalar(text, kind) => match *kind {
                Kind::Null => visitor.visit_unit(),
                Kind::Bool(value) => visitor.visit_bool(value),
                Kind::Signed(value) => visitor.visit_i64(value),
                Kind::Unsigned(value) => visitor.visit_u64(value),
                Kind::Float(value) => visitor.visit_f64(value),
                Kind::Text => visitor.visit_str(text),
            },
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        match (&self.node.value, self.rest.first().and_then(Node::text)) {
            (Value::Scalar(text, _), None) => visitor.visit_str(text),
            (Value::Scalar(text, _), Some(stray)) => Err(de::Error::custom(format!(
                "inside {{ }} a comma ends the value `{text}`, and `{stray}` then has no key; \
                 give one value, with a point for any decimals"
            ))),
            _ => self.misfit(&visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Remark> {
        visitor.visit_newtype_struct(self)
    }

    /// One item stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        let is_map = |entry: &Entry| matches!(entry.value.value, Value::Map(_));
        match &self.node.value {
            Value::List(items) => visitor.visit_seq(self.items(items)),
            Value::Map(entries) if !entries.is_empty() && entries.iter().all(is_map) => {
                Err(de::Error::custom(format!(
                    "this must be a list, since its order counts; start each entry with `- `, and \
                     give `{}` as its `name` or `class`",
                    entries[0].key
                )))
            }
            _ => visitor.visit_seq(self.items([self.node].into_iter().chain(self.rest))),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Remark> {
        match &self.node.value {
            Value::Map(entries) => visitor.visit_map(self.entries(entries)),
            _ => self.misfit(&visitor),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Remark> {
        if let Value::Map(entries) = &self.node.value {
            entries.iter().try_for_each(|entry| check_entry(entry, name, keys))?;
        }
        self.deserialize_map(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char bytes byte_buf unit unit_struct tuple
        tuple_struct enum identifier ignored_any
    }
}

struct Items<'r, 'a> {
    reader: &'r Reader<'a>,
    items: std::iter::Enumerate<std::vec::IntoIter<&'a Node>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = Remark;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Remark> {
        let next = self.items.next();
        next.map(|(index, node)| self.reader.descend(index.into(), node, &[], seed)).transpose()
    }
}

struct Entries<'r, 'a> {
    reader: &'r Reader<'a>,
    entries: std::slice::Iter<'a, Entry>,
    current: Option<&'a Entry>,
}

impl<'de> de::MapAccess<'de> for Entries<'_, '_> {
    type Error = Remark;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Remark> {
        self.current = self.entries.next();
        let read = |entry: &Entry| {
            seed.deserialize(StrDeserializer::<Remark>::new(&entry.key))
                .map_err(|error| Remark::at(entry.line, error.message))
        };
        self.current.map(read).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Remark> {
        let Entry { key, value, rest, .. } = self.current.expect("serde asks for a key first");
        self.reader.descend(key.as_str().into(), value, rest, seed)
    }
}
