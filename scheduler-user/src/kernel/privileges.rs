//! Whether this process may manage attachments.

use anyhow::{Result, ensure};
use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_no_new_privs,
};

/// Finding a BPF map by its id takes CAP_SYS_ADMIN, so even reading counters does.
pub fn check() -> Result<()> {
    let needed = CapabilitySet::NET_ADMIN | CapabilitySet::SYS_ADMIN;
    // In a user namespace the capabilities are there, but do not count for BPF.
    let refused = aya::maps::loaded_maps().next().and_then(Result::err);
    ensure!(
        capabilities(None)?.effective.contains(needed)
            && !refused.is_some_and(|error| super::failed_with(&error.into(), &[libc::EPERM])),
        "no permission: this needs CAP_NET_ADMIN and CAP_SYS_ADMIN on the host; run it as root, or with sudo"
    );
    Ok(())
}

/// Gives up every capability but CAP_NET_ADMIN, for good, in this thread and those that it starts.
pub fn keep_only_net_admin() -> Result<()> {
    let kept = capabilities(None)?.permitted & CapabilitySet::NET_ADMIN;
    // Without this, running any program would give root its capabilities back.
    set_no_new_privs(true)?;
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    Ok(set_capabilities(None, sets)?)
}

/// Each attachment takes several descriptors, so the usual soft limit would stop us at a few hundred.
pub fn allow_many_descriptors() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).ok();
}
