//! Finds the host's end of a container's interface.

use crate::kernel::netlink::{Link, Netlink};
use anyhow::{Context, Result, anyhow};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use std::fs::File;
use std::os::fd::AsFd;

const PAIRED_KINDS: [&str; 2] = ["netkit", "veth"];

/// `namespace` is the path of the container's network namespace.
pub fn host_end(netlink: &mut Netlink, namespace: &str, interface: &str) -> Result<Link> {
    let file =
        File::open(namespace).with_context(|| format!("cannot open the namespace {namespace}"))?;
    let inner = link_in(&file, namespace, interface)?;
    // Indexes repeat from one namespace to the next. Asking for the link gives its peer's namespace an id.
    let (outer, id) = (netlink.link(inner.peer)?, netlink.namespace_id(file.as_fd())?);
    let is_other_end = |it: &Link| {
        (it.peer, it.peer_namespace) == (inner.index, id)
            && id.is_some()
            && PAIRED_KINDS.contains(&&*it.kind)
    };
    outer.filter(is_other_end).with_context(|| {
        format!(
            "the container's {interface} is not one end of a veth pair to the host; \
             chain fsb after a plugin that makes one, such as bridge or ptp"
        )
    })
}

fn link_in(file: &File, namespace: &str, interface: &str) -> Result<Link> {
    // Only this thread moves, so the rest of the process stays on the host.
    let look = || {
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
            .with_context(|| format!("cannot enter {namespace} as a network namespace"))?;
        Netlink::open()?
            .link_named(interface)?
            .with_context(|| format!("the container has no interface {interface}"))
    };
    std::thread::scope(|scope| scope.spawn(look).join())
        .map_err(|_| anyhow!("cannot look into {namespace}"))?
}
