//! What cannot be redirected goes past it, and whatever keeps traffic from the queue is named.

use lab::frames::{self, DF, IPV4, UDP};
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Outcome, Pair, Router, backend, millis, seconds};
use std::net::{TcpListener, TcpStream, UdpSocket};

/// Checks that `attach`, `status` and `doctor` all say `words`.
#[track_caller]
fn assert_named(host: &Host, place: &str, backend: &str, words: &str) {
    let attach = host.fsb(&format!("attach {place} --rate 10mbit --backend {backend}"));
    let device = place.split(' ').next().unwrap();
    let (status, doctor) = (host.fsb("status").ok(), host.fsb(&format!("doctor {device}")).stdout);
    assert_eq!(attach.code, Some(0), "{attach:#?}");
    for text in [attach.stderr, status, doctor] {
        assert!(text.contains(words), "no `{words}` in {text}");
    }
}

fn nft(host: &Host, rules: &str) {
    Outcome::of(host.command("nft").arg(rules)).ok();
}

#[test]
fn a_redirect_that_another_shaper_left_takes_nothing_from_the_queue() {
    let pair = Pair::new();
    pair.b.run("ip link add theirs up type ifb");
    let redirect = "u32 match u32 0 0 action mirred egress redirect dev theirs";
    pair.b.batch(
        "tc",
        &format!(
            "qdisc add dev v1 ingress; filter add dev v1 ingress prio 10 protocol all {redirect}"
        ),
    );
    pair.b.attach("v1 --ingress --rate 10mbit");
    let flow = Datagrams::light(DF).start(pair.forward());
    std::thread::sleep(millis(200));
    let flow = flow.finish(millis(100));
    let theirs = &pair.b.json("ip -json -stats link show theirs")[0]["stats64"]["rx"]["packets"];
    let ours = pair.b.status().total(|class| class.sent_packets);
    assert_eq!((flow.count(), ours, theirs.as_u64()), (flow.sent, flow.sent, Some(flow.sent)));
}

mod relay {
    use super::*;

    #[test]
    fn the_loopback_device_is_refused() {
        let Pair { a, .. } = &Pair::new();
        for direction in ["", "--ingress"] {
            a.fsb(&format!("attach lo {direction} --rate 10mbit --backend relay"))
                .fails(1, &["loopback", "veth"]);
        }
        assert_eq!(a.statuses(), []);
    }
}

mod old_kernel {
    use super::*;

    #[test]
    fn a_filter_that_nothing_can_precede_is_named() {
        let Pair { a, .. } = &Pair::new();
        a.batch(
            "tc",
            "qdisc add dev v0 clsact; filter add dev v0 ingress prio 1 matchall action pass",
        );
        assert_named(a, "v0 --ingress", "relay", "the matchall filter of priority 1 runs before");
    }
}

mod guest {
    use super::*;
    use nix::sys::socket::{TimestampingFlag, setsockopt, sockopt};

    #[test]
    fn clock_protocols_go_past_the_relay_and_the_link_is_charged_for_them() {
        let Pair { a, b } = &Pair::new();
        a.fsb("attach v0 --rate 1mbit --flows off --thresholds 500 --backend relay").ok();
        let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
        let ptp = frames::ethernet(IPV4, &frames::ipv4(DF, UDP, &frames::udp(319, 319, 216, 0)));
        (0..400).for_each(|number| sender.send(&frames::numbered(DF, 1000, number)));
        // Half the link for one second.
        for _ in 0..250 {
            sender.send(&ptp);
            std::thread::sleep(millis(4));
        }
        let (timed, queued): (Vec<_>, Vec<_>) =
            capture.waiting().into_iter().partition(|it| *it == ptp);
        assert!(timed.len() == 250 && (60..70).contains(&queued.len()), "{}", queued.len());

        let socket = a.enter(|| UdpSocket::bind((Pair::A, 0))).unwrap();
        setsockopt(&socket, sockopt::Timestamping, &TimestampingFlag::SOF_TIMESTAMPING_TX_HARDWARE)
            .unwrap();
        for length in [48, 1000] {
            socket.send_to(&vec![0; length], (Pair::B, 123)).unwrap();
        }
        assert_eq!(a.status().exempt_packets["timestamp"], 251);
        assert!(a.fsb("status").ok().contains("251 packets went past the queue"));
    }

    #[test]
    fn no_sender_gets_round_the_relays_rate_with_exempt_packets() {
        let ptp = frames::ethernet(IPV4, &frames::ipv4(DF, UDP, &frames::udp(319, 319, 216, 0)));
        for (frame, gap) in [(ptp, millis(1) / 2), (frames::numbered(DF, 16_000, 0), millis(30))] {
            let Pair { a, b } = &Pair::with("mtu 20000");
            a.fsb("attach v0 --rate 1mbit --backend relay").ok();
            let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
            let (start, mut bytes) = (std::time::Instant::now(), 0);
            while start.elapsed() < millis(3000) {
                sender.send(&frame);
                std::thread::sleep(gap);
                bytes += capture.waiting().len() * frame.len();
            }
            let part = bytes as f64 * 8.0 / start.elapsed().as_secs_f64() / 1e6;
            assert!((0.9..1.06).contains(&part), "{part} of the rate in frames of {}", frame.len());
        }
    }

    #[test]
    fn a_bridge_that_calls_the_firewall_keeps_its_translations() {
        let Router { client, router, server } = &Router::new();
        router.run("modprobe br_netfilter");
        router.batch(
            "ip",
            "link add br0 address 02:00:00:00:00:02 up type bridge; link set lan master br0;
             address flush dev lan; address add 192.0.2.2/24 dev br0",
        );
        nft(
            router,
            "table ip service { chain it { type nat hook prerouting priority -100; ip daddr 203.0.113.9 dnat to 198.51.100.2; }; }",
        );
        let _listener = server.enter(|| TcpListener::bind((Router::SERVER, 80))).unwrap();
        router
            .fsb_without_btf("attach br0 --ingress --rate 10mbit --backend relay")
            .fails(1, &["BTF", "bridge-nf-call-iptables"]);
        for backend in [&*backend(), "relay"] {
            assert_named(router, "br0 --ingress", backend, "have been through the IP firewall");
            client
                .enter(|| {
                    TcpStream::connect_timeout(&"203.0.113.9:80".parse().unwrap(), seconds(5))
                })
                .unwrap();
            assert_eq!(router.status().obstacles() == ["state"], backend == "relay");
        }
        router.run("modprobe --remove br_netfilter");
    }

    #[test]
    fn a_flowtable_that_skips_a_device_and_the_loss_of_fq_are_named() {
        let Router { router, .. } = &Router::new();
        router.run("ip link add tagged link wan up type vlan id 7");
        nft(
            router,
            "table inet it { flowtable fast { hook ingress priority 0; devices = { lan, wan }; }; chain it { ct state new; }; }",
        );
        assert_named(router, "tagged", &backend(), "the flowtable fast may forward flows past");

        router.run("tc qdisc add dev wan root fq");
        let attach = router.fsb("attach wan --rate 10mbit --replace");
        assert!(
            attach.stderr.contains("unpaced") && !attach.stderr.contains("flowtable"),
            "{attach:#?}"
        );
    }

    #[test]
    fn a_tunnel_under_the_relay_still_reports_a_narrow_path() {
        let Router { client, router, .. } = &Router::new();
        router.batch(
            "ip",
            "link add narrow up type ipip local 198.51.100.1 remote 198.51.100.2; link set narrow mtu 1480;
             route add 203.0.113.0/24 dev narrow; route add 198.51.100.2 dev wan mtu 1300;
             link add 6rd up type sit local 198.51.100.1",
        );
        router.fsb("attach 6rd --rate 10mbit --backend relay").fails(1, &["no fixed remote end"]);
        router.fsb("attach narrow --rate 10mbit --backend relay").ok();
        let socket = client.enter(|| UdpSocket::bind((Router::CLIENT, 0))).unwrap();
        socket.send_to(&[0; 1400], "203.0.113.9:9").unwrap();
        std::thread::sleep(millis(100));
        assert_eq!(router.status().total(|class| class.sent_packets), 1);
        assert!(client.run("ip route get 203.0.113.9").contains("mtu 1280"));
    }

    mod qdisc {
        use super::*;

        #[test]
        fn a_chain_added_later_holds_even_while_the_macvlan_is_down() {
            let pair = Pair::new();
            pair.b.attach("v1 --ingress --rate 10mbit");
            let run = |dscp, length| {
                let flow = Datagrams::light(dscp).start(pair.forward());
                std::thread::sleep(millis(length));
                flow.finish(millis(100))
            };
            assert_eq!(run(frames::EF, 100).lost(), 0);
            nft(
                &pair.b,
                "table netdev ban { chain it { type filter hook ingress device v1 priority 0; ip dscp ef drop; }; }",
            );
            assert_eq!((run(frames::EF, 100).count(), run(DF, 100).lost()), (0, 0));

            let macvlan = pair.b.devices().into_iter().find(|name| name.ends_with('s')).unwrap();
            pair.b.run(&format!("ip link set {macvlan} down"));
            assert!(run(DF, 2000).lost() <= 30 && run(frames::EF, 100).count() == 0);
            assert_eq!(pair.b.status().state, "helper_broken");

            // Without splitting it is still the way back.
            pair.b.attach("v1 --ingress --rate 10mbit --split off");
            let before = pair.b.status().total(|class| class.sent_packets);
            let (banned, allowed) = (run(frames::EF, 100), run(DF, 100));
            assert_eq!((banned.count(), allowed.lost()), (0, 0));
            let sent = pair.b.status().total(|class| class.sent_packets) - before;
            assert_eq!(sent, banned.sent + allowed.sent);
        }
    }
}
