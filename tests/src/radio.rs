//! A home router whose uplink has a deep buffer and a rate that moves.

use crate::network::join;
use crate::traffic::Route;
use crate::{Home, Host, Router};
use std::cell::Cell;
use std::io::Write;
use std::net::Ipv4Addr;
use std::process::{Child, Stdio};
use std::time::Duration;

/// A second and more at the rates that tests use.
const BUFFER_BYTES: u32 = 2_500_000;
/// Little over one frame, since each change of rate fills the bucket anew.
const BUCKET_BYTES: u32 = 1800;

/// What the link does, in both directions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// It carries this many bits a second.
    Rate(u64),
    /// It keeps its packets until it works again.
    Paused,
    /// It loses all that comes.
    Gone,
}

/// `client`, `router`, `link` and `server` in a row. fsb belongs on the router's wan.
pub struct Radio {
    pub client: Host,
    pub router: Host,
    pub link: Host,
    pub server: Host,
    /// A `tc` on `link` that waits for commands, since starting one for each takes too long.
    tc: Child,
    rate: Cell<u64>,
}

impl Radio {
    /// More addresses of the server, whose kernel answers echo and timestamp requests.
    pub const REFLECTORS: [&str; 3] = ["198.51.100.11", "198.51.100.12", "198.51.100.13"];
    const SERVER: Ipv4Addr = Router::SERVER;

    /// All of `round_trip` is between the server and the link, on the way in.
    pub fn new(rate: u64, round_trip: Duration) -> Self {
        let [client, router, link, server] = [(); 4].map(|()| Host::new());
        join((&client, "v0"), (&router, "lan"), "192.0.2", "");
        join((&router, "wan"), (&link, "near"), "203.0.113", "");
        join((&link, "far"), (&server, "v0"), "198.51.100", "");
        for host in [&router, &link] {
            host.sysctl("net/ipv4/ip_forward", "1");
        }
        client.run("ip route add default via 192.0.2.2");
        router.run("ip route add default via 203.0.113.2");
        let (mut on_link, mut on_server) = (
            String::from("route add 192.0.2.0/24 via 203.0.113.1;"),
            String::from("route add default via 198.51.100.1;"),
        );
        for address in Self::REFLECTORS {
            on_link += &format!("route add {address} via {};", Self::SERVER);
            on_server += &format!("address add {address} dev v0;");
        }
        link.batch("ip", &on_link);
        server.batch("ip", &on_server);
        Home::delay(&server, round_trip);
        link.batch("tc", &commands(rate, BUFFER_BYTES));
        let tc = link.command("tc").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        Self { client, router, link, server, tc, rate: Cell::new(rate) }
    }

    pub fn set(&self, signal: Signal) {
        let text = match signal {
            Signal::Rate(rate) => {
                self.rate.set(rate);
                commands(rate, BUFFER_BYTES)
            }
            Signal::Paused => commands(1000, BUFFER_BYTES),
            Signal::Gone => commands(self.rate.get(), 1),
        };
        self.tc.stdin.as_ref().unwrap().write_all(text.as_bytes()).expect("tc takes its commands");
    }

    pub fn route(&self, incoming: bool) -> Route<'_> {
        if incoming {
            Route { from: &self.server, to: &self.client, address: Router::CLIENT }
        } else {
            Route { from: &self.client, to: &self.server, address: Self::SERVER }
        }
    }
}

fn commands(rate: u64, limit: u32) -> String {
    let tbf = format!("root handle 1: tbf rate {rate} burst {BUCKET_BYTES} limit {limit}");
    ["far", "near"].map(|device| format!("qdisc replace dev {device} {tbf}\n")).concat()
}

impl Drop for Radio {
    fn drop(&mut self) {
        // This closes its input first, which ends it.
        self.tc.wait().ok();
    }
}
