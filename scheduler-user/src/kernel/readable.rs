//! Waits on Tokio until a descriptor has something to read.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use tokio::io::{Interest, unix::AsyncFd};

/// A netlink socket that has lost events says so with an error, which is news as well.
const NEWS: Interest = Interest::READABLE.add(Interest::ERROR);

pub struct Readable(AsyncFd<OwnedFd>);

impl Readable {
    pub fn watch(source: impl AsFd) -> io::Result<Self> {
        let copy = source.as_fd().try_clone_to_owned()?;
        // SAFETY: the descriptor is owned and never handed out, so it stays open and the same.
        Ok(Self(unsafe { AsyncFd::register_with_interest(copy, NEWS) }?))
    }

    /// Wakes once for what has come, so the caller must then read all of it.
    pub async fn wait(&self) -> io::Result<()> {
        self.0.ready(NEWS).await.map(|mut ready| ready.clear_ready())
    }
}
