//! The traffic of one round, over one link.

use super::firewall::{ALLOWED, BANNED_AT_EGRESS, BANNED_AT_INGRESS, NOT_ALLOWED};
use super::{Link, Site};
use crate::traffic::pattern;
use crate::{Host, millis, seconds};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};

const PIECE: usize = 1000;
const PIECES: usize = 4;
/// More than any link's MTU.
const FRAGMENTED: usize = 2500;
const TRANSFER: usize = 12_000;

/// Sends datagrams and a TCP transfer each way, from `near` and from the client, in each family.
pub(super) fn run(site: &Site, link: &Link) -> Vec<String> {
    let mut seen = Vec::new();
    for address in link.addresses(2) {
        let (server, listener) = site.far.enter(|| {
            (UdpSocket::bind((address, 0)).unwrap(), TcpListener::bind((address, 0)).unwrap())
        });
        for (name, host) in [("near", &site.near), ("client", &site.client)] {
            let (socket, stream) = sockets(host, address);
            let datagrams = exchange_datagrams(&socket, &server);
            let resent_before = resent(&[host, &site.far]);
            let transfer = transfer(stream, &listener);
            let resent = resent(&[host, &site.far]) - resent_before;
            seen.push(format!(
                "{} from {name} to {address}: {datagrams:?}, {transfer:?}, {resent} resent",
                link.name
            ));
        }
    }
    seen
}

fn sockets(host: &Host, like: IpAddr) -> (UdpSocket, Socket) {
    let any = if like.is_ipv4() { [0; 4].into() } else { IpAddr::from(Ipv6Addr::UNSPECIFIED) };
    let domain = Domain::for_address((like, 0).into());
    host.enter(|| {
        (UdpSocket::bind((any, 0)).unwrap(), Socket::new(domain, Type::STREAM, None).unwrap())
    })
}

/// The lengths of what arrived, outward and inward.
fn exchange_datagrams(socket: &UdpSocket, server: &UdpSocket) -> Result<[Vec<usize>; 2], String> {
    // A greeting each way finds the neighbours, and opens the firewall.
    let target = server.local_addr().unwrap();
    let source = greet(socket, target, server)?;
    greet(server, source, socket)?;
    Ok([(socket, target, server), (server, source, socket)].map(|(from, target, to)| {
        send_assortment(from, target);
        to.set_read_timeout(Some(millis(20))).unwrap();
        let mut datagram = [0; 2 * FRAGMENTED];
        std::iter::from_fn(|| {
            let length = to.recv(&mut datagram).ok()?;
            assert!(datagram[..length] == pattern(length), "a datagram has changed");
            Some(length)
        })
        .collect()
    }))
}

fn greet(from: &UdpSocket, target: SocketAddr, to: &UdpSocket) -> Result<SocketAddr, String> {
    to.set_read_timeout(Some(seconds(5))).unwrap();
    let greeting = from.send_to(&[0], target).and_then(|_| to.recv_from(&mut [0]));
    greeting.map(|(_, source)| source).map_err(|error| format!("no greeting: {error}"))
}

fn send_assortment(socket: &UdpSocket, target: SocketAddr) {
    // A sender hears of some drops by its own firewall. The pause keeps GRO from merging them, which
    // would make the counts a matter of timing.
    let send = |bytes: &[u8]| {
        let sent = socket.send_to(bytes, target).is_ok();
        std::thread::sleep(millis(1));
        sent
    };
    for length in [ALLOWED, BANNED_AT_INGRESS, BANNED_AT_EGRESS, NOT_ALLOWED, FRAGMENTED] {
        send(&pattern(length));
    }
    setsockopt(socket, sockopt::UdpGsoSegment, &(PIECE as i32)).unwrap();
    let sent_whole = send(&pattern(PIECE).repeat(PIECES));
    setsockopt(socket, sockopt::UdpGsoSegment, &0).unwrap();
    // Not every route takes a GSO packet.
    if !sent_whole {
        (0..PIECES).for_each(|_| drop(socket.send_to(&pattern(PIECE), target)));
    }
    send(&pattern(ALLOWED));
}

fn transfer(stream: Socket, listener: &TcpListener) -> Result<&'static str, String> {
    let run = || -> std::io::Result<()> {
        stream.connect_timeout(&listener.local_addr()?.into(), seconds(5))?;
        let ends = [TcpStream::from(stream), listener.accept()?.0];
        for [mut from, mut to] in [[&ends[0], &ends[1]], [&ends[1], &ends[0]]] {
            // Closing then sends one reset, and nothing is left to happen in a later round.
            socket2::SockRef::from(from).set_linger(Some(seconds(0)))?;
            to.set_read_timeout(Some(seconds(5)))?;
            from.write_all(&pattern(TRANSFER))?;
            let mut received = vec![0; TRANSFER];
            to.read_exact(&mut received)?;
            assert!(received == pattern(TRANSFER), "the bytes received are not those sent");
        }
        Ok(())
    };
    run().map(|()| "transferred").map_err(|error| error.to_string())
}

/// The TCP segments that the hosts have sent again.
fn resent(hosts: &[&Host]) -> u64 {
    let of = |host: &&Host| -> u64 {
        let table = host.enter(|| std::fs::read_to_string("/proc/thread-self/net/snmp")).unwrap();
        let mut lines =
            table.lines().filter(|line| line.starts_with("Tcp:")).map(str::split_whitespace);
        let mut columns = lines.next().unwrap().zip(lines.next().unwrap());
        columns.find(|&(name, _)| name == "RetransSegs").unwrap().1.parse().unwrap()
    };
    hosts.iter().map(of).sum()
}
