//! Attachments of layout 1, which release 0.1.0 makes.
//!
//! This is frozen: it takes no offset, size or number from the engine, so that no change there can
//! move it. It only reads. What it returns is in today's types, filled in field by field.

mod memory;
mod parts;

pub(super) use memory::Memory;

use super::Attachment;

const VERSION: u32 = 1;
const MAP_BYTES: usize = 3_179_816;

impl Attachment {
    pub(super) fn has_layout_1(&self) -> bool {
        (self.header().identity.version, self.map.size()) == (VERSION, MAP_BYTES)
    }
}
