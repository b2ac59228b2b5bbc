//! Follows the relay's devices on a thread of its own, since a netlink request waits for whoever is
//! changing any device of the machine.

use crate::kernel::hook::Hook;
use crate::kernel::netlink::{Events, Netlink};
use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use std::io::{PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

pub enum News {
    InterfaceDown,
    /// The interface is gone, or packets can no longer get to the relay and back.
    Disconnected,
}

/// Becomes readable when there is news.
pub struct Watch(PipeReader);

impl Watch {
    pub fn start(interface: u32, tap: u32) -> Result<Self> {
        let (events, mut netlink) = (Events::subscribe()?, Netlink::open()?);
        let (reader, mut writer) = std::io::pipe()?;
        let mut follow = move || -> Result<()> {
            loop {
                let mut source = [PollFd::new(&events, PollFlags::IN)];
                rustix::io::retry_on_intr(|| poll(&mut source, None))?;
                events.drain()?;
                let way_back = Hook { device: tap, ingress: true };
                if !netlink.link(tap)?.is_some_and(|tap| tap.up)
                    || way_back.is_empty(&mut netlink)?
                {
                    return Ok(());
                }
                match netlink.link(interface)? {
                    None => return Ok(()),
                    Some(link) if !link.up => writer.write_all(&[0])?,
                    Some(_) => {}
                }
            }
        };
        // However the thread ends, the pipe closes with it.
        std::thread::Builder::new().stack_size(256 * 1024).spawn(move || drop(follow()))?;
        Ok(Self(reader))
    }

    pub fn news(&mut self) -> News {
        match self.0.read(&mut [0; 64]) {
            Ok(1..) => News::InterfaceDown,
            _ => News::Disconnected,
        }
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
