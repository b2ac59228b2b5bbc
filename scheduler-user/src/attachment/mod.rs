//! Attachments: the scheduler on one direction of one interface.
//!
//! The kernel holds the truth. Every command finds attachments by listing its BPF maps, so there
//! is no state on disk and no process to ask.

mod autorate;
mod helpers;
mod hindrances;
mod inheritance;
mod install;
mod manager;
mod map;
pub mod matching;
mod pod;
pub mod preview;
mod reading;
mod record;
mod relay_process;
mod root_qdisc;
mod settings;
mod state;
mod status;
mod suitability;
mod takeover;
mod usage;

pub use autorate::{AutorateStatus, Steering};
pub use hindrances::Site;
pub use manager::{Applied, Manager, Request};
pub use map::AttachmentCounters;
pub use pod::Pod;
pub use record::Record;
pub use root_qdisc::RootQdisc;
pub use settings::Settings;
pub use state::State;
pub use status::{ClassStatus, Status};
pub use suitability::{check_link, find_link, link_facts};
pub use takeover::Redirect;
pub use usage::{Census, Usage};

use crate::kernel::device;
use crate::kernel::hook::Hook;
use crate::kernel::shared_map::SharedMap;
use anyhow::Result;
use map::Map;
use scheduler_common::layout::{Backend, Direction, Header};
use std::time::{Duration, Instant};

/// The kernel frees programs and maps only once no processor can still be using them.
const UNLOAD_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Attachment {
    map: Map,
}

impl Attachment {
    /// The attachments of this network namespace, oldest first, working or not.
    pub fn all() -> Result<Vec<Self>> {
        let namespace = device::namespace_cookie()?;
        let all = SharedMap::all()?.into_iter().map(|map| Self { map: map.into() });
        Ok(all
            .filter(|it| {
                it.header().identity.namespace == namespace && it.header().listed.get() != 0
            })
            .collect())
    }

    /// Waits a little for the kernel to free the removed attachments with these `ids`.
    pub fn await_unloading(ids: &[u32]) {
        let deadline = Instant::now() + UNLOAD_TIMEOUT;
        while ids.iter().any(|&id| SharedMap::exists(id)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// A handle of its own, which keeps the settings readable after the interface has gone.
    pub fn reopen(&self) -> Result<Self> {
        Self::open(self.id())
    }

    fn open(id: u32) -> Result<Self> {
        Map::open(id).map(|map| Self { map })
    }

    /// The id of a program that has the qdisc's log. A relay has none.
    pub fn log_program(&self) -> Option<u32> {
        Some(self.header().log_program.id()).filter(|&id| id != 0)
    }

    /// Unique on this machine. It is part of the qdisc's kind and the helper devices' names.
    pub fn id(&self) -> u32 {
        self.map.shared.id()
    }

    /// The interface's index.
    pub fn device(&self) -> u32 {
        self.header().identity.device
    }

    pub fn direction(&self) -> Direction {
        self.header().identity.direction
    }

    pub fn backend(&self) -> Backend {
        self.header().identity.backend
    }

    /// Whether it runs this binary's code. Only then may this binary change it in place.
    pub fn is_this_build(&self) -> bool {
        self.map.is_this_build()
    }

    fn is_on(&self, device: u32, direction: Direction) -> bool {
        (self.device(), self.direction()) == (device, direction)
    }

    /// Of another build's attachment, only the fixed part may be used.
    fn header(&self) -> &Header {
        self.map.shared.header()
    }

    fn qdisc_kind(&self) -> String {
        format!("fsb_{}", self.id())
    }

    fn hook(&self) -> Hook {
        Hook { device: self.device(), ingress: self.header().identity.is_ingress() }
    }

    /// Whether its qdisc is the interface's own root qdisc.
    fn is_root_qdisc(&self) -> bool {
        self.backend() == Backend::QDISC && self.direction() == Direction::EGRESS
    }
}
