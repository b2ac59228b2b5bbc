//! What `plan`, `analyze` and `simulate` share.

mod flags;
mod overflow;
mod report;

pub use flags::{
    DEFAULT_JUMP_AFTER, DEFAULT_JUMP_PROBABILITY, SlotFlags, SourceFlags, Usage, class_count,
    for_each_class, rising, usage, whole,
};
pub use overflow::diffusion_warnings;
pub use report::{Report, figure, time};
