//! YAML as people write it, with errors that give a line and a cause.
//!
//! The YAML library gives the syntax. `tree` turns that into nodes that know their lines, `reader`
//! fills typed settings from the nodes, and `writer` goes the other way.

mod reader;
mod syntax;
mod tree;
mod writer;

pub use reader::{Doubt, read};
pub use tree::Node;
pub use writer::write;

/// The steps to a setting: `interfaces`, an interface, a direction and its key.
const SETTINGS_DEPTH: usize = 4;
