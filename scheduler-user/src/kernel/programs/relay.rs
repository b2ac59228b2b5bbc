//! The relay's tc programs, which aya can load as they are.

use super::{Program, RELAY};
use crate::kernel::{bpf, shared_map::SharedMap};
use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map, programs::SchedClassifier};
use scheduler_common::layout::linkage::SHARED_SECTION;
use std::os::fd::AsFd;

pub struct RelayHooks {
    /// For the interface.
    pub divert: Program,
    /// For the tap device.
    pub deliver: Program,
}

impl RelayHooks {
    pub fn load(shared: &SharedMap) -> Result<Self> {
        let mut object = Ebpf::load(RELAY)?;
        let Some(Map::Array(stand_in)) = object.map(SHARED_SECTION) else {
            bail!("the relay's object has no {SHARED_SECTION}");
        };
        // aya can share a map only through a pin, and `ip netns exec` hides those.
        bpf::substitute_map(stand_in.fd().as_fd(), shared.as_fd())?;
        let mut load = |name| -> Result<Program> {
            let program = object
                .program_mut(name)
                .with_context(|| format!("the relay's object has no {name}"))?;
            let program: &mut SchedClassifier = program.try_into()?;
            program.load()?;
            Ok(Program::new(program.fd()?.as_fd().try_clone_to_owned()?)?)
        };
        Ok(Self { divert: load("fsb_divert")?, deliver: load("fsb_deliver")? })
    }
}
