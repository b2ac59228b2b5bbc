//! The flows inside a tunnel that the machine itself carries.

mod guest {
    use lab::frames::DF;
    use lab::traffic::{Datagrams, Route};
    use lab::{Host, Pair, millis, seconds};
    use std::net::Ipv4Addr;

    const RATE: u64 = 2_000_000;

    fn shell(host: &Host, line: &str) -> String {
        lab::Outcome::of(host.command("bash").args(["-ec", line])).ok()
    }

    /// `kind` is for `ip link add`, with numbers in the place of NEAR and FAR.
    fn dig(pair: &Pair, kind: &str) {
        let ends = [(&pair.a, "v0", 1, 2), (&pair.b, "v1", 2, 1)];
        let keys = ends.map(|(host, device, near, far)| {
            host.sysctl(&format!("net/ipv6/conf/{device}/disable_ipv6"), "0");
            let kind = kind.replace("NEAR", &near.to_string()).replace("FAR", &far.to_string());
            host.batch("ip", &format!("addr add 2001:db8::{near}/64 dev {device} nodad; link add inner type {kind}; addr add 203.0.113.{near}/24 dev inner; link set inner up"));
            let start = "wg set inner listen-port 51820 private-key <(wg genkey); wg show inner public-key";
            (kind == "wireguard").then(|| shell(host, start))
        });
        for ((host, _, _, far), key) in ends.into_iter().zip(keys.iter().rev()) {
            if let Some(key) = key {
                host.run(&format!(
                    "wg set inner peer {} endpoint 192.0.2.{far}:51820 allowed-ips 0.0.0.0/0",
                    key.trim()
                ));
            }
        }
    }

    #[test]
    fn a_call_in_a_tunnel_does_not_wait_behind_a_flood_in_it() {
        for (kind, incoming) in [
            ("wireguard", false),
            ("ipip local 192.0.2.NEAR remote 192.0.2.FAR", false),
            ("gre local 192.0.2.NEAR remote 192.0.2.FAR key 7", true),
            ("ip6tnl mode ipip6 local 2001:db8::NEAR remote 2001:db8::FAR", false),
        ] {
            let pair = Pair::new();
            dig(&pair, kind);
            let (host, device) = if incoming { (&pair.b, "v1 --ingress") } else { (&pair.a, "v0") };
            host.attach(&format!("{device} --rate {RATE}"));
            let route = Route { address: Ipv4Addr::new(203, 0, 113, 2), ..pair.forward() };
            let flood = Datagrams { bytes: 1300, ..Datagrams::heavy(DF, 3 * RATE) }.start(route);
            std::thread::sleep(millis(500));
            let call = Datagrams::light(DF).start(route);
            std::thread::sleep(seconds(1));
            let (call, flood) = (call.finish(millis(200)), flood.finish(millis(1500)));
            let longest = call.packets.iter().map(|it| it.delay).max().unwrap();
            assert!(
                flood.lost() != 0 && call.lost() == 0 && longest < millis(15),
                "{kind}: {longest:?}"
            );
        }
    }
}
