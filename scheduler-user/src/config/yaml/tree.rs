//! A document as nodes that know their lines, with aliases and merge keys resolved.
//!
//! The library tells a value's type or its text as written, but not both at once. So one pass takes
//! the document's shape, and a second the text. That text is a slice of the file, which gives its line.

use super::{SETTINGS_DEPTH, syntax};
use crate::config::Remark;
use crate::config::encoding::MAX_BYTES;
use crate::config::mistake::Step;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;

/// The most that aliases may expand a file to, counting each value as a few bytes at least.
const MAX_EXPANDED: usize = 4 * MAX_BYTES;
const MERGE_KEY: &str = "<<";
/// Keys at the top that start so are ignored, and so can hold anchors.
const EXTENSION_PREFIX: &str = "x-";

#[derive(Debug)]
pub struct Node {
    pub line: usize,
    pub(super) value: Value,
}

#[derive(Debug)]
pub(super) enum Value {
    Scalar(String, Kind),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

/// What YAML takes a scalar for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Null,
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    Text,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub key: String,
    pub line: usize,
    has_colon: bool,
    pub value: Node,
    /// What follows the value's commas in `{ port: 80,443 }`, where YAML sees further keys.
    pub rest: Vec<Node>,
}

impl Node {
    /// `None` if the text has no document. Empty ones, as after a closing `---`, do not count.
    pub fn parse(text: &str) -> Result<Option<Self>, Remark> {
        syntax::check_brackets(text)?;
        let explain = |error| syntax::explain(text, &error);
        let documents = || serde_yaml::Deserializer::from_str(text);
        let (budget, source) = (Budget::new(), Source::new(text));
        let mut found = None;
        for (first_pass, second_pass) in documents().zip(documents()) {
            let shape = Measure(&budget).deserialize(first_pass).map_err(explain)?;
            if matches!(shape, Shape::Scalar(Kind::Null)) {
                continue;
            }
            let node = Fill(&shape, &source).deserialize(second_pass).map_err(explain)?;
            if found.is_some() {
                let message =
                    "a second document starts here; remove the `---` above, and join them";
                return Err(Remark::at(node.line, message));
            }
            found = Some(node);
        }
        if let Some(Self { value: Value::Map(entries), .. }) = &mut found {
            entries.retain(|entry| !entry.key.starts_with(EXTENSION_PREFIX));
        }
        found.iter_mut().try_for_each(|root| root.resolve(0))?;
        Ok(found)
    }

    /// The line of the value at `path`, or of the nearest one on the way to it.
    pub fn line_of(&self, path: &[Step]) -> usize {
        let Some((step, rest)) = path.split_first() else { return self.line };
        let next = match (step, &self.value) {
            (Step::Item(index), Value::List(items)) => items.get(*index),
            // It stands for a list of one.
            (Step::Item(_), _) => Some(self),
            (Step::Key(key), Value::Map(entries)) => {
                entries.iter().find(|entry| entry.key == *key).map(|entry| &entry.value)
            }
            (Step::Key(_), _) => None,
        };
        next.map_or(self.line, |next| next.line_of(rest))
    }

    /// The text of a scalar that is not null.
    pub(super) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text, kind) if *kind != Kind::Null => Some(text),
            _ => None,
        }
    }

    fn resolve(&mut self, depth: usize) -> Result<(), Remark> {
        match &mut self.value {
            Value::Scalar(..) => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(|item| item.resolve(depth + 1)),
            Value::Map(entries) => {
                *entries = merge(std::mem::take(entries), depth + 1 >= SETTINGS_DEPTH)?;
                entries.iter_mut().try_for_each(|entry| entry.value.resolve(depth + 1))
            }
        }
    }
}

/// A mapping's own entries, and then those that its `<<` adds. The first to give a key wins.
fn merge(entries: Vec<Entry>, joins_commas: bool) -> Result<Vec<Entry>, Remark> {
    let (mut own, mut lines) = (Vec::<Entry>::new(), HashMap::new());
    for entry in entries {
        let continued = own.last_mut().filter(|last| last.value.text().is_some());
        if let Some(last) = continued.filter(|_| joins_commas && !entry.has_colon) {
            last.rest.push(Node { line: entry.line, value: Value::Scalar(entry.key, Kind::Text) });
        } else if let Some(first) = lines.insert(entry.key.clone(), entry.line) {
            return Err(listed_twice(&entry, first));
        } else {
            own.push(entry);
        }
    }
    let Some(merged) = own.extract_if(.., |entry| entry.key == MERGE_KEY).next() else {
        return Ok(own);
    };
    let sources = match merged.value.value {
        Value::List(items) => items.into_iter().map(|item| item.value).collect(),
        other => vec![other],
    };
    for source in sources {
        let Value::Map(entries) = source else {
            return Err(Remark::at(merged.line, "`<<` takes settings to merge, like `<<: *name`"));
        };
        let added = merge(entries, joins_commas)?.into_iter();
        own.extend(added.filter(|entry| lines.insert(entry.key.clone(), entry.line).is_none()));
    }
    Ok(own)
}

fn listed_twice(Entry { key, line, value, .. }: &Entry, first: usize) -> Remark {
    let fix = match (key.as_str(), &value.value) {
        (MERGE_KEY, _) => "write them as `<<: [*one, *other]`",
        ("name" | "class", _) => "keep one, or start each entry of the list with `- `",
        (_, Value::Scalar(..)) => "keep one",
        _ => "join the two",
    };
    Remark::at(*line, format!("{key} is listed twice, here and on line {first}; {fix}"))
}

struct Budget(Cell<usize>);

impl Budget {
    fn new() -> Self {
        Self(Cell::new(MAX_EXPANDED))
    }

    fn spend<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        let left = self.0.get().checked_sub(bytes);
        self.0.set(left.ok_or_else(|| E::custom(syntax::EXPANDS_TOO_FAR))?);
        Ok(())
    }
}

enum Shape {
    Scalar(Kind),
    List(Vec<Shape>),
    /// The shapes of its values.
    Map(Vec<Shape>),
}

/// The first pass, which walks a document as its aliases expand.
#[derive(Clone, Copy)]
struct Measure<'a>(&'a Budget);

impl<'de> DeserializeSeed<'de> for Measure<'_> {
    type Value = Shape;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Shape, D::Error> {
        self.0.spend(8)?;
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident($($value:tt: $type:ty)?) => $kind:expr,)+) => {$(
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<Shape, E> {
            Ok(Shape::Scalar($kind))
        }
    )+};
}

impl<'de> Visitor<'de> for Measure<'_> {
    type Value = Shape;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value without a tag")
    }

    scalars! {
        visit_none() => Kind::Null,
        visit_unit() => Kind::Null,
        visit_bool(value: bool) => Kind::Bool(value),
        visit_i64(value: i64) => Kind::Signed(value),
        visit_u64(value: u64) => Kind::Unsigned(value),
        visit_f64(value: f64) => Kind::Float(value),
        visit_i128(_: i128) => Kind::Text,
        visit_u128(_: u128) => Kind::Text,
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Shape, E> {
        self.0.spend(text.len()).map(|()| Shape::Scalar(Kind::Text))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Shape, A::Error> {
        let shapes = std::iter::from_fn(|| items.next_element_seed(self).transpose());
        shapes.collect::<Result<_, _>>().map(Shape::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Shape, A::Error> {
        let mut values = Vec::new();
        while let Some((key, value)) = entries.next_entry_seed(self, self)? {
            if !matches!(key, Shape::Scalar(_)) {
                return Err(de::Error::custom("a key must be a word; remove its brackets"));
            }
            values.push(value);
        }
        Ok(Shape::Map(values))
    }
}

/// The file, and how far into it the second pass has got.
struct Source<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
    /// Just past the last scalar that could be found in the text.
    position: Cell<usize>,
    budget: Budget,
}

impl<'a> Source<'a> {
    fn new(text: &'a str) -> Self {
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        Self { text, line_ends, position: Cell::new(0), budget: Budget::new() }
    }

    fn move_past(&self, slice: &str) {
        let start = slice.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        if !slice.is_empty() && start < self.text.len() {
            self.position.set(start + slice.len());
        }
    }

    fn line(&self) -> usize {
        self.line_ends.partition_point(|&end| end < self.position.get()) + 1
    }

    /// Whether a flow mapping's next entry, or its end, comes next.
    fn is_at_end_of_entry(&self) -> bool {
        let rest = self.text.get(self.position.get()..).unwrap_or_default();
        rest.trim_start_matches(['"', '\'']).trim_start().starts_with([',', '}'])
    }
}

/// The second pass, over a value of a known shape.
#[derive(Clone, Copy)]
struct Fill<'a>(&'a Shape, &'a Source<'a>);

impl Fill<'_> {
    fn parts(&self) -> &[Shape] {
        match self.0 {
            Shape::Scalar(_) => &[],
            Shape::List(parts) | Shape::Map(parts) => parts,
        }
    }

    /// A list or mapping starts where its `first` part does.
    fn node(&self, first: Option<usize>, value: Value) -> Node {
        Node { line: first.unwrap_or_else(|| self.1.line()), value }
    }
}

impl<'de> DeserializeSeed<'de> for Fill<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.0 {
            Shape::Scalar(_) => deserializer.deserialize_str(self),
            _ => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Fill<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("what the first pass found")
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Node, E> {
        self.1.move_past(text);
        self.visit_str(text)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.1.budget.spend(text.len())?;
        let kind = if let Shape::Scalar(kind) = self.0 { *kind } else { Kind::Text };
        Ok(self.node(None, Value::Scalar(text.into(), kind)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        for shape in self.parts() {
            items.extend(access.next_element_seed(Fill(shape, self.1))?);
        }
        Ok(self.node(items.first().map(|item| item.line), Value::List(items)))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        for shape in self.parts() {
            let Some(key) = access.next_key_seed(Fill(&Shape::Scalar(Kind::Text), self.1))? else {
                break;
            };
            let has_colon =
                !matches!(shape, Shape::Scalar(Kind::Null)) || !self.1.is_at_end_of_entry();
            entries.push(Entry {
                key: key.text().unwrap_or_default().into(),
                line: key.line,
                has_colon,
                value: access.next_value_seed(Fill(shape, self.1))?,
                rest: Vec::new(),
            });
        }
        Ok(self.node(entries.first().map(|entry| entry.line), Value::Map(entries)))
    }
}
