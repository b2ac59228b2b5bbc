//! Sends and captures whole frames on a device.

use crate::Host;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessageOwned, MsgFlags, MultiHeaders, SockFlag, SockProtocol,
    SockType, sockopt,
};
use socket2::Socket;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant, SystemTime};

/// Enough that a socket never holds a sender back or loses a capture.
const BUFFER_BYTES: usize = 256 << 20;

pub struct Wire(pub Socket);

impl Wire {
    /// Captures nothing.
    pub fn sender(host: &Host, device: &str) -> Self {
        Self::open(host, device, None)
    }

    /// Captures both directions.
    pub fn capture(host: &Host, device: &str) -> Self {
        Self::open(host, device, Some(SockProtocol::EthAll))
    }

    fn open(host: &Host, device: &str, protocol: Option<SockProtocol>) -> Self {
        host.enter(|| {
            let socket = socket::socket(
                AddressFamily::Packet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC,
                protocol,
            )
            .unwrap();
            let mut addresses =
                nix::ifaddrs::getifaddrs().unwrap().filter(|entry| entry.interface_name == device);
            let address = addresses
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .expect("such a device");
            socket::bind(socket.as_raw_fd(), &address).unwrap();
            prepare(&socket);
            Self(socket.into())
        })
    }

    pub fn send(&self, frame: &[u8]) {
        self.offer(frame).unwrap();
    }

    /// Fails if the device is down or gone, but not if a qdisc drops the frame.
    pub fn offer(&self, frame: &[u8]) -> std::io::Result<()> {
        match self.0.send(frame) {
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => Err(error),
            _ => Ok(()),
        }
    }

    /// Sends copies of a frame for a while, many to each system call.
    pub fn flood(&self, frame: &[u8], length: Duration) {
        const BATCH: usize = 256;
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        let (frames, start) = ([[IoSlice::new(frame)]; BATCH], Instant::now());
        while start.elapsed() < length {
            let (socket, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
            match socket::sendmmsg(socket, &mut headers, &frames, [None; BATCH], [], flags) {
                Ok(_) | Err(Errno::ENOBUFS) => {}
                Err(error) => panic!("cannot send: {error}"),
            }
        }
    }

    /// The next frame, unless none comes within `patience`.
    pub fn receive(&self, patience: Duration) -> Option<Vec<u8>> {
        self.receive_timed(patience).map(|(frame, _)| frame)
    }

    /// With the time at which the kernel saw it.
    pub fn receive_timed(&self, patience: Duration) -> Option<(Vec<u8>, Duration)> {
        self.0.set_read_timeout(Some(patience)).unwrap();
        let mut frame = [0; 2048];
        receive_stamped(&self.0, &mut frame).map(|(length, time)| (frame[..length].into(), time))
    }

    /// The frames that are waiting. It never sleeps.
    pub fn waiting(&self) -> Vec<Vec<u8>> {
        let mut frame = [0; 2048];
        let next = || {
            let length =
                socket::recv(self.0.as_raw_fd(), &mut frame, MsgFlags::MSG_DONTWAIT).ok()?;
            Some(frame[..length].to_vec())
        };
        std::iter::from_fn(next).collect()
    }

    /// The length of the longest frame that is waiting. It reads them all.
    pub fn longest(&self) -> usize {
        let flags = MsgFlags::MSG_TRUNC | MsgFlags::MSG_DONTWAIT;
        let next = || socket::recv(self.0.as_raw_fd(), &mut [0], flags).ok();
        std::iter::from_fn(next).max().unwrap_or(0)
    }

    /// All frames until none has come for `patience`.
    pub fn receive_all(&self, patience: Duration) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.receive(patience)).collect()
    }
}

/// Gives a socket ample buffers, and timestamps on what it receives.
pub fn prepare(socket: &impl AsFd) {
    socket::setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES).unwrap();
    socket::setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES).unwrap();
    socket::setsockopt(socket, sockopt::ReceiveTimestampns, &true).unwrap();
}

/// A packet's length and the [`wall_clock`] time of its arrival.
pub(crate) fn receive_stamped(
    socket: &impl AsRawFd,
    buffer: &mut [u8],
) -> Option<(usize, Duration)> {
    let mut control = nix::cmsg_space!(libc::timespec);
    let mut buffers = [IoSliceMut::new(buffer)];
    let message = socket::recvmsg::<()>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::empty(),
    )
    .ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs().ok()?.next() else {
        return None;
    };
    Some((message.bytes, time.into()))
}

/// The clock that the kernel stamps packets with.
pub fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}
