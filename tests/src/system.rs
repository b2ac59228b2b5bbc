//! A throw-away system on a host's network, to install the package in.

use crate::{Host, Outcome};
use nix::unistd::Pid;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use tempfile::TempDir;

/// It has this machine's files without the checkout, and the package at /fsb.deb. Nothing that
/// happens in it reaches the machine, and all its processes end with it.
pub struct System {
    keeper: Child,
    init: Pid,
    _scratch: TempDir,
}

impl System {
    /// `init` becomes its first process. The host must have no other.
    pub fn boot(host: &Host, init: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        let mut unshare = host.command("unshare");
        unshare.args([
            "--mount",
            "--propagation=private",
            "--uts",
            "--ipc",
            "--pid",
            "--kill-child",
        ]);
        unshare.args(["sh", "-c", include_str!("system.sh"), "sh"]).arg(scratch.path()).args(init);
        let mut keeper = unshare.stdout(Stdio::piped()).spawn().unwrap();
        let ready = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        assert!(ready.is_some(), "the system did not start");
        let is_first = |pid: &Pid| {
            let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
        };
        let init = host.processes().into_iter().find(is_first).unwrap();
        Self { keeper, init, _scratch: scratch }
    }

    pub fn shell(&self, script: &str) -> Outcome {
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--all", "--root", "--wd", "--target", &self.init.to_string()]);
        nsenter.args(["env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-ec", script]);
        Outcome::of(nsenter.stdin(Stdio::null()))
    }
}

impl Drop for System {
    fn drop(&mut self) {
        self.keeper.kill().ok();
        self.keeper.wait().ok();
    }
}
