//! The format in which a map describes itself, as JSON.
//!
//! Released binaries read it, so a key or a column's name never changes its meaning. A build may add
//! either, since readers pass over those that they do not know.

use super::table::{Place, Table};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// A row for each bank, with the classes and bounds that the engine runs.
    pub settings: Table,
    /// Each bank's settings as the user gave them, if they fit here.
    pub records: Texts,
    pub extension: Option<Extension>,
    /// The least delay, in nanoseconds, of each bucket of the `delays` counter.
    pub delay_buckets: Vec<u64>,
    pub counters: Counters,
    pub inheritance: Option<Inheritance>,
    /// One row, with what the hooks know of the way of incoming traffic.
    pub passage: Option<Table>,
    pub findings: Option<Findings>,
}

/// Room for one text for each bank.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Texts {
    pub at: Place,
    pub stride: u32,
    pub bytes: u32,
}

impl Texts {
    pub fn place(self, bank: usize) -> Place {
        self.at.plus(bank * self.stride as usize)
    }
}

/// The second map, which has the longer records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extension {
    /// The word with its id.
    pub id: Place,
    /// The word with the id of the map that keeps it in being.
    pub holder: Place,
    pub records: Texts,
}

/// Each counter is a word. One that is in several tables is their sum, or the largest of them if its
/// name starts with `max_`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Each has one row.
    pub attachment: Vec<Table>,
    /// Each has a row for each account.
    pub classes: Vec<Table>,
}

/// What it has from the attachment that it replaced.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inheritance {
    /// The word with that one's id, which is zero once `counters` are its last.
    pub predecessor: Place,
    pub counters: Counters,
}

/// What autorate's probes have found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    /// It has one row.
    pub link: Table,
    pub reflectors: Table,
}
