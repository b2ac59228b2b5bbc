//! A router with every kind of link, to send the same traffic through with and without fsb.
//!
//! ```text
//! client ── lan ── near ══ the links ══ far
//! ```
//!
//! `near` translates the client's addresses and drops by default. It needs a guest's kernel.

mod firewall;
mod links;
mod ppp;
mod probe;

pub use firewall::Hooks;
pub use links::Link;

use links::LINKS;

use crate::{Host, Outcome, millis, seconds, wait_for};
use std::collections::BTreeSet;
use std::os::fd::OwnedFd;

/// What the cards do with packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offloads {
    /// GSO packets cross the wires whole, with unfinished checksums.
    On,
    Off,
    /// The wires carry single packets, which `near` gathers into GSO packets.
    Gathered,
    /// Likewise, but into lists of the packets as they came, which have little headroom.
    Listed,
}

/// What became of one round of traffic, a line to each flow and each counter of the firewall.
pub type Observations = BTreeSet<String>;

pub struct Site {
    pub client: Host,
    pub near: Host,
    pub far: Host,
    pub links: Vec<&'static Link>,
    /// PPP devices last as long as these.
    _sessions: Vec<OwnedFd>,
}

impl Site {
    /// With the links that `wanted` picks.
    pub fn new(wanted: impl Fn(&Link) -> bool) -> Self {
        let [client, near, far] = [(); 3].map(|()| {
            let host = Host::new();
            for setting in ["ipv6/conf/default/disable_ipv6", "ipv6/conf/default/accept_dad"] {
                host.sysctl(&format!("net/{setting}"), "0");
            }
            host
        });
        near.sysctl("net/ipv4/ip_forward", "1");
        near.sysctl("net/ipv6/conf/all/forwarding", "1");
        let links: Vec<_> = LINKS.iter().filter(|link| wanted(link)).collect();
        let _sessions = links::build(&client, &near, &far, &links);
        Self { client, near, far, links, _sessions }
    }

    /// The devices of `near` to schedule.
    pub fn scheduled(&self) -> BTreeSet<&'static str> {
        self.links.iter().map(|link| link.scheduled).collect()
    }

    pub fn observe(&self, offloads: Offloads, hooks: Hooks) -> Observations {
        self.set_offloads(offloads);
        firewall::load(self, hooks);
        // So neighbours are found through the queue too.
        for host in [&self.client, &self.near, &self.far] {
            host.run("ip neighbour flush all");
        }
        self.wait_for_carriers();
        // The kernel loses such a list from a veth in some tunnels, or panics, with or without fsb.
        let safe = |link: &&&Link| offloads != Offloads::Listed || !link.is_tunnel();
        let links = self.links.iter().filter(safe);
        let mut seen: Observations = links.flat_map(|link| probe::run(self, link)).collect();
        seen.extend(firewall::counters(&self.near));
        seen
    }

    /// The kernel acts on new carriers once a second, and a bridge's follows its port's. Each such
    /// change flushes the routes, which takes every flow out of the flowtable.
    fn wait_for_carriers(&self) {
        let links = || [&self.client, &self.near, &self.far].map(|host| host.run("ip link"));
        let mut before = links();
        wait_for("the links have settled", seconds(600), || {
            std::thread::sleep(millis(1500));
            std::mem::replace(&mut before, links()) == before
        });
    }

    fn set_offloads(&self, offloads: Offloads) {
        let word = |on| if on { "on" } else { "off" };
        let gathers = matches!(offloads, Offloads::Gathered | Offloads::Listed);
        let (whole, sums) = (word(offloads == Offloads::On), word(offloads != Offloads::Off));
        let sending = format!("tx {sums} tso {whole} tx-udp-segmentation {whole}");
        let sending =
            format!("{sending} tx-udp_tnl-segmentation {whole} tx-gre-segmentation {whole}");
        let receiving = format!(
            "gro {} rx-gro-list {} rx-udp-gro-forwarding {}",
            word(gathers),
            word(offloads == Offloads::Listed),
            word(offloads == Offloads::Gathered)
        );
        // A veth gathers packets only if it may wait for more.
        let wait = if gathers { 200_000 } else { 0 };
        let wires = links::WIRES.join(" ");
        for (host, devices, script) in [
            (&self.client, "lan", format!("ethtool -K $0 {sending}")),
            (&self.far, &wires, format!("ethtool -K $0 {sending} rx {sums}")),
            (
                &self.near,
                &format!("lan {wires}"),
                format!(
                    "ethtool -K $0 {receiving} tx {sums} rx {sums}; \
                     echo {wait} >/sys/class/net/$0/gro_flush_timeout"
                ),
            ),
        ] {
            let script = format!("for it in {devices}; do {}; done", script.replace("$0", "$it"));
            Outcome::of(host.command("sh").args(["-ec", &script])).ok();
        }
    }
}
