//! With fsb attached, every packet meets the same verdicts and reaches the same place as without.

mod guest {
    use lab::differential::{Hooks, Observations, Offloads, Site};
    use lab::{Outcome, Status, backend, is_relay};

    /// Nothing is dropped at this rate, so whatever is missing was lost.
    const SETTINGS: &str = "--rate 100mbit --flows off --thresholds 1000";
    const ROUNDS: [(Offloads, Hooks); 5] = [
        (Offloads::On, Hooks::None),
        (Offloads::On, Hooks::All),
        (Offloads::Off, Hooks::All),
        (Offloads::Gathered, Hooks::Egress),
        (Offloads::Listed, Hooks::None),
    ];
    /// The devices and flags that the relay refuses.
    const REFUSED: [(&str, &str); 4] =
        [("mgre", ""), ("external", ""), ("external", "--ingress"), ("xfrm", "--ingress")];

    /// Checks that there is something to compare: all flows work, and each hook both counts and drops.
    fn assert_telling(seen: &Observations, hooks: Hooks) {
        let has = |words: &[&str]| seen.iter().any(|line| words.iter().all(|it| line.contains(it)));
        assert!(!has(&["Err"]) && has(&["1000, 1000, 1000, 1000"]), "{seen:#?}");
        assert!(has(&["at_input", ". 311 "]) && has(&["at_forward", ". 311 "]), "{seen:#?}");
        assert_eq!(has(&["at_egress"]), hooks != Hooks::None, "{seen:#?}");
        assert_eq!(has(&["at_ingress"]), hooks == Hooks::All, "{seen:#?}");
        assert_eq!(has(&["at_input", ". 309 "]), hooks != Hooks::All, "{seen:#?}");
        // Only a flow in the flowtable gets this datagram past the forward chain.
        let offloaded =
            seen.iter().any(|line| line.starts_with("wan from client") && line.contains(" 303,"));
        assert_eq!(offloaded, hooks == Hooks::All, "{seen:#?}");
    }

    fn assert_all_queued(status: &Status) {
        let expected: &[_] = match (&*status.device, &*status.direction) {
            // Lists from the client have no room for a second VLAN tag.
            ("wan", "egress") if status.exempt_packets["shape"] != 0 => &["shape"],
            ("mgre", "egress") => &["shape"],
            ("external" | "xfrm", "ingress") => &["state"],
            _ => &[],
        };
        let harmed =
            [status.total(|it| it.dropped_packets), status.lost_packets, status.bypassed_packets];
        assert_eq!(
            (&*status.state, harmed, &status.obstacles()[..]),
            ("scheduling", [0; 3], expected),
            "{status:#?}"
        );
        assert!(status.device != "wan" || status.exempt_packets["shape"] <= 8, "{status:#?}");
        // One round in one family has about 45 packets each way.
        assert!(status.total(|class| class.sent_packets) > 40, "{status:#?}");
        // Frames with two VLAN tags, which wan has, are longer than its MTU allows for.
        let whole = status.device == "wan" || expected == ["shape"];
        assert!(whole || status.oversize_packets == 0, "{status:#?}");
    }

    fn compare(
        site: &Site,
        rounds: &[(Offloads, Hooks)],
        backend: &str,
        settings: &str,
        fsb: impl Fn(&str) -> Outcome,
    ) {
        let observe = |&(offloads, hooks): &_| site.observe(offloads, hooks);
        let without = Vec::from_iter(rounds.iter().map(observe));
        rounds.iter().zip(&without).for_each(|(round, seen)| assert_telling(seen, round.1));
        for device in site.scheduled() {
            for flag in ["", "--ingress"] {
                let outcome =
                    fsb(&format!("attach {device} {flag} {settings} --backend {backend}"));
                if backend == "relay" && REFUSED.contains(&(device, flag)) {
                    outcome.fails(1, &["would lose", "attach to the device that carries it"]);
                } else {
                    outcome.ok();
                }
            }
        }
        for (round, without) in rounds.iter().zip(without) {
            let with = observe(round);
            let (old, new) = (without.difference(&with), with.difference(&without));
            let (old, new) = (Vec::from_iter(old), Vec::from_iter(new));
            assert!(with == without, "in {round:?}, {old:#?} became {new:#?}");
        }
        site.near.statuses().iter().for_each(assert_all_queued);
    }

    #[test]
    fn every_kind_of_link_carries_and_filters_the_same() {
        let site = Site::new(|_| true);
        compare(&site, &ROUNDS, &backend(), SETTINGS, |line| site.near.fsb(line));
    }

    /// On an old kernel the test above has the relay with BTF.
    #[test]
    fn so_it_does_under_a_relay_that_has_no_btf() {
        let names = ["wan", "wan-qinq", "wan-ipsec", "bridged", "6in4", "mgre"];
        let site = Site::new(|link| names.contains(&link.name));
        let rounds = if is_relay() { &ROUNDS[3..] } else { &ROUNDS[1..2] };
        compare(&site, rounds, "relay", SETTINGS, |line| site.near.fsb_without_btf(line));
    }

    #[test]
    fn what_ipsec_decrypts_is_not_queued_a_second_time() {
        let site = Site::new(|link| link.name == "wan-ipsec");
        let received = || {
            site.near.json("ip -json -stats link show wan")[0]["stats64"]["rx"]["packets"].as_u64()
        };
        site.observe(Offloads::Off, Hooks::None);
        site.near.attach(&format!("wan --ingress {SETTINGS}"));
        let before = received().unwrap();
        assert_telling(&site.observe(Offloads::Off, Hooks::None), Hooks::None);
        let queued = site.near.status().total(|class| class.arrived_packets);
        let arrived = received().unwrap() - before;
        assert!(arrived > 50 && queued.abs_diff(arrived) < 10, "{queued} of {arrived}");
    }

    mod relay {
        use super::*;

        #[test]
        fn so_it_does_by_the_fast_path_and_in_batches() {
            let names = ["wan", "wan-qinq", "wan-ipsec", "bridged", "6in4"];
            let site = Site::new(|link| names.contains(&link.name));
            let settings = "--rate 1gbit --flows fair --thresholds 1000";
            compare(&site, &ROUNDS[1..2], "relay", settings, |line| site.near.fsb(line));
        }
    }

    mod qdisc {
        use super::*;

        #[test]
        fn an_ipsec_interface_queues_what_the_link_below_has_queued_already() {
            let site = Site::new(|link| link.name == "xfrm");
            for device in ["core", "xfrm"] {
                site.near.attach(&format!("{device} --ingress {SETTINGS}"));
            }
            assert_telling(&site.observe(Offloads::Off, Hooks::None), Hooks::None);
            for status in site.near.statuses() {
                assert!(status.total(|class| class.sent_packets) > 50, "{status:#?}");
            }
        }
    }
}
