//! The relay's tc programs, which aya can load as they are.
//!
//! aya parses all of the kernel's BTF for every load, which takes some 35 MB that the allocator
//! then keeps. So a short-lived process does the loading, and the daemon stays small.

use super::{Program, RELAY};
use crate::kernel::{bpf, shared_map::SharedMap};
use anyhow::{Context, Result, bail};
use aya::{Ebpf, maps::Map, programs::SchedClassifier};
use scheduler_common::layout::linkage::SHARED_SECTION;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

pub struct RelayHooks {
    /// For the interface.
    pub divert: Program,
    /// For the tap device.
    pub deliver: Program,
}

impl RelayHooks {
    pub fn load(shared: &SharedMap) -> Result<Self> {
        let mut loader = Command::new("/proc/self/exe")
            .arg0("fsb")
            .args(["relay-hooks", &shared.id().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot start the loader")?;
        let line = loader.stdout.take().and_then(|ids| BufReader::new(ids).lines().next()?.ok());
        let ids = line.and_then(|line| {
            let (divert, deliver) = line.split_once(' ')?;
            divert.parse().ok().zip(deliver.parse().ok())
        });
        let hooks = ids.map(|(divert, deliver)| {
            Ok(Self { divert: Program::with_id(divert)?, deliver: Program::with_id(deliver)? })
        });
        let ended = loader.wait_with_output()?;
        hooks.unwrap_or_else(|| match String::from_utf8_lossy(&ended.stderr).trim_end() {
            "" => bail!("the loader ended ({})", ended.status),
            message => bail!("{}", message.trim_start_matches("error: ")),
        })
    }

    /// The loader's side: prints the programs' ids, and holds them until its input ends.
    pub fn lend(attachment: u32) -> Result<()> {
        let hooks = Self::load_here(&SharedMap::open(attachment)?)?;
        writeln!(std::io::stdout(), "{} {}", hooks.divert.id, hooks.deliver.id)?;
        Ok(std::io::stdin().read(&mut [0]).map(drop)?)
    }

    fn load_here(shared: &SharedMap) -> Result<Self> {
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
