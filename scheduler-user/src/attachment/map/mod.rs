//! What an attachment's map holds, whichever build of fsb made it.
//!
//! Each map carries a [`manifest`] that names its settings and counters and says where they are. The
//! [`reader`] goes by that alone, so the engine's structs may change freely. Only the [`editor`] uses
//! those structs, and only on a map that runs this build's code.

mod current;
mod editor;
mod findings;
mod handle;
mod manifest;
mod outline;
mod reader;
mod released;
mod table;
mod totals;

pub use editor::Editor;
pub use handle::Map;
pub use outline::{ClassOutline, Outline};
pub use reader::Reader;
pub use totals::{AttachmentCounters, Totals};

#[cfg(test)]
mod tests;
