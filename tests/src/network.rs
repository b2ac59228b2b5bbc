//! The networks that the laboratory builds. Neighbours are fixed, so no ARP is needed.

use crate::wire::Wire;
use crate::{Host, frames, seconds};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Instant;

/// Joins two hosts on the network `prefix`.0/24, as .1 and .2.
pub(crate) fn join(
    (a, a_device): (&Host, &str),
    (b, b_device): (&Host, &str),
    prefix: &str,
    options: &str,
) {
    let mac = |end| format!("02:00:00:00:00:0{end}");
    let end = |device, own, other| {
        format!(
            "address add {prefix}.{own}/24 dev {device}; link set {device} up; \
             neighbour add {prefix}.{other} lladdr {} dev {device}; link set lo up",
            mac(other)
        )
    };
    let peer = format!("{b_device} address {} netns {} {options}", mac(2), b.name);
    a.batch(
        "ip",
        &format!(
            "link add {a_device} address {} {options} type veth peer name {peer}; {}",
            mac(1),
            end(a_device, 1, 2)
        ),
    );
    b.batch("ip", &end(b_device, 2, 1));
}

/// `a`'s v0 joined to `b`'s v1.
pub struct Pair {
    pub a: Host,
    pub b: Host,
}

impl Pair {
    pub const A: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
    pub const B: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

    #[expect(clippy::new_without_default, reason = "it makes namespaces")]
    pub fn new() -> Self {
        Self::with("")
    }

    /// `options` are those of `ip link add`, for both ends.
    pub fn with(options: &str) -> Self {
        let pair = Self { a: Host::new(), b: Host::new() };
        pair.connect(options);
        pair
    }

    /// Checks that a frame gets across in each direction.
    #[track_caller]
    pub fn assert_connected(&self) {
        let ends = [(&self.a, "v0"), (&self.b, "v1")];
        for (number, [from, to]) in [ends, [ends[1], ends[0]]].into_iter().enumerate() {
            let (frame, capture) =
                (frames::numbered(frames::DF, 100, number as u32), Wire::capture(to.0, to.1));
            let deadline = Instant::now() + seconds(10);
            Wire::sender(from.0, from.1).send(&frame);
            while capture.receive(seconds(1)).as_ref() != Some(&frame) {
                assert!(Instant::now() < deadline, "the link is cut");
            }
        }
    }

    /// Makes the link, as again after it was deleted.
    pub fn connect(&self, options: &str) {
        join((&self.a, "v0"), (&self.b, "v1"), "192.0.2", options);
    }
}

/// `client`'s v0 joined to `router`'s lan, and its wan to `server`'s v0. Offloads are on.
pub struct Router {
    pub client: Host,
    pub router: Host,
    pub server: Host,
}

impl Router {
    pub const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
    pub const SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

    #[expect(clippy::new_without_default, reason = "it makes namespaces")]
    pub fn new() -> Self {
        Self::with("")
    }

    /// `options` are those of `ip link add`, for both ends of both links.
    pub fn with(options: &str) -> Self {
        let (client, router, server) = (Host::new(), Host::new(), Host::new());
        join((&client, "v0"), (&router, "lan"), "192.0.2", options);
        join((&router, "wan"), (&server, "v0"), "198.51.100", options);
        router.sysctl("net/ipv4/ip_forward", "1");
        client.run("ip route add default via 192.0.2.2");
        server.run("ip route add default via 198.51.100.1");
        Self { client, router, server }
    }
}

/// Two hosts whose raw-IP devices, both named t0, are joined by threads of ours. Their addresses
/// are those of a [`Pair`].
pub struct Tunnel {
    pub a: Host,
    pub b: Host,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Tunnel {
    #[expect(clippy::new_without_default, reason = "it makes namespaces")]
    pub fn new() -> Self {
        let (a, b) = (Host::new(), Host::new());
        let [near, far] = [(&a, Pair::A), (&b, Pair::B)].map(|(host, address)| {
            let device = host
                .enter(|| tun_rs::DeviceBuilder::new().name("t0").mtu(1500).build_sync())
                .unwrap();
            device.set_nonblocking(true).unwrap();
            host.batch("ip", &format!("address add {address}/24 dev t0; link set t0 up"));
            Arc::new(device)
        });
        let stop = Arc::new(AtomicBool::new(false));
        let threads = [(near.clone(), far.clone()), (far, near)].map(|(from, to)| {
            let stop = stop.clone();
            std::thread::spawn(move || {
                let mut packet = [0; 2048];
                while !stop.load(Relaxed) {
                    match from.recv(&mut packet) {
                        Ok(length) => drop(to.send(&packet[..length])),
                        Err(_) => std::thread::sleep(crate::millis(1)),
                    }
                }
            })
        });
        Self { a, b, stop, threads: threads.into() }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
