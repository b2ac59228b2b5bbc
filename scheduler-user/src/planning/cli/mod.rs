//! The planning commands. Each turns its flags into a request, and the answer into a report.

pub mod analyze;
mod flags;
pub mod plan;
mod report;
pub mod simulate;

use flags::{
    DEFAULT_JUMP_AFTER, DEFAULT_JUMP_PROBABILITY, SlotFlags, SourceFlags, class_count,
    for_each_class, rising, whole,
};
use report::{Report, figure, time};
