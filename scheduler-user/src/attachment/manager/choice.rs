//! The back end that a new attachment gets, and why.

use crate::config::{BackendChoice, Policy};
use crate::kernel::KernelTypes;
use anyhow::{Result, bail};
use scheduler_common::layout::Backend;

pub(super) struct Choice {
    /// The kernel's types, if it is to be the qdisc.
    pub types: Option<KernelTypes>,
    pub reason: String,
    /// Whether a root qdisc that someone configured may stay, as it did under the relay before.
    pub keeps_root: bool,
}

impl Choice {
    pub fn qdisc(types: KernelTypes, reason: &str) -> Self {
        Self { types: Some(types), ..Self::relay(reason) }
    }

    pub fn relay(reason: &str) -> Self {
        Self { types: None, reason: reason.into(), keeps_root: false }
    }

    pub fn for_policy(policy: &Policy) -> Result<Self> {
        let asked = policy.backend.unwrap_or(BackendChoice::Auto);
        if asked == BackendChoice::Relay {
            return Ok(Self::relay("as asked"));
        }
        Ok(match (KernelTypes::with_bpf_qdiscs(), asked) {
            (Ok(types), BackendChoice::Auto) => Self::qdisc(types, "this kernel has BPF qdiscs"),
            (Ok(types), _) => Self::qdisc(types, "as asked"),
            (Err(error), BackendChoice::Auto) => Self::relay(&error.to_string()),
            (Err(error), _) => {
                bail!("{error}; use the back end `relay` or `auto`, or boot such a kernel")
            }
        })
    }

    pub fn backend(&self) -> Backend {
        if self.types.is_some() { Backend::QDISC } else { Backend::RELAY }
    }
}
