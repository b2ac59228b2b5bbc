//! Starts and stops the process that runs an attachment's relay.

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Closing its tap waits for whoever is changing any device of the machine.
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 60, tv_nsec: 0 };

/// A relay that is ready. It ends by itself if this is dropped without [`Self::confirm`], so a
/// command that is killed half way leaves no process behind.
pub struct Starting(UnixStream);

impl Starting {
    pub fn spawn(attachment: u32, tap: OwnedFd) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        // This path is our own binary even after an upgrade has replaced the file.
        let mut child = Command::new("/proc/self/exe")
            .arg0("fsb")
            .args(arguments(attachment))
            .env_clear()
            .current_dir("/")
            .stdin(tap)
            .stdout(OwnedFd::from(theirs))
            .stderr(Stdio::null())
            .spawn()
            .context("cannot start the relay")?;
        // It outlives a command, but a daemon outlives it and must reap it.
        std::thread::Builder::new().stack_size(64 * 1024).spawn(move || child.wait())?;
        let mut line = String::new();
        BufReader::new(&ours).read_line(&mut line)?;
        if line.trim_end() != crate::relay::READY {
            bail!(
                "the relay did not start: {}",
                if line.is_empty() { "it was killed" } else { line.trim_end() }
            );
        }
        Ok(Self(ours))
    }

    pub fn confirm(mut self) -> Result<()> {
        self.0.write_all(b"\n").context("the relay ended as it started")
    }
}

fn arguments(attachment: u32) -> [String; 2] {
    ["relay".into(), attachment.to_string()]
}

/// Ends the relay and waits for it, unless `process` is no longer that relay.
pub fn stop(attachment: u32, process: u32) -> Result<()> {
    let Some(Ok(handle)) =
        Pid::from_raw(process.cast_signed()).map(|pid| pidfd_open(pid, PidfdFlags::empty()))
    else {
        return Ok(());
    };
    let expected = format!("fsb\0{}\0", arguments(attachment).join("\0"));
    let is_relay = std::fs::read(format!("/proc/{process}/cmdline"))
        .is_ok_and(|line| line == expected.as_bytes());
    // It holds nothing that needs saving, and may be hung.
    if is_relay && pidfd_send_signal(&handle, Signal::KILL).is_ok() {
        let exited = rustix::io::retry_on_intr(|| {
            poll(&mut [PollFd::new(&handle, PollFlags::IN)], Some(&EXIT_TIMEOUT))
        })?;
        if exited == 0 {
            bail!("the relay, process {process}, does not end; try again");
        }
    }
    Ok(())
}
