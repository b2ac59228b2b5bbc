//! Hands a map to a running relay, which has given up the right to open one by its id.
//!
//! The relay's socket is an abstract one, so nothing is left of it on disk. Any process may send to
//! such a socket, so a filter drops whatever lacks the password in the attachment's header.

use anyhow::Result;
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, recvmsg, sendmsg_addr,
};
use scheduler_common::layout::Header;
use socket2::{Domain, SockFilter, Socket, Type};
use std::hash::{BuildHasher, RandomState};
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

// Classic BPF's instructions.
const LOAD_WORD: u16 = 0x20;
const JUMP_IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;

pub struct Mailbox(Socket);

impl Mailbox {
    pub fn open(header: &Header) -> Result<Self> {
        let [name, password] = [0, 1].map(|word| RandomState::new().hash_one(word));
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        socket.attach_filter(&[
            SockFilter::new(LOAD_WORD, 0, 0, 0),
            SockFilter::new(JUMP_IF_EQUAL, 0, 3, (password >> 32) as u32),
            SockFilter::new(LOAD_WORD, 0, 0, 4),
            SockFilter::new(JUMP_IF_EQUAL, 0, 1, password as u32),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
            SockFilter::new(RETURN, 0, 0, 0),
        ])?;
        rustix::net::bind(&socket, &address(name)?)?;
        header.mailbox[0].set(name);
        header.mailbox[1].set(password);
        Ok(Self(socket))
    }

    /// The map that was posted last, if any has been.
    pub fn collect(&self) -> Option<OwnedFd> {
        let next = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0; 8])], &mut control, flags).ok()?;
            control.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut maps) => maps.next(),
                _ => None,
            })
        };
        std::iter::from_fn(next).last()
    }
}

/// It does nothing where no relay runs, since the next one opens the map as it starts.
pub fn post(header: &Header, map: BorrowedFd) -> Result<()> {
    let [name, password] = header.mailbox.each_ref().map(|word| word.get());
    if name == 0 {
        return Ok(());
    }
    let (socket, maps) = (Socket::new(Domain::UNIX, Type::DGRAM, None)?, [map]);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&maps));
    let text = password.to_be_bytes();
    let flags = SendFlags::DONTWAIT;
    match sendmsg_addr(&socket, &address(name)?, &[IoSlice::new(&text)], &mut control, flags) {
        Ok(_) | Err(Errno::CONNREFUSED) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn address(name: u64) -> Result<SocketAddrUnix> {
    Ok(SocketAddrUnix::new_abstract_name(format!("fsb-relay-{name:x}").as_bytes())?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;
    use std::os::fd::AsFd;

    #[test]
    fn it_takes_nothing_without_the_password() {
        let (header, file) = (Header::zeroed(), std::fs::File::open("/dev/null").unwrap());
        let mailbox = Mailbox::open(&header).unwrap();
        let password = header.mailbox[1].get();
        // A full socket would refuse the true sender.
        for bit in (0..64).cycle().take(1000) {
            header.mailbox[1].set(password ^ 1 << bit);
            post(&header, file.as_fd()).unwrap();
        }
        assert!(mailbox.collect().is_none());
        header.mailbox[1].set(password);
        post(&header, file.as_fd()).unwrap();
        assert!(mailbox.collect().is_some() && mailbox.collect().is_none());
    }
}
