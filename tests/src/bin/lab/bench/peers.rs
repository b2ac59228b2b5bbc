//! fsb and the qdiscs that it is measured beside, each set up to shape a device.

use lab::Host;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shaper {
    Fsb,
    Cake,
    HtbFqCodel,
    Priority,
    Fifo,
}

/// The TOS bytes of EF, AF41 and CS1, and their HTB classes. All else goes to the third.
const TIERS: [(u8, u8); 3] = [(0xb8, 1), (0x88, 2), (0x20, 4)];

impl Shaper {
    pub const ALL: [Self; 5] =
        [Self::Fsb, Self::Cake, Self::HtbFqCodel, Self::Priority, Self::Fifo];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fsb => "fsb",
            Self::Cake => "CAKE",
            Self::HtbFqCodel => "HTB with fq_codel",
            Self::Priority => "strict priority",
            Self::Fifo => "FIFO",
        }
    }

    pub fn shape_egress(self, host: &Host, device: &str, rate: u64) {
        // Unlike HTB it splits GSO packets, so that priority is not lost behind one.
        let burst = (rate / 8 / 10_000).max(3028);
        let one_class =
            format!("qdisc add dev {device} root handle 1: tbf rate {rate} burst {burst} limit 1m");
        let commands = match self {
            Self::Fsb => return drop(host.attach(&format!("{device} --rate {rate}"))),
            Self::Cake => format!("qdisc add dev {device} root cake bandwidth {rate} diffserv4"),
            Self::HtbFqCodel => htb_with_fq_codel(device, rate, ""),
            Self::Priority => format!(
                "{one_class}; qdisc add dev {device} parent 1:1 handle 2: prio; \
                 filter add dev {device} parent 2: protocol ip u32 match ip tos 0xb8 0xfc flowid 2:1"
            ),
            Self::Fifo => {
                format!("{one_class}; qdisc add dev {device} parent 1:1 pfifo limit 1000")
            }
        };
        host.batch("tc", &commands);
    }

    pub fn shape_ingress(self, host: &Host, device: &str, rate: u64) {
        if self == Self::Fsb {
            return drop(host.attach(&format!("{device} --ingress --rate {rate}")));
        }
        self.shape_egress(host, redirect_to_ifb(host, device), rate);
    }

    /// Shapes one direction of a home router's uplink. `flags` are in the shaper's own words.
    pub fn shape_uplink(self, router: &Host, incoming: bool, rate: u64, flags: &str) {
        if self == Self::Fsb {
            let side = if incoming { "--ingress" } else { "" };
            return drop(router.attach(&format!("wan {side} --rate {rate} {flags}")));
        }
        assert!(self == Self::Cake, "only fsb and CAKE know hosts");
        let (device, hosts) = if incoming {
            (redirect_to_ifb(router, "wan"), "dual-dsthost ingress")
        } else {
            ("wan", "dual-srchost")
        };
        router.run(&format!(
            "tc qdisc add dev {device} root cake bandwidth {rate} diffserv4 nat {hosts} {flags}"
        ));
    }
}

/// Sends all that `device` receives through a new device, and returns that one's name.
fn redirect_to_ifb(host: &Host, device: &str) -> &'static str {
    host.batch("ip", "link add incoming type ifb; link set incoming up txqueuelen 1000");
    let redirect = "matchall action mirred egress redirect dev incoming";
    host.batch(
        "tc",
        &format!("qdisc add dev {device} ingress; filter add dev {device} ingress {redirect}"),
    );
    "incoming"
}

/// Four classes by priority, each sure of a quarter of `rate`. `leaf` holds fq_codel's options.
pub fn htb_with_fq_codel(device: &str, rate: u64, leaf: &str) -> String {
    // HTB's own choice of burst would hold it under a high rate.
    let burst = if rate > 1_000_000_000 { "burst 100m cburst 100m" } else { "" };
    let mut commands = format!(
        "qdisc add dev {device} root handle 1: htb default 3; \
         class add dev {device} parent 1: classid 1:9 htb rate {rate} quantum 1514 {burst}"
    );
    for class in 1..=4 {
        commands += &format!(
            "; class add dev {device} parent 1:9 classid 1:{class} htb rate {} ceil {rate} prio {class} quantum 1514 {burst}; \
             qdisc add dev {device} parent 1:{class} fq_codel {leaf}",
            rate / 4
        );
    }
    for (tos, class) in TIERS {
        commands += &format!(
            "; filter add dev {device} parent 1: protocol ip prio 1 u32 match ip tos {tos:#x} 0xfc flowid 1:{class}"
        );
    }
    commands
}
