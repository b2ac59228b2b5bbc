//! Notice that a link, qdisc or filter has changed.

use anyhow::{Context, Result};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

/// Becomes readable on a change. Its reader then looks at how things stand, and not at the events,
/// so it does not matter if the kernel had to drop some.
pub struct Events(Socket);

impl Events {
    pub fn subscribe() -> Result<Self> {
        let subscribe = || -> io::Result<Socket> {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind_auto()?;
            socket.add_membership(libc::RTNLGRP_LINK)?;
            socket.add_membership(libc::RTNLGRP_TC)?;
            socket.set_non_blocking(true)?;
            Ok(socket)
        };
        subscribe().map(Self).context("cannot follow netlink events")
    }

    /// Reads away all that is waiting.
    pub fn drain(&self) -> io::Result<()> {
        loop {
            match self.0.recv(&mut &mut [0; 64][..], 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error)
                    if !matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EINTR)) =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
