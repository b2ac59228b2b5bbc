//! A home network: several hosts behind a router that masquerades IPv4 and routes IPv6.

use crate::{Host, Router};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

/// The hosts are addresses of one namespace, which the router cannot tell from several.
pub struct Home {
    pub network: Router,
    pub ipv6: bool,
}

impl Home {
    const HOSTS: u8 = 4;

    pub fn new(ipv6: bool) -> Self {
        let home = Self { network: Router::new(), ipv6 };
        let Router { client, router, server } = &home.network;
        let neighbour = |address: &str, end: u8, device: &str| {
            format!("neighbour add {address} lladdr 02:00:00:00:00:0{end} dev {device};")
        };
        let (mut on_client, mut on_router) = (String::new(), String::new());
        if ipv6 {
            for host in [client, router, server] {
                host.sysctl("net/ipv6/conf/all/disable_ipv6", "0");
            }
            router.sysctl("net/ipv6/conf/all/forwarding", "1");
            let uplink = |gateway, end| {
                neighbour(gateway, end, "v0")
                    + &format!("route add default via {gateway} dev v0 onlink;")
            };
            on_client = uplink("2001:db8:1::1", 2);
            on_router = "address add 2001:db8:1::1/64 dev lan nodad; \
                         address add 2001:db8:2::1/64 dev wan nodad;"
                .to_owned()
                + &neighbour(&home.server().to_string(), 2, "wan");
            let address = format!("address add {}/64 dev v0 nodad;", home.server());
            server.batch("ip", &(address + &uplink("2001:db8:2::1", 1)));
        } else {
            router.run(
                "nft add table ip nat ; \
                 add chain ip nat out { type nat hook postrouting priority srcnat ; } ; \
                 add rule ip nat out oifname wan masquerade",
            );
        }
        for address in (0..Self::HOSTS).map(|number| home.host(number).to_string()) {
            let options = if ipv6 { "/64 nodad" } else { "/24" };
            on_client += &format!("address add {address}{options} dev v0;");
            on_router += &neighbour(&address, 1, "lan");
        }
        client.batch("ip", &on_client);
        router.batch("ip", &on_router);
        home
    }

    /// The address of the host `number`, from 0.
    pub fn host(&self, number: u8) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, (10 + number).into()).into()
        } else {
            Ipv4Addr::new(192, 0, 2, 10 + number).into()
        }
    }

    pub fn server(&self) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 2).into()
        } else {
            Router::SERVER.into()
        }
    }

    /// Holds all that `end`, the client or the server, sends for `delay`.
    pub fn delay(end: &Host, delay: Duration) {
        let micros = delay.as_micros();
        end.run(&format!("tc qdisc add dev v0 root netem delay {micros}us limit 1000000"));
    }
}
