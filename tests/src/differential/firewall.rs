//! The firewall of `near`. It knows the datagrams that it is to count or drop by their lengths.

use super::{LINKS, Site};
use crate::Host;
use std::io::Write;

/// Payloads that are counted at every hook, and then let through or dropped there.
pub(super) const ALLOWED: usize = 300;
pub(super) const BANNED_AT_INGRESS: usize = 301;
pub(super) const BANNED_AT_EGRESS: usize = 302;
pub(super) const NOT_ALLOWED: usize = 303;
const UDP_HEADER: usize = 8;

/// What the firewall has besides its IP chains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hooks {
    None,
    /// A chain on the egress hook of `lan` alone.
    Egress,
    /// Ingress and egress chains on every link, and a flowtable.
    All,
}

/// A set that counts packets by `key`, with the rule that fills it.
fn counting(name: &str, key: &str) -> (String, String) {
    let key = format!("{key} . udp length");
    let (first, last) = (ALLOWED + UDP_HEADER, NOT_ALLOWED + UDP_HEADER);
    (
        format!("set {name} {{ typeof {key}; flags dynamic; size 9999; counter; }}\n"),
        format!("udp length {first}-{last} add @{name} {{ {key} }};"),
    )
}

pub(super) fn load(site: &Site, hooks: Hooks) {
    // A flowtable that replaces another in one transaction takes no flows.
    site.near.run("nft flush ruleset");
    let mut text = String::from("table inet filter {\n");
    let mut offload = "";
    if hooks == Hooks::All {
        text += "flowtable fast { hook ingress priority 1; devices = { lan, wan }; }\n";
        offload = "iifname wan meta l4proto udp flow add @fast;";
    }
    let tunnels = "meta l4proto != { tcp, udp } accept; udp dport { 4789, 4790, 51820 } accept;";
    for (hook, more) in [("input", tunnels), ("forward", &format!("{offload} iifname lan accept;"))]
    {
        let (set, count) = counting(&format!("at_{hook}"), "iifname . meta pkttype . meta mark");
        text += &format!(
            "{set} chain at_{hook} {{ type filter hook {hook} priority 0; policy drop; {count}
             udp length {} drop; {more} ct state established accept; }}\n",
            NOT_ALLOWED + UDP_HEADER
        );
    }
    // The IPsec policies want the link's own addresses, and not those of the device.
    let ipsec = LINKS.iter().find(|link| link.name == "wan-ipsec").unwrap();
    let (own, other) = (ipsec.addresses(1), ipsec.addresses(2));
    text += &format!(
        "chain translate {{ type nat hook postrouting priority 100; iifname != lan accept;
         ip daddr {} snat to {}; ip6 daddr {} snat to {}; masquerade; }}\n}}\n",
        other[0], own[0], other[1], own[1]
    );

    let mut devices = site.scheduled();
    devices.extend(site.links.iter().map(|link| link.name));
    devices.insert("lan");
    let quoted = Vec::from_iter(devices.iter().map(|name| format!("\"{name}\""))).join(", ");
    let chains = match hooks {
        Hooks::None => vec![],
        Hooks::Egress => vec![("egress", "lan")],
        Hooks::All => vec![("egress", &*quoted), ("ingress", &quoted)],
    };
    for (hook, devices) in chains {
        let (banned, device) = if hook == "ingress" {
            (BANNED_AT_INGRESS, "iifname")
        } else {
            (BANNED_AT_EGRESS, "oifname")
        };
        let (set, count) = counting(&format!("at_{hook}"), &format!("{device} . meta protocol"));
        text += &format!(
            "table netdev at_{hook} {{ {set} chain it {{ type filter hook {hook} devices = {{ {devices} }} priority 0;
             {count} udp length {} drop; meta mark set 7; }}\n}}\n",
            banned + UDP_HEADER
        );
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    site.near.run(&format!("nft --file {}", file.path().display()));
}

/// A line for each element of each set, such as `at_input: "wan" . host . 0 . 308 counter packets 6`.
pub(super) fn counters(host: &Host) -> Vec<String> {
    let listing = host.run("nft list sets");
    let sets = listing.split("\tset ").filter_map(|set| {
        let elements = set.split_once("elements = {")?.1.split_once('}')?.0;
        Some((set.split_whitespace().next()?, elements))
    });
    sets.flat_map(|(name, all)| all.split(',').map(move |it| format!("{name}: {}", it.trim())))
        .collect()
}
