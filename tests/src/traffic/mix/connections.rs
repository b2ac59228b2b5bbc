//! Both ends of a source's TCP connections.

use super::{Measured, Site};
use mio::Interest;
use socket2::{Socket, Type};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Result, Write};
use std::num::NonZero;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

/// The most that one call moves, and that a receiver lets gather before it wakes.
const CHUNK: usize = 256 << 10;

struct End {
    socket: Socket,
    sends: bool,
    bytes_left: usize,
}

pub(super) struct Connections<'a> {
    pub site: Site<'a>,
    congestion_control: &'static str,
    bytes_each: usize,
    listener: Socket,
    ends: BTreeMap<RawFd, End>,
    /// Senders lend its pages to the kernel.
    content: File,
    /// Receivers must name a buffer, though nothing is written to it.
    sink: Vec<u8>,
    /// The bytes read, from all connections.
    pub received: u64,
    /// How many connections have delivered all their bytes.
    pub completed: usize,
}

impl<'a> Connections<'a> {
    pub fn listen(site: Site<'a>, congestion_control: &'static str, bytes_each: usize) -> Self {
        let listener = site.server_socket(Type::STREAM);
        listener.set_tcp_congestion(congestion_control.as_bytes()).unwrap();
        listener.listen(1024).unwrap();
        site.watch(&listener, Interest::READABLE);
        let (mut content, sink) = (tempfile::tempfile().unwrap(), vec![0; CHUNK]);
        content.write_all(&sink).unwrap();
        Self {
            site,
            congestion_control,
            bytes_each,
            listener,
            ends: BTreeMap::new(),
            content,
            sink,
            received: 0,
            completed: 0,
        }
    }

    pub fn dial(&mut self) {
        let socket = self.site.host_socket(Type::STREAM);
        socket.set_tcp_congestion(self.congestion_control.as_bytes()).unwrap();
        socket.set_nonblocking(true).unwrap();
        if let Err(error) = socket.connect(&self.listener.local_addr().unwrap()) {
            assert_eq!(error.raw_os_error(), Some(libc::EINPROGRESS), "cannot connect: {error}");
        }
        self.add(socket, !self.site.mix.incoming);
    }

    fn add(&mut self, socket: Socket, sends: bool) {
        self.site.watch(&socket, if sends { Interest::WRITABLE } else { Interest::READABLE });
        let fd = socket.as_raw_fd();
        let end = End { socket, sends, bytes_left: self.bytes_each };
        end.wait_for_chunk();
        self.ends.insert(fd, end);
    }

    /// Accepts, sends or reads all that the socket allows.
    pub fn serve(&mut self, fd: RawFd) {
        if fd == self.listener.as_raw_fd() {
            while let Some((socket, _)) = unless_blocked(self.listener.accept()) {
                self.add(socket, self.site.mix.incoming);
            }
        }
        let Some(end) = self.ends.get_mut(&fd) else { return };
        while end.bytes_left > 0 {
            let most = end.bytes_left.min(CHUNK);
            let moved = if end.sends {
                end.socket.sendfile(&self.content, 0, NonZero::new(most))
            } else {
                let discard = nix::sys::socket::MsgFlags::MSG_TRUNC;
                nix::sys::socket::recv(fd, &mut self.sink[..most], discard).map_err(Into::into)
            };
            let Some(moved) = unless_blocked(moved) else { return end.wait_for_chunk() };
            assert!(moved > 0, "a connection ended early");
            end.bytes_left -= moved;
            self.received += if end.sends { 0 } else { moved as u64 };
        }
        self.completed += usize::from(!end.sends);
        self.ends.remove(&fd);
    }

    /// Brings `received` up to date.
    pub fn read_all(&mut self) {
        let receivers = self.ends.iter().filter(|(_, end)| !end.sends);
        receivers.map(|(&fd, _)| fd).collect::<Vec<_>>().into_iter().for_each(|fd| self.serve(fd));
    }

    pub fn senders(&self) -> impl Iterator<Item = &Socket> {
        self.ends.values().filter(|end| end.sends).map(|end| &end.socket)
    }

    /// Closes all, and throws away what is unsent.
    pub fn abort(&mut self) {
        for end in std::mem::take(&mut self.ends).values() {
            end.socket.set_linger(Some(Duration::ZERO)).unwrap();
        }
    }

    /// `bytes` of payload, taken to have come in full segments with timestamps.
    pub fn measured(&self, bytes: u64) -> Measured {
        let segment = (1500 - 32 - self.site.ip_header()) as u64;
        Measured { bytes, frame_bytes: bytes * 1514 / segment, ..Measured::default() }
    }
}

impl End {
    fn wait_for_chunk(&self) {
        if !self.sends {
            let bytes = self.bytes_left.min(CHUNK) as libc::c_int;
            super::tcp_options::set_low_water(&self.socket, bytes);
        }
    }
}

fn unless_blocked<T>(result: Result<T>) -> Option<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        result => Some(result.expect("a connection works")),
    }
}
