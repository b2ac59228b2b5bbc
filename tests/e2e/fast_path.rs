//! What the relay leaves in the kernel, and what it writes in batches.

mod relay {
    use lab::frames::{self, DF, EF};
    use lab::traffic::{Datagrams, Received, Transfer};
    use lab::wire::Wire;
    use lab::{Host, Pair, Router, millis, seconds, wait_for};
    use nix::sys::signal::Signal;

    /// Calls `work` while the host's relay stands still, which must take less than half a second.
    fn while_stopped<T>(host: &Host, work: impl FnOnce() -> T) -> T {
        host.signal_relay(Signal::SIGSTOP);
        let result = work();
        host.signal_relay(Signal::SIGCONT);
        result
    }

    fn numbers(frames: Vec<Vec<u8>>) -> Vec<u32> {
        frames.iter().map(|frame| frames::number_of(frame)).collect()
    }

    /// Fills a queue with unmarked packets, and says whether `frame` then gets past a stopped relay.
    fn passes(policy: &str, frame: &[u8]) -> bool {
        let Pair { a, b } = &Pair::new();
        a.configure("attach", "v0", &format!("rate: 1mbit, {policy}"));
        let (wire, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
        let passed = while_stopped(a, || {
            (0..3).for_each(|number| wire.send(&frames::numbered(DF, 1500, number)));
            wire.send(frame);
            numbers(capture.receive_all(millis(30))).contains(&99)
        });
        wait_for("each is counted once", seconds(10), || {
            let status = a.status();
            [status.total(|it| it.arrived_packets), status.total(|it| it.sent_packets)] == [4; 2]
        });
        passed
    }

    #[test]
    fn only_the_top_classs_light_packets_pass_a_backlog_and_only_where_the_hook_can_tell() {
        let (call, game) = (frames::numbered(EF, 200, 99), frames::numbered(1, 200, 99));
        assert!(passes("preset: diffserv4", &call));
        assert!(passes("rules: [{ src-port: 1001, class: voice }]", &game));
        assert!(!passes("preset: diffserv4", &game));
        for policy in [
            "rules: [{ src-port: 1046, class: bulk }]",
            "rules: [{ connmark: 7, class: bulk }]",
            "flows: off",
            "wash: on",
            "preset: ler",
        ] {
            assert!(!passes(policy, &call), "{policy}");
        }
    }

    #[test]
    fn a_packet_never_passes_one_of_its_flow_that_is_with_the_relay() {
        for (place, incoming) in [("v0", false), ("v1 --ingress", true)] {
            let Pair { a, b } = &Pair::new();
            let host = if incoming { b } else { a };
            host.attach(&format!("{place} --rate 10mbit"));
            let receiver = b.enter(|| std::net::UdpSocket::bind((Pair::B, 9))).unwrap();
            let sender = a.enter(|| std::net::UdpSocket::bind((Pair::A, 0))).unwrap();
            socket2::SockRef::from(&sender).set_tos_v4(u32::from(EF) << 2).unwrap();
            let send =
                |number: u8, size| sender.send_to(&vec![number; size], (Pair::B, 9)).unwrap();
            let received = || {
                receiver.set_read_timeout(Some(millis(50))).unwrap();
                let mut first = [0];
                Vec::from_iter(std::iter::from_fn(|| {
                    receiver.recv(&mut first).ok().map(|_| first[0])
                }))
            };
            let early = while_stopped(host, || {
                // This burst is more than is light, and the last has its tokens and an idle link again.
                (0..8).for_each(|number| _ = send(number, 1400));
                std::thread::sleep(millis(50));
                send(8, 10);
                received()
            });
            assert!((1..8).contains(&early.len()), "{early:?}");
            wait_for("they have left", seconds(5), || {
                host.status().class("voice").sent_packets == 9
            });
            assert_eq!([early, received()].concat(), Vec::from_iter(0..9));
            send(9, 10);
            assert_eq!(received(), [9]);
            let again = while_stopped(host, || (send(10, 10), received()).1);
            assert_eq!(again, [10], "the fast path opens again");
        }
    }

    mod guest {
        use super::*;

        #[test]
        fn a_call_keeps_its_bound_through_stops_and_is_charged_to_the_link() {
            let pair = Pair::new();
            pair.a.attach("v0 --rate 2mbit");
            let flood = Datagrams::heavy(DF, 3_000_000).start(pair.forward());
            let call = Datagrams { bytes: 500, ..Datagrams::light(EF) }.start(pair.forward());
            for _ in 0..10 {
                while_stopped(&pair.a, || std::thread::sleep(millis(50)));
                std::thread::sleep(millis(50));
            }
            let steady = lab::wire::wall_clock() + millis(200);
            std::thread::sleep(millis(2300));
            let (call, flood) = (call.finish(millis(0)), flood.finish(millis(600)));
            assert!(call.lost() == 0 && call.in_order() && call.delay(1.0).unwrap() < millis(1));

            let window = steady..steady + seconds(2);
            let within = |flow: &Received| {
                flow.packets.iter().filter(|it| window.contains(&it.arrived)).count()
            };
            let bits = 8 * (500 * within(&call) + 1514 * within(&flood));
            assert!(bits.abs_diff(4_000_000) < 40_000, "{bits} bits in two seconds");
            let voice = pair.a.status().class("voice").clone();
            assert_eq!(
                [voice.arrived_packets, voice.sent_packets, voice.sent_bytes / 500],
                [call.sent; 3]
            );
            assert_eq!([voice.late_packets, voice.dropped_packets, voice.overflows], [0; 3]);
        }

        #[test]
        fn on_a_fast_link_gso_packets_are_joined_again_with_their_bytes_and_marks() {
            for place in ["wan", "lan --ingress"] {
                let network = Router::new();
                let Router { router, server, .. } = &network;
                router.attach(&format!("{place} --rate 600mbit"));
                router.run(
                    "nft add table inet t ; add chain inet t c { type filter hook forward priority 0 ; } ; \
                     add rule inet t c meta mark set 7",
                );
                // The far end checks the pieces that the router's kernel makes of them.
                server.run("ethtool -K v0 rx off");
                router.batch(
                    "tc",
                    "qdisc replace dev wan root handle 1: prio; \
                     filter add dev wan parent 1: handle 7 fw flowid 1:1",
                );
                for offload in ["on", "off"] {
                    router.run(&format!("ethtool -K wan tx {offload}"));
                    let capture = Wire::capture(server, "v0");
                    let transfers = [(); 2].map(|()| Transfer::start(network.upstream()));
                    std::thread::sleep(millis(150));
                    assert!(transfers.map(Transfer::finish).iter().all(|&bytes| bytes > 300_000));
                    assert_eq!(capture.longest() > 1514, offload == "on");
                }
                let status = router.drained_status();
                assert_eq!((status.lost_packets, status.oversize_packets), (0, 0));
                let bands = router.run("tc -stats class show dev wan");
                let idle = bands.matches("Sent 0 bytes").count();
                assert!(idle == 2 && !bands.lines().nth(1).unwrap().contains("Sent 0 "), "{bands}");
            }
        }
    }
}
