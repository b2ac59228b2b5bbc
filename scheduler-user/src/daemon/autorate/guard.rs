//! A process that puts the stated rates back if the daemon is killed.
//!
//! Scheduling outlives the daemon, and so would the rate of its last moment, which may be the least
//! or the most. The guard sleeps on a pipe that the kernel closes however the daemon ends.

use crate::attachment::{Attachment, Steering};
use anyhow::Result;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

pub(super) struct Guard {
    identifier: u16,
    process: Option<Child>,
}

impl Guard {
    pub fn new(identifier: u16) -> Self {
        Self { identifier, process: None }
    }

    /// Starts it, unless it runs.
    pub fn keep_posted(&mut self) {
        if self.process.as_mut().is_some_and(|it| matches!(it.try_wait(), Ok(None))) {
            return;
        }
        // This path is our own binary even after an upgrade has replaced the file.
        let started = Command::new("/proc/self/exe")
            .arg0("fsb")
            .args(["autorate-guard", &self.identifier.to_string()])
            .env_clear()
            .current_dir("/")
            // A signal to the daemon's whole group must spare it.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn();
        let warn = |error: &_| {
            log::warn!(
                "cannot start autorate's guard, so a kill would leave the rates as they are: {error}"
            );
        };
        self.process = started.inspect_err(warn).ok();
    }

    pub fn dismiss(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().ok();
        }
    }
}

/// The guard's own life. `identifier` is that of its daemon's probes.
pub fn run(identifier: u16) -> Result<()> {
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    let all = Attachment::all()?;
    let release = |it: &Attachment| Steering::open(it.id())?.release(identifier);
    let outcomes: Vec<_> = all.iter().filter(|it| it.is_this_build()).map(release).collect();
    outcomes.into_iter().collect()
}
