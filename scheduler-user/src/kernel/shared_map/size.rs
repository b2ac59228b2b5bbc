//! The sizes that an attachment's map comes in. The kernel gives a map all its memory at once.

use scheduler_common::layout::{Backend, Shared};
use scheduler_common::{CompactScheduler, SLOTS, Scheduler};
use std::mem::offset_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineSize {
    /// A qdisc whose thresholds are small.
    Compact,
    Full,
    /// The map holds only the start of a full engine. The rest is the relay's own memory, which the
    /// kernel provides page by page as the queue grows.
    Relay,
}

impl EngineSize {
    /// The smallest that has room for a K_M of `threshold`.
    pub fn for_threshold(backend: Backend, threshold: u16) -> Self {
        match backend {
            Backend::RELAY => Self::Relay,
            _ if usize::from(threshold) <= CompactScheduler::MAX_THRESHOLD => Self::Compact,
            _ => Self::Full,
        }
    }

    pub(super) fn with_shared_bytes(bytes: usize) -> Option<Self> {
        [Self::Compact, Self::Full, Self::Relay]
            .into_iter()
            .find(|size| size.shared_bytes() == bytes)
    }

    pub fn slots(self) -> usize {
        if self == Self::Compact { CompactScheduler::SLOTS } else { SLOTS }
    }

    /// The bytes of its [`Shared`] that are in the map.
    pub(super) fn shared_bytes(self) -> usize {
        match self {
            Self::Compact => size_of::<Shared<CompactScheduler>>(),
            Self::Full => size_of::<Shared>(),
            Self::Relay => (offset_of!(Shared, scheduler) + <Scheduler>::VISIBLE_BYTES)
                .next_multiple_of(rustix::param::page_size()),
        }
    }
}
