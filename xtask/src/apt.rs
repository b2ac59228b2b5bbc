//! Installs Debian packages that are missing.

use crate::shell::{Run, as_root, step, tool};
use anyhow::{Context, Result, ensure};
use std::process::{Command, Output};
use std::time::Duration;

/// How apt's complaint starts when another process holds one of its locks.
const LOCKED: &str = "E: Could not get lock ";

pub fn ensure(packages: &[&str]) -> Result<()> {
    let missing: Vec<_> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    step(&format!("Installing {}", missing.join(", ")));
    let advice =
        || format!("cannot install {}; this needs Debian, and root or sudo", missing.join(", "));
    update().with_context(advice)?;
    let install = in_turn(apt_get("install").arg("--no-install-recommends").args(&missing));
    let install = install.with_context(advice)?;
    eprint!("{}", String::from_utf8_lossy(&install.stderr));
    ensure!(install.status.success(), advice());
    Ok(())
}

/// Whether this machine has `package` or can get it.
pub fn offers(package: &str) -> bool {
    let listed = || tool("apt-cache").args(["show", package]).succeeds();
    listed() || update().is_ok() && listed()
}

/// One unreachable source of someone else's is no reason to stop, so only a failure to run counts.
pub fn update() -> Result<()> {
    in_turn(&mut apt_get("update")).map(drop)
}

/// It speaks English, so that [`in_turn`] knows its complaint.
fn apt_get(action: &str) -> Command {
    let mut apt = as_root("env");
    apt.args(["LC_ALL=C", "DEBIAN_FRONTEND=noninteractive", "apt-get", action, "-qq"]);
    apt
}

/// Runs `apt` again for as long as another one keeps it out. Its own `DPkg::Lock::Timeout` waits for
/// dpkg's locks only, and not for those of the lists and the downloads.
fn in_turn(apt: &mut Command) -> Result<Output> {
    let mut announced = String::new();
    loop {
        let output = apt.output().context("cannot run apt-get")?;
        let complaints = String::from_utf8_lossy(&output.stderr);
        let Some(lock) = complaints.lines().find_map(|line| line.strip_prefix(LOCKED)) else {
            return Ok(output);
        };
        if lock != announced {
            step(&format!("Waiting for {lock}"));
            announced = lock.into();
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn is_installed(package: &str) -> bool {
    let status =
        tool("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]).output();
    status.is_ok_and(|status| status.stdout == b"installed")
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn apt_waits_for_another_that_holds_the_lock() {
        let folder = tempfile::tempdir().unwrap();
        let (root, settings) = (folder.path(), folder.path().join("apt.conf"));
        for part in ["etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt"] {
            fs::create_dir_all(root.join(part)).unwrap();
        }
        fs::write(&settings, format!("Dir {root:?}; Dir::State::status \"/dev/null\";")).unwrap();
        let update = || {
            let mut apt = tool("apt-get");
            apt.env("LC_ALL", "C").env("APT_CONFIG", &settings).args(["update", "-qq"]);
            apt
        };
        let (held, release) = (root.join("held"), root.join("release"));
        let hold = format!("touch {held:?}; while [ ! -e {release:?} ]; do sleep 0.1; done");
        let mut other =
            update().arg(format!("-oAPT::Update::Pre-Invoke::={hold}")).spawn().unwrap();
        while !held.exists() {
            assert!(other.try_wait().unwrap().is_none(), "the other apt ended early");
            std::thread::sleep(Duration::from_millis(20));
        }

        let at_once = update().succeeds();
        let waited = std::thread::scope(|scope| {
            let waiting = scope.spawn(|| in_turn(&mut update()).unwrap());
            std::thread::sleep(Duration::from_millis(500));
            fs::write(&release, "").unwrap();
            waiting.join().unwrap()
        });
        assert!(other.wait().unwrap().success() && !at_once);
        assert!(waited.status.success(), "{waited:?}");
    }
}
