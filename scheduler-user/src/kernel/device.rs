//! What netlink does not say or do of devices.

#![allow(unsafe_code)]

use super::netlink::Link;
use anyhow::{Context, Result};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

const ETHTOOL_GSET: u32 = 1;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const FEATURE_NAMES: u32 = 4;
/// Far more than the 64 that Linux has, since it writes all their names whatever the room.
const MOST_FEATURES: usize = 1024;
const SO_NETNS_COOKIE: libc::c_int = 71;

fn request_for(name: &[u8]) -> libc::ifreq {
    // SAFETY: integers and a pointer, all valid when zero.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, &byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name) {
        *place = byte as _;
    }
    request
}

fn control(fd: impl AsFd, command: libc::c_ulong, request: &mut libc::ifreq) -> io::Result<()> {
    // SAFETY: both commands used here take an `ifreq`, and what it points to outlives the call.
    match unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), command as _, std::ptr::from_mut(request)) }
    {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// `words` starts with the command, and has room for all of its answer.
fn ethtool(link: &Link, words: &mut [u32]) -> io::Result<()> {
    let mut request = request_for(&link.raw_name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    control(UnixDatagram::unbound()?, libc::SIOCETHTOOL, &mut request)
}

/// Whether `ethtool -k` would show `feature` as on.
pub fn has_feature(link: &Link, feature: &str) -> bool {
    // Three words, and then 32 bytes for each name.
    let mut names = vec![0_u32; 3 + 8 * MOST_FEATURES];
    names[..2].copy_from_slice(&[ETHTOOL_GSTRINGS, FEATURE_NAMES]);
    // Two words, and then four for every 32 features, of which the third has those that are on.
    let mut states = vec![0_u32; 2 + MOST_FEATURES / 8];
    states[..2].copy_from_slice(&[ETHTOOL_GFEATURES, MOST_FEATURES as u32 / 32]);
    if ethtool(link, &mut names).and_then(|()| ethtool(link, &mut states)).is_err() {
        return false;
    }
    let mut names = bytemuck::cast_slice::<_, u8>(&names[3..]).chunks(32);
    let bit = names.position(|it| it.split(|&byte| byte == 0).next() == Some(feature.as_bytes()));
    bit.is_some_and(|bit| states[2 + 4 * (bit / 32) + 2] >> (bit % 32) & 1 != 0)
}

/// The speed that the device reports, in bits a second. /sys may show another namespace's devices.
pub fn speed(link: &Link) -> Option<u64> {
    // `struct ethtool_cmd`, which keeps the megabits in the low halves of two of its words.
    let mut answer = [0_u32; 11];
    answer[0] = ETHTOOL_GSET;
    ethtool(link, &mut answer).ok()?;
    let megabits = answer[3] & 0xffff | answer[7] << 16;
    (megabits != 0 && megabits != u32::MAX).then(|| u64::from(megabits) * 1_000_000)
}

/// Makes a tap device with no offloads, which lasts until the returned descriptor is closed.
/// A `struct virtio_net_hdr` precedes each frame.
pub fn open_tap(name: &str) -> Result<OwnedFd> {
    let file =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let file = file
        .context("cannot open /dev/net/tun; load the tun module, or allow access to that device")?;
    let mut request = request_for(name.as_bytes());
    request.ifr_ifru.ifru_flags =
        (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL)
            as libc::c_short;
    control(&file, libc::TUNSETIFF as _, &mut request)
        .with_context(|| format!("cannot make the tap device {name}"))?;
    Ok(file.into())
}

/// The number that tells this process's network namespace from all others since boot.
pub fn namespace_cookie() -> Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0_u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the socket is open, and `length` is the size of `cookie`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    };
    if status == -1 {
        return Err(io::Error::last_os_error())
            .context("this kernel is too old; fsb needs Linux 5.14 or later");
    }
    Ok(cookie)
}
