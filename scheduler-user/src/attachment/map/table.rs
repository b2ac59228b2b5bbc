//! Rows of named numbers in a map. Nothing that a table says can take a reader outside the map.

use anyhow::{Context, Result};
use scheduler_common::layout::Word;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Acquire;

pub const DAMAGED: &str = "its map is damaged; detach and attach again";
pub const WORD: usize = size_of::<Word>();

/// Bytes from the start of a map, or from its end if negative.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place(pub i64);

impl Place {
    pub fn of(offset: usize) -> Self {
        Self(offset as i64)
    }

    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0.saturating_add(bytes as i64))
    }

    /// The index of its word in a map of `words` words. The map may end before that.
    pub fn index(self, words: usize) -> Result<usize> {
        let from = if self.0 < 0 { (words * WORD) as i64 } else { 0 };
        let offset = usize::try_from(from + self.0).ok().filter(|it| it.is_multiple_of(WORD));
        Ok(offset.context(DAMAGED)? / WORD)
    }

    /// The map from here on.
    pub fn of_map(self, map: &[Word]) -> Result<&[Word]> {
        map.get(self.index(map.len())?..).filter(|rest| !rest.is_empty()).context(DAMAGED)
    }

    /// A copy of so many bytes from here, of which each word is whole.
    pub fn copy(self, map: &[Word], bytes: usize) -> Result<Vec<u8>> {
        let words = self.of_map(map)?.get(..bytes.div_ceil(WORD)).context(DAMAGED)?;
        let mut copy = Vec::with_capacity(size_of_val(words));
        words.iter().for_each(|word| copy.extend(word.atomic().load(Acquire).to_ne_bytes()));
        copy.truncate(bytes);
        Ok(copy)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub at: Place,
    #[serde(default = "one")]
    pub rows: u32,
    /// The bytes from one row to the next.
    #[serde(default)]
    pub stride: u32,
    pub columns: BTreeMap<String, Column>,
}

/// One unsigned number or a list of them, in the machine's byte order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Column {
    /// Bytes from the start of the row.
    pub at: u32,
    #[serde(skip_serializing_if = "is_word")]
    pub bytes: u8,
    #[serde(skip_serializing_if = "is_one")]
    pub count: u16,
    /// The bytes from one number of the list to the next, unless they are adjacent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stride: Option<u16>,
    /// The name of each number of the list.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<String>,
    /// What each value stands for, from zero.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

fn one() -> u32 {
    1
}

fn is_one(count: &u16) -> bool {
    *count == 1
}

fn is_word(bytes: &u8) -> bool {
    usize::from(*bytes) == WORD
}

impl Default for Column {
    fn default() -> Self {
        Self::words(0, WORD)
    }
}

impl Column {
    /// The words that fill so many `bytes`.
    pub fn words(at: usize, bytes: usize) -> Self {
        let (at, count) = (at as u32, (bytes / WORD) as u16);
        Self { at, bytes: WORD as u8, count, stride: None, labels: Vec::new(), values: Vec::new() }
    }

    /// Where in a row each of its numbers starts.
    pub fn offsets(&self) -> impl DoubleEndedIterator<Item = usize> + use<> {
        let (at, stride) = (self.at as usize, self.stride.unwrap_or(self.bytes.into()));
        (0..usize::from(self.count)).map(move |index| at + index * usize::from(stride))
    }
}

/// Describes an array of a struct of words. It does not compile unless it names every field.
macro_rules! table_of {
    ([$type:ident { $($field:ident),+ $(,)? }; $rows:expr] at $at:expr) => {{
        let $type { $($field),+ } = bytemuck::Zeroable::zeroed();
        let columns = [$((stringify!($field), std::mem::offset_of!($type, $field), size_of_val(&$field))),+];
        Table::of_words($at, $rows, size_of::<$type>(), columns)
    }};
}
pub(super) use table_of;

impl Table {
    /// Each of `columns` is a name, an offset and a size.
    pub fn of_words<'a>(
        at: Place,
        rows: usize,
        stride: usize,
        columns: impl IntoIterator<Item = (&'a str, usize, usize)>,
    ) -> Self {
        let column = |(name, at, bytes): (&str, _, _)| (name.into(), Column::words(at, bytes));
        let columns = columns.into_iter().map(column).collect();
        Self { at, rows: rows as u32, stride: stride as u32, columns }
    }

    pub fn with_labels(mut self, column: &str, labels: &[&str]) -> Self {
        self.column_mut(column).labels = labels.iter().map(|&it| it.into()).collect();
        self
    }

    pub fn with_values(mut self, column: &str, values: &[impl ToString]) -> Self {
        self.column_mut(column).values = values.iter().map(ToString::to_string).collect();
        self
    }

    fn column_mut(&mut self, name: &str) -> &mut Column {
        self.columns.get_mut(name).expect("this build's tables have the columns that it names")
    }

    pub fn place(&self, row: usize) -> Result<Place> {
        let offset = row.checked_mul(self.stride as usize).filter(|_| row < self.rows as usize);
        Ok(self.at.plus(offset.context(DAMAGED)?))
    }

    pub fn row(&self, map: &[Word], row: usize) -> Result<Row<'_>> {
        let end = |it: &Column| Some(it.offsets().next_back()? + usize::from(it.bytes));
        let bytes = self.columns.values().filter_map(end).max().unwrap_or(0);
        Ok(Row { table: self, bytes: self.place(row)?.copy(map, bytes)? })
    }
}

/// A copy of one row.
pub struct Row<'a> {
    table: &'a Table,
    bytes: Vec<u8>,
}

impl<'a> Row<'a> {
    fn items(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let column = self.table.columns.get(name).into_iter();
        column.flat_map(|it| it.offsets().map(|at| &self.bytes[at..][..it.bytes.into()]))
    }

    /// There are none if the table lacks the column.
    pub fn numbers(&self, name: &str) -> impl Iterator<Item = u64> {
        self.items(name).map_while(|item| match *item {
            [byte] => Some(byte.into()),
            [a, b] => Some(u16::from_ne_bytes([a, b]).into()),
            [a, b, c, d] => Some(u32::from_ne_bytes([a, b, c, d]).into()),
            _ => item.try_into().ok().map(u64::from_ne_bytes),
        })
    }

    /// Zero if the table lacks the column.
    pub fn number(&self, name: &str) -> u64 {
        self.numbers(name).next().unwrap_or(0)
    }

    /// What the column's value stands for.
    pub fn value(&self, name: &str) -> Option<&'a str> {
        let index = usize::try_from(self.number(name)).ok()?;
        self.table.columns.get(name)?.values.get(index).map(String::as_str)
    }

    /// The column as it lies in memory.
    pub fn bytes<const N: usize>(&self, name: &str) -> Option<[u8; N]> {
        self.items(name).flatten().copied().collect::<Vec<_>>().try_into().ok()
    }
}
