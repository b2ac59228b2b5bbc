//! The socket options that neither socket2 nor nix offers.

#![allow(unsafe_code)]

use socket2::Socket;
use std::io::Error;
use std::os::fd::AsRawFd;

/// The socket counts as readable only once it holds `bytes`.
pub fn set_low_water(socket: &Socket, bytes: libc::c_int) {
    let (fd, value, length) = (socket.as_raw_fd(), &raw const bytes, size_of_val(&bytes) as u32);
    // SAFETY: `value` points to `length` bytes that outlive the call.
    let result =
        unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value.cast(), length) };
    assert_eq!(result, 0, "cannot set SO_RCVLOWAT: {}", Error::last_os_error());
}

pub fn info(socket: &Socket) -> libc::tcp_info {
    let (fd, mut length) = (socket.as_raw_fd(), size_of::<libc::tcp_info>() as u32);
    // SAFETY: the structure holds only integers, so zeros are a value of it.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let value = (&raw mut info).cast();
    // SAFETY: the kernel writes at most `length` bytes, which `value` has room for.
    let result = unsafe { libc::getsockopt(fd, libc::SOL_TCP, libc::TCP_INFO, value, &mut length) };
    assert_eq!(result, 0, "cannot read TCP_INFO: {}", Error::last_os_error());
    info
}
