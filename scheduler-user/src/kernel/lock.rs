//! Lets one process at a time change a network namespace's attachments.

#![allow(unsafe_code)]

use anyhow::{Context, Result};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

/// Unlike /sys/fs/bpf, /run looks the same under `ip netns exec`.
pub const DIRECTORY: &str = "/run/fsb";

/// The kernel releases it when its holder ends, however that happens.
pub struct Lock(#[expect(dead_code, reason = "held for its lock")] File);

impl Lock {
    /// Waits for the lock. Each namespace has one byte of a single file, so no files pile up.
    pub fn take(namespace: u64) -> Result<Self> {
        Self::on_byte("lock", namespace, libc::F_OFD_SETLKW)
    }

    /// As [`Self::take`], but `None` if another has it.
    pub fn take_if_free(namespace: u64) -> Result<Option<Self>> {
        Self::if_free("lock", namespace)
    }

    /// The lock that a namespace's daemon holds all its life, or `None` if another has it.
    pub fn for_daemon(namespace: u64) -> Result<Option<Self>> {
        Self::if_free("daemon", namespace)
    }

    fn if_free(file: &str, namespace: u64) -> Result<Option<Self>> {
        match Self::on_byte(file, namespace, libc::F_OFD_SETLK) {
            Err(error) if super::failed_with(&error, &[libc::EAGAIN]) => Ok(None),
            lock => lock.map(Some),
        }
    }

    fn on_byte(file: &str, namespace: u64, command: libc::c_int) -> Result<Self> {
        let path = format!("{DIRECTORY}/{file}");
        let lock = || -> io::Result<File> {
            DirBuilder::new().recursive(true).mode(0o755).create(DIRECTORY)?;
            let file =
                File::options().write(true).create(true).truncate(false).mode(0o600).open(&path)?;
            // SAFETY: plain integers, of which this kind of lock needs the process id zero.
            let mut range: libc::flock = unsafe { std::mem::zeroed() };
            (range.l_type, range.l_start, range.l_len) =
                (libc::F_WRLCK as _, (namespace % (1 << 62)) as _, 1);
            // SAFETY: the file is open, and `range` is what the command reads.
            while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw const range) } == -1 {
                let error = io::Error::last_os_error();
                if error.kind() != io::ErrorKind::Interrupted {
                    return Err(error);
                }
            }
            Ok(file)
        };
        lock().map(Self).with_context(|| format!("cannot lock {path}; make {DIRECTORY} writable"))
    }
}
