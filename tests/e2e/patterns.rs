//! Patterns in place of interface names.

mod host {
    use lab::daemon::{Daemon, PATIENCE};
    use lab::{Host, backend, config_file, wait_for};

    const FILE: &str = "interfaces:
  '*': { ingress: { rate: 1mbit } }
  ppp*: { egress: { rate: 2mbit } }
  ppp1?: { egress: { rate: 3mbit } }
  uplink: { egress: { rate: 4mbit } }
";

    /// Each attachment's device, direction and Mbit/s.
    #[track_caller]
    fn await_shapers(host: &Host, expected: &[&str]) {
        let describe = |it: lab::Status| {
            format!(
                "{} {} {}",
                it.device,
                it.direction,
                it.rate_bits_per_second.unwrap() / 1_000_000
            )
        };
        wait_for(&format!("there are {expected:?}"), PATIENCE, || {
            let mut found: Vec<_> = host.statuses().into_iter().map(describe).collect();
            found.sort();
            found == expected
        });
    }

    #[test]
    fn the_daemon_serves_what_matches_as_it_comes_and_goes_and_a_name_wins() {
        let host = Host::new();
        host.batch(
            "ip",
            "link add ppp0 type veth peer name eth0; link add ppp10 type veth peer name ppp11; \
             link property add dev ppp11 altname uplink",
        );
        let mut daemon = Daemon::start(&host, FILE);
        let others = ["ppp10 egress 3", "ppp11 egress 4"];
        await_shapers(&host, &[&["eth0 ingress 1", "ppp0 egress 2"][..], &others].concat());

        host.fsb("set ppp0 --rate 9mbit").ok();
        host.run("ip link set eth0 name ppp2");
        await_shapers(&host, &["ppp0 egress 9", others[0], others[1], "ppp2 egress 2"]);
        host.batch("ip", "link delete ppp0; link add ppp0 type veth peer name eth1");
        await_shapers(&host, &["eth1 ingress 1", "ppp0 egress 2", others[0], others[1]]);
        assert_eq!(daemon.metrics().values("fsb_attached", &[]), [1.0; 4]);

        host.fsb("set ppp0 --rate 9mbit").ok();
        daemon.reload("interfaces: { ppp?: { egress: { rate: 2mbit } } }").unwrap();
        await_shapers(&host, &["ppp0 egress 2"]);
        host.run("ip link set ppp0 mtu 9000");
        let tight = "interfaces: { ppp?: { egress: { rate: 2mbit, classes: [{ name: a, delay: 20ms }] } } }";
        assert!(daemon.reload(tight).unwrap_err().contains("ppp0 egress"));
    }

    #[test]
    fn a_name_may_hold_any_bytes_and_is_shown_as_text() {
        let host = Host::new();
        let add =
            r#"ip link add "$(printf 'caf\351')" up type veth peer name "$(printf 'e\033[31m')""#;
        lab::Outcome::of(host.command("sh").args(["-c", add])).ok();
        let daemon = Daemon::start(&host, "interfaces: { caf?*: { egress: { rate: 2mbit } } }");
        await_shapers(&host, &[r"caf\xe9 egress 2"]);
        drop(daemon);
        assert!(host.fsb(r"doctor caf\xe9").ok().contains(r"caf\xe9 reports 10 Gbit/s"));
        host.fsb(r"detach caf\xe9").ok();

        let attach = format!("attach --rate 3mbit --backend {}", backend());
        for command in [&attach, "set --m 2", "status", "doctor", "detach"] {
            let text = host.fsb(&format!("{command} e\x1b[31m")).ok();
            assert!(text.contains(r"e\u{1b}[31m") && !text.contains('\x1b'), "{text}");
        }
        await_shapers(&host, &[]);
    }

    #[test]
    fn check_names_what_a_pattern_matches_and_attach_takes_its_settings() {
        let host = Host::new();
        host.run("ip link add ppp0 type veth peer name ppp1");
        let file = config_file(FILE);
        let path = file.path().display();
        host.fsb(&format!("attach ppp0 --config {path} --backend {}", backend())).ok();
        await_shapers(&host, &["ppp0 egress 2"]);
        let text = host.fsb(&format!("check {path}")).ok();
        assert!(text.contains("ppp* egress: 2 Mbit/s; it matches ppp1, ppp0 here"), "{text}");
        assert!(text.contains("* ingress: 1 Mbit/s; it matches no interface here"), "{text}");
    }
}
