//! What keeps traffic from the queue, and the devices that a back end cannot serve safely.
//!
//! Every text reads "cause; what to do".

use super::{Attachment, Redirect};
use crate::config::Mistake;
use crate::kernel::hook::Hook;
use crate::kernel::netlink::{Link, Netlink, Remote, flowtables};
use crate::kernel::{device, programs};
use anyhow::Result;
use scheduler_common::layout::{Backend, Direction};
use std::path::Path;

const USE_LOWER: &str = "attach to the device that carries it instead";
const IPSEC_KINDS: [&str; 3] = ["xfrm", "vti", "vti6"];
/// A flowtable takes packets from the device below one of these, and sends them there directly.
const SKIPPED_BY_FLOWTABLES: [&str; 5] = ["bridge", "ip6tnl", "ipip", "ppp", "vlan"];
/// A card's feature, and the module without which nothing uses it.
const ENCRYPTING_FEATURES: [(&str, &str); 3] =
    [("tls-hw-tx-offload", "tls"), ("tls-hw-rx-offload", "tls"), ("macsec-hw-offload", "macsec")];

/// One direction of an interface, under a back end.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub link: &'a Link,
    pub direction: Direction,
    pub backend: Backend,
}

impl Site<'_> {
    /// Fails if the back end would harm the traffic here, or could schedule none of it.
    pub fn check(self) -> Result<(), Mistake> {
        self.refusal().map_or(Ok(()), |text| Err(Mistake::new(text)))
    }

    fn is_incoming(self) -> bool {
        self.direction == Direction::INGRESS
    }

    pub fn refusal(self) -> Option<String> {
        let (link, name) = (self.link, &self.link.name);
        if self.backend != Backend::RELAY {
            return None;
        }
        let loses = |what: &str, kind: &str, fix: &str| {
            Some(format!("{name} is {kind}, and the relay would lose each packet's {what}; {fix}"))
        };
        if link.loopback {
            loses("route", "the loopback device", "use a veth pair, or the qdisc back end")
        } else if link.remote == Remote::External {
            loses("tunnel key", "a tunnel in external mode", USE_LOWER)
        } else if link.remote == Remote::Many && !self.is_incoming() {
            loses("next hop", "a tunnel with no fixed remote end", USE_LOWER)
        } else if IPSEC_KINDS.contains(&&*link.kind) && self.is_incoming() {
            loses("proof of decryption", "an IPsec interface", USE_LOWER)
        } else if link.switched && self.is_incoming() {
            let fix = "take it out of the bridge, or attach to the bridge";
            loses("mark of being forwarded already", "a bridged port of a switch chip", fix)
        } else {
            self.refusal_without_btf()
        }
    }

    /// Why the relay cannot serve this device without BTF. With BTF the hook tells the packets that
    /// it would harm from the others, and lets them past.
    fn refusal_without_btf(self) -> Option<String> {
        let name = &self.link.name;
        let encrypting = ENCRYPTING_FEATURES.into_iter().find(|(feature, module)| {
            Path::new("/sys/module").join(module).exists()
                && device::has_feature(self.link, feature)
        });
        let (what, fix) = if let Some((feature, _)) = encrypting {
            (format!("has {feature} on"), format!("run `ethtool -K {name} {feature} off`"))
        } else if self.is_incoming() && is_firewalled_bridge(self.link) {
            ("is a bridge that calls the IP firewall".into(), BRIDGE_FIX.into())
        } else {
            return None;
        };
        (!programs::hooks_read_structs()).then(|| {
            format!(
                "{name} {what}, and without the kernel's BTF the relay cannot tell which packets \
                 it would harm; {fix}"
            )
        })
    }

    /// `program` is that of the attachment's hook. Before there is one, this says what will hold.
    pub fn hindrances(self, netlink: &mut Netlink, program: Option<u32>) -> Result<Vec<String>> {
        let (link, name) = (self.link, &self.link.name);
        let hook = Hook { device: link.index, ingress: self.is_incoming() };
        let ahead = hook.ahead_of(netlink, program)?.into_iter().map(|other| {
            format!(
                "{other} runs before fsb's hook on {name}, which never sees a packet that it \
                 accepts or redirects; remove it, or move it behind"
            )
        });
        let mut all: Vec<_> = ahead.collect();
        if self.is_incoming() {
            all.extend(Redirect::warning(netlink, link)?);
        }
        if link.xdp && self.is_incoming() {
            all.push(format!(
                "{name} has an XDP program, and what that redirects is not scheduled; \
                 remove it, or attach where those packets leave"
            ));
        }
        all.extend(self.whole_device());
        all.extend(self.flowtables());
        Ok(all)
    }

    /// What most packets of this kind of device meet.
    fn whole_device(self) -> Option<String> {
        let (link, name, relay) = (self.link, &self.link.name, self.backend == Backend::RELAY);
        if !self.is_incoming() {
            return (link.remote == Remote::Many && link.kind.ends_with("gre")).then(|| {
                format!(
                    "{name} is a multipoint GRE tunnel, whose GSO packets cannot be split and so \
                     exceed the bounds; run `ip link set {name} gso_max_segs 1`"
                )
            });
        }
        let (state, fix) = if is_firewalled_bridge(link) {
            ("have been through the IP firewall", BRIDGE_FIX)
        } else if link.remote == Remote::External || IPSEC_KINDS.contains(&&*link.kind) {
            ("carry their tunnel's state", USE_LOWER)
        } else {
            return None;
        };
        let when = if relay { "" } else { " while a tc filter, netdev chain or flowtable applies" };
        Some(format!("packets from {name} {state}, and so go past the queue{when}; {fix}"))
    }

    fn flowtables(self) -> impl Iterator<Item = String> {
        let (link, name) = (self.link, &self.link.name);
        let skipped = SKIPPED_BY_FLOWTABLES.contains(&&*link.kind);
        flowtables().into_iter().filter_map(move |table| {
            let (how, fix) = if table.in_hardware && (skipped || table.devices.contains(name)) {
                ("forwards flows in hardware, past", "remove its `flags offload`")
            } else if skipped && !table.devices.iter().all(|device| device == name) {
                (
                    "may forward flows past",
                    "attach to the device below, or leave that one out of it",
                )
            } else {
                return None;
            };
            Some(format!("the flowtable {} {how} the queue on {name}; {fix}", table.name))
        })
    }
}

/// The warning to give just before fsb takes the interface's packets from its present qdiscs. The
/// kernel never tells a socket that fq has gone.
pub(super) fn pacing_lost(
    netlink: &mut Netlink,
    link: &Link,
    direction: Direction,
) -> Result<Option<String>> {
    let paced = direction == Direction::EGRESS
        && netlink.qdiscs(link.index)?.iter().any(|qdisc| qdisc.kind == "fq");
    Ok(paced.then(|| {
        format!(
            "connections that are open on {} leave their pacing to fq, and now go unpaced; \
             open long-lived ones again",
            link.name
        )
    }))
}

const BRIDGE_FIX: &str = "attach to its ports or the uplink, or turn off bridge-nf-call-iptables";

fn is_firewalled_bridge(link: &Link) -> bool {
    // The settings exist only once br_netfilter is loaded.
    let calls = |table| {
        std::fs::read_to_string(format!("/proc/sys/net/bridge/bridge-nf-call-{table}"))
            .is_ok_and(|value| link.calls_firewall || value.trim() != "0")
    };
    link.kind == "bridge" && (calls("iptables") || calls("ip6tables"))
}

impl Attachment {
    pub(super) fn hindrances(&self, netlink: &mut Netlink) -> Result<Vec<String>> {
        let Some(link) = &netlink.link(self.device())? else { return Ok(Vec::new()) };
        let site = Site { link, direction: self.direction(), backend: self.backend() };
        // The device may have changed since it was accepted.
        let mut all = Vec::from_iter(site.refusal());
        all.extend(site.hindrances(netlink, Some(self.header().hook_program.id()))?);
        Ok(all)
    }
}
