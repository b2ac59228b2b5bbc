//! A raw ICMP or ICMPv6 socket on one interface, which hears only messages with one identifier.

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

/// Where an echo or timestamp message has its identifier.
const IDENTIFIER_OFFSET: u32 = 4;

pub struct IcmpSocket(Socket);

pub struct Received<'a> {
    /// The packet comes with its IP header for IPv4, and without for IPv6.
    pub packet: &'a [u8],
    pub from: IpAddr,
    /// The kernel takes this time, so it does not matter how soon we read the packet.
    pub at: SystemTime,
}

impl IcmpSocket {
    /// With a `source`, the routing rules for that address apply.
    pub fn open(
        ipv6: bool,
        device: u32,
        source: Option<IpAddr>,
        identifier: u16,
    ) -> io::Result<Self> {
        let (domain, protocol) =
            if ipv6 { (Domain::IPV6, Protocol::ICMPV6) } else { (Domain::IPV4, Protocol::ICMPV4) };
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        socket.attach_filter(&filter(ipv6, identifier))?;
        // Despite its name, this serves both families.
        socket.bind_device_by_index_v4(NonZero::new(device))?;
        source.map_or(Ok(()), |source| socket.bind(&SocketAddr::new(source, 0).into()))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(Self(socket))
    }

    pub fn send(&self, message: &[u8], to: IpAddr) -> io::Result<()> {
        self.0.send_to(message, &SocketAddr::new(to, 0).into()).map(drop)
    }

    /// The next packet that is waiting. It never sleeps.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Received<'a>> {
        let mut control = nix::cmsg_space!(libc::timespec);
        let mut parts = [IoSliceMut::new(buffer)];
        let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), flags).ok()?;
        let address = message.address?;
        let ipv4 = address.as_sockaddr_in().map(|address| address.ip().into());
        let from = ipv4.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))?;
        let ControlMessageOwned::ScmTimestampns(time) = message.cmsgs().ok()?.next()? else {
            return None;
        };
        let length = message.bytes;
        let at = SystemTime::UNIX_EPOCH + Duration::from(time);
        Some(Received { packet: &buffer[..length], from, at })
    }
}

/// The address from which `device` would send to `to`. Where only a rule for its own address gives it a route, the
/// kernel may not say, and it is the device's first that is not link-local.
pub fn source_address(device: u32, to: IpAddr) -> Option<IpAddr> {
    let routed = || {
        // Connecting sends nothing.
        let target = SocketAddr::new(to, 9);
        let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None).ok()?;
        socket.bind_device_by_index_v4(NonZero::new(device)).ok()?;
        socket.connect(&target.into()).ok()?;
        Some(socket.local_addr().ok()?.as_socket()?.ip())
    };
    let own = || {
        let is_there = |it: &InterfaceAddress| if_nametoindex(&*it.interface_name) == Ok(device);
        let mut addresses = getifaddrs().ok()?.filter(is_there).filter_map(|it| it.address);
        let ipv6 = |it: SockaddrStorage| {
            Some(it.as_sockaddr_in6()?.ip()).filter(|it| !it.is_unicast_link_local())
        };
        addresses.find_map(ipv6).filter(|_| to.is_ipv6()).map(IpAddr::from)
    };
    routed().filter(|it| !it.is_unspecified()).or_else(own)
}

/// Keeps a flood of other ICMP from filling the socket, and from costing us anything.
fn filter(ipv6: bool, identifier: u16) -> [SockFilter; 5] {
    use libc::{
        BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    };
    let step = |code: u32, value| SockFilter::new(code as u16, 0, 0, value);
    let header_length = if ipv6 { BPF_IMM } else { BPF_B | BPF_MSH };
    [
        step(BPF_LDX | header_length, 0),
        step(BPF_LD | BPF_H | BPF_IND, IDENTIFIER_OFFSET),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, identifier.into()),
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ]
}
