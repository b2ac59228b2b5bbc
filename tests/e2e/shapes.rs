//! Packets of unusual shapes get through every redirect. One that did not could panic the kernel.

mod guest {
    use lab::traffic::pattern;
    use lab::wire::Wire;
    use lab::{Host, Outcome, Pair, Router, is_relay, millis, seconds};
    use nix::sys::socket::{setsockopt, sockopt};
    use std::io::{Read, Write};
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};

    const SETTINGS: &str = "--rate 2gbit --flows off --thresholds 4000";

    /// Runs `work` with each back end that this kernel has, and the relay without BTF.
    fn with_each_back_end(host: &Host, place: &str, work: impl Fn()) {
        let attach = |backend| format!("attach {place} {SETTINGS} --backend {backend}");
        let ways: [&dyn Fn() -> Outcome; 3] =
            [&|| host.fsb(&attach("qdisc")), &|| host.fsb(&attach("relay")), &|| {
                host.fsb_without_btf(&attach("relay"))
            }];
        for way in &ways[usize::from(is_relay())..] {
            way().ok();
            work();
            let status = host.status();
            assert_eq!((status.oversize_packets, status.obstacles()), (0, vec![]), "{status:#?}");
            host.fsb(&format!("detach {place}")).ok();
        }
    }

    /// Sends a GSO packet of ten datagrams, and checks that each arrives.
    fn send_ten(from: &Host, to: &Host, address: Ipv4Addr) {
        let receiver = to.enter(|| UdpSocket::bind((address, 0))).unwrap();
        let sender = from.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        setsockopt(&sender, sockopt::UdpGsoSegment, &1001).unwrap();
        sender.send_to(&pattern(10_010), receiver.local_addr().unwrap()).unwrap();
        receiver.set_read_timeout(Some(seconds(5))).unwrap();
        for expected in pattern(10_010).chunks(1001) {
            let mut datagram = [0; 2000];
            let length = receiver.recv(&mut datagram).unwrap();
            assert!(datagram[..length] == *expected);
        }
    }

    #[test]
    fn a_list_of_packets_with_no_headroom_to_spare_is_split() {
        let Router { client, router, server } = &Router::new();
        for (host, wire, end) in [(router, "wan", 1), (server, "v0", 2)] {
            let vlan = format!("link add tagged link {wire} up type vlan id 7");
            host.batch("ip", &format!("{vlan}; address add 203.0.113.{end}/24 dev tagged"));
        }
        router.run("ethtool -K lan gro on rx-gro-list on");
        client.run("ethtool -K v0 tso off");
        let wait = "echo 1000000 >/sys/class/net/lan/gro_flush_timeout";
        Outcome::of(router.command("sh").args(["-c", wait])).ok();
        with_each_back_end(router, "wan", || {
            for address in [Router::SERVER, Ipv4Addr::new(203, 0, 113, 2)] {
                let receiver = server.enter(|| UdpSocket::bind((address, 0))).unwrap();
                let sender = client.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
                let (capture, datagram) = (Wire::capture(router, "lan"), pattern(1201));
                for _ in 0..10 {
                    sender.send_to(&datagram, receiver.local_addr().unwrap()).unwrap();
                }
                receiver.set_read_timeout(Some(seconds(5))).unwrap();
                (0..10).for_each(|_| assert_eq!(receiver.recv(&mut [0; 2000]).unwrap(), 1201));
                assert!(capture.longest() > 10_000, "the router made no list");
            }
        });
    }

    /// TCP's packets are also clones, with their payload outside the linear part.
    #[test]
    fn packets_of_big_tcp_are_split() {
        let Router { client, router, server } = &Router::new();
        let ends = [
            (client, "v0", 1, 2),
            (router, "lan", 1, 1),
            (router, "wan", 2, 1),
            (server, "v0", 2, 2),
        ];
        for (host, device, network, end) in ends {
            host.sysctl(&format!("net/ipv6/conf/{device}/accept_dad"), "0");
            host.sysctl(&format!("net/ipv6/conf/{device}/disable_ipv6"), "0");
            let mut script = format!(
                "link set {device} gso_max_size 180000;
                 address add 2001:db8:{network}::{end}/64 dev {device} nodad"
            );
            if end == 2 {
                script += &format!(
                    "; route add ::/0 via 2001:db8:{network}::1 initcwnd 500 initrwnd 500"
                );
                host.sysctl("net/ipv4/tcp_rmem", "4096 4000000 4000000");
                host.sysctl("net/ipv4/tcp_wmem", "4096 4000000 4000000");
            }
            host.batch("ip", &script);
        }
        router.sysctl("net/ipv6/conf/all/forwarding", "1");
        let address = IpAddr::from(Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 2));
        for place in ["wan", "lan --ingress"] {
            with_each_back_end(router, place, || {
                let (capture, bytes) = (Wire::capture(router, "lan"), pattern(600_000));
                let listener = server.enter(|| TcpListener::bind((address, 0))).unwrap();
                let target = listener.local_addr().unwrap();
                client.enter(|| TcpStream::connect(target)).unwrap().write_all(&bytes).unwrap();
                let (mut stream, mut received) = (listener.accept().unwrap().0, Vec::new());
                stream.set_read_timeout(Some(seconds(5))).unwrap();
                stream.read_to_end(&mut received).unwrap();
                assert!(received == bytes && capture.longest() > 70_000);
            });
        }
    }

    #[test]
    fn a_packet_too_long_for_the_relay_goes_past_it() {
        let Pair { a, b } = &Pair::with("mtu 30000");
        a.fsb("attach v0 --rate 100mbit --backend relay").ok();
        let receiver = b.enter(|| UdpSocket::bind((Pair::B, 9))).unwrap();
        let sender = a.enter(|| UdpSocket::bind((Pair::A, 0))).unwrap();
        receiver.set_read_timeout(Some(millis(500))).unwrap();
        for length in [14_900, 20_000] {
            sender.send_to(&pattern(length), (Pair::B, 9)).unwrap();
            assert_eq!(receiver.recv(&mut vec![0; 30_000]).unwrap(), length);
        }
        let status = a.status();
        assert_eq!((status.total(|it| it.sent_packets), status.exempt_packets["shape"]), (1, 1));
    }

    mod qdisc {
        use super::*;

        #[test]
        fn a_stack_of_devices_with_no_room_for_the_splitter_is_queued_whole() {
            let Pair { a, b } = &Pair::new();
            let mut lower = String::from("v0");
            for level in 1..=7 {
                let name = format!("level{level}");
                let device = if level % 2 == 1 {
                    format!("link add {name} up type bridge; link set {lower} master {name}")
                } else {
                    format!("link add {name} link {lower} up type macvlan")
                };
                let peer = format!("neighbour add {} lladdr 02:00:00:00:00:02 dev {name}", Pair::B);
                a.batch("ip", &format!("{device}; {peer}"));
                lower = name;
            }
            a.attach("v0 --rate 20mbit");
            for (level, whole) in [(6, 0), (7, 1)] {
                a.run(&format!("ip route replace {} dev level{level}", Pair::B));
                send_ten(a, b, Pair::B);
                let status = a.status();
                assert_eq!(
                    (status.exempt_packets["depth"], status.oversize_packets),
                    (whole, whole)
                );
            }
        }

        #[test]
        fn pieces_leave_by_the_same_transmit_queue_as_whole_packets() {
            let Router { client, router, server } = &Router::with("numtxqueues 4 numrxqueues 4");
            client.run("tc qdisc add dev v0 clsact");
            router.attach("wan --rate 20mbit");
            // The server counts by queue only while it polls.
            server.run("ethtool -K v0 gro on");
            router.run("ethtool -K wan tso off");
            for queue in 0..3 {
                // Across a veth this reads as a card's record of the queue that received it.
                let record = format!("matchall action skbedit queue_mapping {}", queue + 1);
                client.run(&format!("tc filter add dev v0 egress prio {} {record}", 9 - queue));
                send_ten(client, server, Router::SERVER);
                let counts = server.run("ethtool -S v0");
                assert!(
                    counts.contains(&format!("rx_queue_{queue}_xdp_packets: 10\n")),
                    "{counts}"
                );
            }
        }
    }
}
