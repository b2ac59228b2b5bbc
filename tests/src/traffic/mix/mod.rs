//! Many sources at once between a [`Home`]'s hosts and its server.
//!
//! An emulated guest pays for every instruction, so one thread runs them all, and no TCP payload is
//! copied or checked. The home's hosts open every flow, whichever way its data goes.

mod bursts;
mod connections;
mod pages;
mod tcp_options;
mod transfers;

pub use lab_scenes::{Bursts, Kind, Measured, Source};

use crate::wire::wall_clock;
use crate::{Home, Router, seconds};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rand::{SeedableRng, rngs::SmallRng};
use socket2::{Domain, Socket, Type};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

/// How long the last datagrams have to arrive.
const GRACE: Duration = seconds(5);
const TIMER: Token = Token(usize::MAX);

pub struct Mix<'a> {
    pub home: &'a Home,
    /// Whether the data goes from the server to the hosts.
    pub incoming: bool,
    pub warm_up: Duration,
    pub length: Duration,
}

/// A source at work. Times are on the [`wall_clock`], and `window` is the part that counts.
trait Actor {
    /// When it next has something to do.
    fn due(&self) -> Duration;
    fn act(&mut self, now: Duration, window: &Range<Duration>);
    /// A socket that it watches is ready.
    fn ready(&mut self, _socket: RawFd, _window: &Range<Duration>) {}
    /// Ends its traffic, at the end of the window.
    fn stop(&mut self, _window: &Range<Duration>) {}
    fn finish(self: Box<Self>, window: &Range<Duration>) -> Measured;
}

/// What a source needs to open its flows.
struct Site<'a> {
    mix: &'a Mix<'a>,
    source: Source,
    index: usize,
    registry: Registry,
    random: SmallRng,
}

impl Site<'_> {
    fn socket(&self, address: IpAddr, kind: Type) -> Socket {
        let address = SocketAddr::new(address, 0);
        let socket = Socket::new(Domain::for_address(address), kind, None).unwrap();
        let class = u32::from(self.source.dscp) << 2;
        if address.is_ipv6() { socket.set_tclass_v6(class) } else { socket.set_tos_v4(class) }
            .unwrap();
        socket.bind(&address.into()).unwrap();
        socket
    }

    /// The calling thread must be in the hosts' namespace.
    fn host_socket(&self, kind: Type) -> Socket {
        self.socket(self.mix.home.host(self.source.host), kind)
    }

    fn server_socket(&self, kind: Type) -> Socket {
        let home = self.mix.home;
        home.network.server.enter(|| self.socket(home.server(), kind))
    }

    fn watch(&self, socket: &Socket, interest: Interest) {
        let fd = socket.as_raw_fd();
        let token = Token(self.index << 32 | fd as usize);
        socket.set_nonblocking(true).unwrap();
        self.registry.register(&mut SourceFd(&fd), token, interest).unwrap();
    }

    /// The bytes of a packet's IP header.
    fn ip_header(&self) -> usize {
        if self.mix.home.ipv6 { 40 } else { 20 }
    }
}

impl Mix<'_> {
    pub fn run(&self, sources: &[Source]) -> Vec<Measured> {
        let Router { client, server, .. } = &self.home.network;
        for host in [client, server] {
            // Only the network may limit a transfer, and none may learn from an earlier one.
            host.sysctl("net/ipv4/tcp_rmem", "4096 33554432 33554432");
            host.sysctl("net/ipv4/tcp_wmem", "4096 1048576 33554432");
            host.sysctl("net/ipv4/tcp_notsent_lowat", "262144");
            host.sysctl("net/ipv4/tcp_no_metrics_save", "1");
        }
        client.enter(|| self.run_here(sources))
    }

    fn run_here(&self, sources: &[Source]) -> Vec<Measured> {
        let mut poll = Poll::new().unwrap();
        // The poll's own timeout is in whole milliseconds.
        let timer = TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_CLOEXEC).unwrap();
        let timer_fd = timer.as_fd().as_raw_fd();
        poll.registry().register(&mut SourceFd(&timer_fd), TIMER, Interest::READABLE).unwrap();

        let open = |(index, &source): (usize, &Source)| -> Box<dyn Actor> {
            let registry = poll.registry().try_clone().unwrap();
            let random = SmallRng::seed_from_u64(index as u64);
            let site = Site { mix: self, source, index, registry, random };
            match source.kind {
                Kind::Bursts(bursts) => Box::new(bursts::Flow::open(site, bursts)),
                Kind::Transfers { count, congestion_control } => {
                    Box::new(transfers::Transfers::open(site, count, congestion_control))
                }
                Kind::Pages { connections, bytes } => {
                    Box::new(pages::Pages::open(site, connections, bytes))
                }
            }
        };
        let mut actors: Vec<_> = sources.iter().enumerate().map(open).collect();

        let start = wall_clock() + self.warm_up;
        let window = start..start + self.length;
        let (mut events, mut armed) = (Events::with_capacity(64), Duration::ZERO);
        while let Some(now) = Some(wall_clock()).filter(|&now| now < window.end) {
            let mut wake = window.end;
            for actor in &mut actors {
                if actor.due() <= now {
                    actor.act(now, &window);
                }
                wake = wake.min(actor.due());
            }
            if wake != armed || wake <= now {
                armed = wake;
                let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
                timer.set(Expiration::OneShot(wake.into()), absolute).unwrap();
            }
            poll.poll(&mut events, None).unwrap();
            for Token(token) in events.iter().map(|event| event.token()).filter(|&it| it != TIMER) {
                actors[token >> 32].ready(token as RawFd, &window);
            }
        }
        actors.iter_mut().for_each(|actor| actor.stop(&window));
        std::thread::sleep(GRACE);
        actors.into_iter().map(|actor| actor.finish(&window)).collect()
    }
}
