//! The links between `near` and `far`.

use super::ppp;
use crate::{Host, Outcome};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::OwnedFd;

/// The veth pairs. fsb schedules `wan`, and what is built on `core` is scheduled higher up.
pub(super) const WIRES: [&str; 4] = ["wan", "core", "port", "member"];

pub struct Link {
    /// The device that has its addresses, on both hosts.
    pub name: &'static str,
    /// The device that fsb schedules it on.
    pub scheduled: &'static str,
    /// The lines for `ip` that make it. `NAME` is its name, `OWN` and `OTHER` are 1 on `near` and 2
    /// on `far` or the reverse, and `V4` and `V6` start its addresses.
    commands: &'static str,
}

const fn link(name: &'static str, scheduled: &'static str, commands: &'static str) -> Link {
    Link { name, scheduled, commands }
}

/// Each end's two states, for a tunnel between the addresses that start with `$ends`.
macro_rules! ipsec_states {
    ($ends:literal, $more:literal) => {
        concat!(
            ipsec_states!($ends, "OWN", "OTHER", $more),
            ipsec_states!($ends, "OTHER", "OWN", $more)
        )
    };
    ($ends:literal, $from:literal, $to:literal, $more:literal) => {
        concat!(
            "xfrm state add src ",
            $ends,
            $from,
            " dst ",
            $ends,
            $to,
            " proto esp spi 25",
            $from,
            " mode tunnel flag af-unspec ",
            $more,
            " aead rfc4106(gcm(aes)) 0x000102030405060708090a0b0c0d0e0f10111213 128;"
        )
    };
}

/// The policies that send what `$out` selects through that tunnel, and demand it of `$in`.
macro_rules! ipsec_policies {
    ($ends:literal, $out:literal, $in:literal) => {
        concat!(
            "xfrm policy add ",
            $out,
            " dir out tmpl src ",
            $ends,
            "OWN dst ",
            $ends,
            "OTHER proto esp mode tunnel;",
            "xfrm policy add ",
            $in,
            " dir in tmpl src ",
            $ends,
            "OTHER dst ",
            $ends,
            "OWN proto esp mode tunnel;",
            "xfrm policy add ",
            $in,
            " dir fwd tmpl src ",
            $ends,
            "OTHER dst ",
            $ends,
            "OWN proto esp mode tunnel;"
        )
    };
}

#[rustfmt::skip]
pub static LINKS: [Link; 21] = [
    link("wan", "wan", ""),
    link("wan-vlan", "wan", "link add NAME link wan type vlan id 7"),
    link("wan-qinq", "wan", "link add wan-outer link wan up type vlan proto 802.1ad id 8;
        link add NAME link wan-outer type vlan id 9"),
    link("wan-vxlan", "wan", "link add NAME type vxlan id 1 dstport 4789 local 192.0.2.OWN remote 192.0.2.OTHER"),
    link("wan-pppoe", "wan", ""),
    // The dummy device only holds the addresses.
    link("wan-ipsec", "wan", concat!("link add NAME type dummy;", ipsec_states!("192.0.2.", ""),
        ipsec_policies!("192.0.2.", "dst V4OTHER", "src V4OTHER"),
        ipsec_policies!("192.0.2.", "dst V6OTHER", "src V6OTHER"))),
    link("vlan", "vlan", "link add NAME link core type vlan id 7"),
    link("qinq", "qinq", "link add outer link core up type vlan proto 802.1ad id 8;
        link add NAME link outer type vlan id 9"),
    link("bridged", "bridged", "link add NAME type bridge; link set port master NAME"),
    link("bonded", "bonded", "link add NAME type bond mode balance-xor; link set member down;
        link set member master NAME"),
    link("macvlan", "macvlan", "link add NAME link core type macvlan"),
    link("pppoe", "pppoe", ""),
    link("wireguard", "wireguard", "link add NAME type wireguard"),
    link("ipip", "ipip", "link add NAME type ipip local 198.51.100.OWN remote 198.51.100.OTHER"),
    link("6in4", "6in4", "link add NAME type sit local 198.51.100.OWN remote 198.51.100.OTHER"),
    link("gre", "gre", "link add NAME type gre key 1 local 198.51.100.OWN remote 198.51.100.OTHER"),
    link("mgre", "mgre", "link add NAME type gre key 2 local 198.51.100.OWN; link set NAME up;
        neighbour add V4OTHER lladdr 198.51.100.OTHER dev NAME"),
    link("vxlan", "vxlan", "link add NAME type vxlan id 2 dstport 4789 local 198.51.100.OWN remote 198.51.100.OTHER"),
    link("external", "external", "link add NAME address 02:00:00:00:01:0OWN up type vxlan external dstport 4790;
        route add V4OTHER encap ip id 3 dst 198.51.100.OTHER dev NAME;
        neighbour add V4OTHER lladdr 02:00:00:00:01:0OTHER dev NAME nud permanent"),
    link("xfrm", "xfrm", concat!("link add NAME mtu 1400 type xfrm if_id 1;", ipsec_states!("198.51.100.", "if_id 1"),
        ipsec_policies!("198.51.100.", "dst 0.0.0.0/0 if_id 1", "src 0.0.0.0/0 if_id 1"),
        ipsec_policies!("198.51.100.", "dst ::/0 if_id 1", "src ::/0 if_id 1"))),
    // As container networks stack them.
    link("stack", "stack-vxlan", "link add stack-vxlan up type vxlan id 4 dstport 4789 local 198.51.100.OWN remote 198.51.100.OTHER;
        link add stack-bridge up type bridge; link set stack-vxlan master stack-bridge;
        link add stack-vlan link stack-bridge up type vlan id 100; link add NAME link stack-vlan type macvlan"),
];

impl Link {
    /// Whether its packets get a second IP header.
    pub fn is_tunnel(&self) -> bool {
        self.commands.contains(".OTHER") || self.name == "wireguard"
    }

    fn number(&self) -> u8 {
        LINKS.iter().position(|link| link.name == self.name).unwrap() as u8 + 1
    }

    /// The addresses of `near` with `end` 1, and of `far` with 2. An IP header that starts with
    /// such a source does not pass for a TCP header, which some kernels take it for.
    pub(super) fn addresses(&self, end: u8) -> Vec<IpAddr> {
        let four = Ipv4Addr::new(10, self.number(), 0, end).into();
        let six = Ipv6Addr::new(0x2001, 0xdb8, self.number().into(), 0, 0, 0, 0, end.into()).into();
        match self.name {
            "ipip" | "mgre" | "external" => vec![four],
            "6in4" => vec![six],
            _ => vec![four, six],
        }
    }

    fn script(&self, own: u8) -> String {
        let mut script = format!("{}; link set NAME up;", self.commands);
        for (own, other) in self.addresses(own).into_iter().zip(self.addresses(3 - own)) {
            script += &match (self.name, own) {
                ("wan-ipsec", _) => {
                    format!(
                        "address add {own} dev NAME nodad; route add {other} dev wan src {own} mtu 1400;"
                    )
                }
                (_, IpAddr::V4(_)) => format!("address add {own}/24 dev NAME;"),
                (_, IpAddr::V6(_)) => format!("address add {own}/64 dev NAME nodad;"),
            };
        }
        let number = self.number();
        (script.replace("NAME", self.name))
            .replace("V4", &format!("10.{number}.0."))
            .replace("V6", &format!("2001:db8:{number:x}::"))
            .replace("OWN", &own.to_string())
            .replace("OTHER", &(3 - own).to_string())
    }
}

pub(super) fn build(client: &Host, near: &Host, far: &Host, links: &[&Link]) -> Vec<OwnedFd> {
    let address = |wire, end| [2, 0, 0, 0, 0x10 + wire as u8, end];
    let text = |bytes: [u8; 6]| bytes.map(|byte| format!("{byte:02x}")).join(":");
    let wires = WIRES.iter().enumerate().map(|(wire, name)| {
        let [own, other] = [1, 2].map(|end| text(address(wire, end)));
        format!(
            "link add {name} address {own} type veth peer name {name} address {other} netns {};",
            far.name
        )
    });
    let lan = format!(
        "link add lan up type veth peer name lan netns {}; address add 203.0.113.1/24 dev lan;
         address add 2001:db8:ff::1/64 dev lan nodad",
        client.name
    );
    near.batch("ip", &(wires.collect::<String>() + &lan));
    // The client's packets fit every link, so that no round has an MTU to discover.
    client.batch(
        "ip",
        "link set lan up; address add 203.0.113.2/24 dev lan; route add default via 203.0.113.1 mtu 1280;
         address add 2001:db8:ff::2/64 dev lan nodad; route add ::/0 via 2001:db8:ff::1 mtu 1280",
    );

    load_ciphers();
    let mut sessions = Vec::new();
    for (host, own) in [(near, 1), (far, 2)] {
        let up = WIRES.map(|wire| format!("link set {wire} up;")).concat();
        let ends = format!(
            "address add 192.0.2.{own}/24 dev wan; address add 198.51.100.{own}/24 dev core"
        );
        host.batch("ip", &format!("link set lo up; {up}{ends}"));
        let mut script = String::new();
        for link in links {
            if link.name.ends_with("pppoe") {
                let wire = usize::from(link.scheduled != "wan");
                let (unit, held) = ppp::connect(host, WIRES[wire], address(wire, 3 - own));
                script += &format!("link set ppp{unit} mtu 1492 name {};", link.name);
                sessions.extend(held);
            }
            script += &link.script(own);
        }
        host.batch("ip", &script);
    }
    if links.iter().any(|link| link.name == "wireguard") {
        join_wireguard([near, far]);
    }
    sessions
}

/// A guest's clock leaps ahead while it waits for a file, so the kernel may give up on a cipher's
/// module that is still being loaded.
fn load_ciphers() {
    let (host, states) = (Host::new(), ipsec_states!("192.0.2.", "1", "2", ""));
    let words = || states.trim_end_matches(';').split_whitespace();
    assert!((0..5).any(|_| Outcome::of(host.command("ip").args(words())).code == Some(0)));
}

fn join_wireguard(hosts: [&Host; 2]) {
    let shell =
        |host: &Host, script: &str| Outcome::of(host.command("bash").args(["-ec", script])).ok();
    let keys = hosts.map(|host| {
        shell(host, "wg set wireguard listen-port 51820 private-key <(wg genkey); wg show wireguard public-key")
    });
    for (own, host) in hosts.iter().enumerate() {
        host.run(&format!(
            "wg set wireguard peer {} endpoint 198.51.100.{}:51820 allowed-ips 0.0.0.0/0,::/0",
            keys[1 - own],
            2 - own
        ));
    }
}
