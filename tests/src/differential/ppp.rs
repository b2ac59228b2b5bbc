//! A PPPoE session whose two ends agree beforehand, so that it needs no daemon.

#![allow(unsafe_code)]

use crate::Host;
use socket2::{Domain, Socket, Type};
use std::os::fd::{AsRawFd, OwnedFd};

const SESSION: u16 = 1;
const GET_CHANNEL: u32 = 0x8004_7437;
const ATTACH_CHANNEL: u32 = 0x4004_7438;
const CONNECT: u32 = 0x4004_743a;
const NEW_UNIT: u32 = 0xc004_743e;

fn control(descriptor: &OwnedFd, request: u32, mut value: i32) -> i32 {
    // SAFETY: each request above reads or writes one integer.
    let status = unsafe { libc::ioctl(descriptor.as_raw_fd(), request as _, &raw mut value) };
    assert_eq!(status, 0, "{}", std::io::Error::last_os_error());
    value
}

/// Makes a device `pppN`, and returns N with the descriptors that keep it.
pub fn connect(host: &Host, wire: &str, peer: [u8; 6]) -> (i32, [OwnedFd; 3]) {
    host.enter(|| {
        // This loads the modules, and so makes /dev/ppp.
        let socket = Socket::new(Domain::from(libc::AF_PPPOX), Type::STREAM, None).unwrap();
        // A `struct sockaddr_pppox`, which is packed.
        let family = (libc::AF_PPPOX as u16).to_ne_bytes();
        let mut address =
            [&family[..], &[0; 4], &SESSION.to_be_bytes(), &peer, wire.as_bytes()].concat();
        address.resize(30, 0);
        // SAFETY: the address has the length given.
        let status = unsafe {
            libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as _)
        };
        assert_eq!(status, 0, "{}", std::io::Error::last_os_error());

        let open =
            || std::fs::File::options().read(true).write(true).open("/dev/ppp").unwrap().into();
        let (socket, channel, device) = (socket.into(), open(), open());
        control(&channel, ATTACH_CHANNEL, control(&socket, GET_CHANNEL, 0));
        let unit = control(&device, NEW_UNIT, -1);
        control(&channel, CONNECT, unit);
        (unit, [socket, channel, device])
    })
}
