//! Whose an interface's root qdisc is.

use crate::kernel::netlink::{Link, Netlink, Qdisc};
use anyhow::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RootQdisc {
    /// The kernel's own choice.
    Default,
    Ours,
    /// Someone else configured it. The text reads like "a tbf qdisc".
    Foreign(String),
}

impl RootQdisc {
    pub fn of(netlink: &mut Netlink, link: &Link) -> Result<Self> {
        let qdiscs = netlink.qdiscs(link.index)?;
        let (roots, mut leaves): (Vec<_>, Vec<_>) =
            qdiscs.into_iter().filter(Qdisc::is_configured).partition(Qdisc::is_root);
        leaves.sort_by(|a, b| a.kind.cmp(&b.kind));
        leaves.dedup_by(|a, b| a.kind == b.kind);
        let leaves: Vec<_> = leaves.iter().map(|leaf| format!("a {} qdisc", leaf.kind)).collect();
        Ok(match roots.first() {
            Some(root) if root.kind.starts_with("fsb_") => Self::Ours,
            // These roots only stand for the device's queues, so it is the leaves that matter.
            Some(root) if leaves.is_empty() || !["mq", "mqprio"].contains(&&*root.kind) => {
                Self::Foreign(format!("a {} qdisc", root.kind))
            }
            None if leaves.is_empty() => Self::Default,
            _ => Self::Foreign(format!("{} under {}", leaves.join(" and "), link.qdisc)),
        })
    }

    pub fn foreign(self) -> Option<String> {
        if let Self::Foreign(what) = self { Some(what) } else { None }
    }
}
