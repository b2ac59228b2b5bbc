//! Coming from another shaper: `import`, `attach --replace` and `show`.

use lab::frames::{self, DF};
use lab::steps::Fault;
use lab::wire::Wire;
use lab::{Host, Outcome, Pair, backend, binary, config_file, millis};

const TBF: &str = "tbf rate 10mbit burst 10k limit 100k";
const REDIRECT: &str = "u32 match u32 0 0 flowid 1:1 action mirred egress redirect dev ifb0";

/// Shapes v0's incoming traffic on ifb0, as sqm-scripts does.
fn add_shaper(host: &Host) {
    host.run("ip link add ifb0 up type ifb");
    host.batch(
        "tc",
        &format!(
            "qdisc add dev ifb0 root {TBF}; qdisc add dev v0 ingress; \
             filter add dev v0 parent ffff: protocol all prio 10 {REDIRECT}"
        ),
    );
}

fn filters(host: &Host) -> String {
    host.run("tc filter show dev v0 ingress")
}

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "wanted {words:?}:\n{text}");
}

/// Runs a shell's command line, in which `fsb` is the binary under test.
fn shell(host: &Host, line: &str) -> Outcome {
    let line = line.replace("fsb ", "\"$0\" ");
    Outcome::of(host.command("sh").args(["-c", &line]).arg(binary()))
}

/// Fails each step of `arguments` in turn, on a host that has another shaper.
fn strike_takeover(arguments: &str) {
    let fresh = || {
        let pair = Pair::new();
        add_shaper(&pair.a);
        pair.a.run(&format!("tc qdisc add dev v0 root {TBF}"));
        pair
    };
    let picture = |host: &Host| (host.picture(), filters(host).contains("Redirect to device ifb0"));
    let (attach, pair) = (format!("attach v0 --rate 5mbit --replace {arguments}"), fresh());
    let (before, mut steps) = (picture(&pair.a), fresh().a.steps(&attach));
    steps.retain(|step| step.changes);
    // The last one removes the ifb device, which by then nothing uses.
    let last = steps.pop().unwrap();
    for step in steps {
        pair.a.fsb_with(Fault::OutOfMemory, step, &attach).fails(1, &["Cannot allocate memory"]);
        assert_eq!(picture(&pair.a), before, "{step:?}");
    }
    pair.assert_connected();
    pair.a.fsb_with(Fault::OutOfMemory, last, &attach).fails(0, &["run `ip link delete ifb0`"]);
    pair.assert_connected();
}

mod guest {
    use super::*;
    use lab::seconds;
    use lab::traffic::{Datagrams, Received};
    use lab::wire::wall_clock;
    use std::time::Duration;

    /// One frame for each code point, and each of a size of its own.
    fn send_every_code_point(from: &Host, device: &str) {
        let sender = Wire::sender(from, device);
        for dscp in 0..64 {
            sender.send(&frames::numbered(dscp, 100 + usize::from(dscp), 0));
            std::thread::sleep(millis(3));
        }
        std::thread::sleep(millis(100));
    }

    /// The packets a second that arrived in the second before `end`.
    fn pace(flow: &Received, end: Duration) -> f64 {
        let times = flow.packets.iter().map(|packet| packet.arrived);
        let times = Vec::from_iter(times.filter(|time| (end - seconds(1)..end).contains(time)));
        (times.len() - 1) as f64 / (times[times.len() - 1] - times[0]).as_secs_f64()
    }

    #[test]
    fn cake_is_imported_and_taken_over_under_traffic_with_its_rate_overhead_and_classes() {
        let pair = Pair::new();
        let Pair { a, b } = &pair;
        a.run("ip link add ifb0 up type ifb");
        a.batch(
            "tc",
            "qdisc add dev v0 root cake bandwidth 1mbit diffserv4 pppoe-ptm ether-vlan memlimit 1m; \
             qdisc add dev ifb0 root cake bandwidth 1500kbit precedence raw overhead 30 atm flows; \
             qdisc add dev v0 ingress; \
             filter add dev v0 parent ffff: matchall action connmark action mirred egress redirect dev ifb0",
        );
        let send_both_ways = || [(a, "v0"), (b, "v1")].map(|it| send_every_code_point(it.0, it.1));
        send_both_ways();
        let tins = ["v0", "ifb0"].map(|device| {
            let qdisc = &a.json(&format!("tc -json -stats qdisc show dev {device} root"))[0];
            let highest_first = qdisc["tins"].as_array().unwrap().iter().rev();
            Vec::from_iter(highest_first.map(|tin| tin["sent_bytes"].as_u64().unwrap()))
        });

        let imported = a.fsb("import");
        imported.fails(0, &["v0 egress: `memlimit 1048576b` does not carry over"]);
        for listing in ["tc -stats qdisc", "tc -json qdisc"] {
            assert_eq!(shell(a, &format!("{listing} | fsb import -")).ok(), imported.stdout);
        }
        let file = config_file(&imported.stdout);
        let path = file.path().display();
        a.fsb(&format!("check {path}")).ok();

        // Small packets, so that a wrong overhead shows in their rate.
        let flood = |interval| Datagrams { dscp: DF, bytes: 250, interval };
        let flows = [(1500, pair.forward()), (1400, pair.backward())]
            .map(|(micros, route)| flood(Duration::from_micros(micros)).start(route));
        std::thread::sleep(millis(1300));
        let under_cake = wall_clock();
        let said =
            ["", "--ingress"].map(|it| a.attach(&format!("v0 {it} --config {path} --replace")));
        std::thread::sleep(millis(1300));
        let under_fsb = wall_clock();
        // A frame counts as 236 + 34 bytes with PTM's share, and as 250 + 30 in six cells.
        for (flow, expected) in flows.into_iter().zip([1e6 / 8.0 / 275.0, 1.5e6 / 8.0 / 318.0]) {
            let flow = flow.finish(millis(50));
            let paces = [under_cake, under_fsb].map(|end| pace(&flow, end));
            println!("CAKE and fsb sent {paces:.1?} packets a second, of {expected:.1}");
            assert!(paces.iter().all(|pace| (pace / expected - 1.0).abs() < 0.01), "{paces:?}");
            let gaps =
                flow.packets.windows(2).map(|it| it[1].arrived.saturating_sub(it[0].arrived));
            assert!(gaps.max().unwrap() < seconds(1), "the takeover cut the link");
        }
        assert_has(
            &said.concat(),
            &[
                "removed a cake qdisc",
                "removed the redirect to ifb0",
                "connmark",
                "removed the device ifb0",
            ],
        );
        let left = a.run("tc qdisc") + &filters(a) + &a.devices().concat();
        assert!(!["cake", "mirred", "ifb0"].iter().any(|word| left.contains(word)), "{left}");

        lab::wait_for("the queues are empty", seconds(30), || {
            a.statuses().iter().all(|status| status.total(|class| class.backlog_packets) == 0)
        });
        let bytes =
            || Vec::from_iter(a.statuses().iter().map(|it| it.each(|class| class.sent_bytes)));
        let before = bytes();
        send_both_ways();
        for ((after, before), tins) in bytes().iter().zip(before).zip(tins) {
            assert_eq!(Vec::from_iter(after.iter().zip(before).map(|(a, b)| a - b)), tins);
        }
    }
}

mod old_kernel {
    use super::*;

    #[test]
    fn the_ingress_qdisc_makes_way_and_comes_back_after_a_failure() {
        strike_takeover("");
        let pair = Pair::new();
        add_shaper(&pair.a);
        pair.a.attach("v0 --rate 5mbit --replace --ingress");
        pair.a.attach("v0 --rate 5mbit");
        pair.a.fsb("detach v0").ok();
        assert!(!pair.a.run("tc qdisc").contains("ffff:"));
    }
}

mod host {
    use super::*;
    use lab::daemon::Daemon;

    #[test]
    fn a_redirect_goes_only_with_replace_and_other_filters_and_their_devices_stay() {
        let pair = Pair::new();
        let a = &pair.a;
        a.batch("ip", "link add spy up type ifb; link add other type veth peer name end");
        add_shaper(a);
        let theirs = "u32 match ip dport 53 0xffff action mirred egress redirect dev spy";
        a.batch(
            "tc",
            &format!(
                "filter add dev v0 ingress protocol all prio 10 {theirs}; \
                 filter add dev v0 ingress protocol ipv6 prio 11 {REDIRECT}; \
                 qdisc add dev other clsact; filter add dev other ingress {REDIRECT}"
            ),
        );
        let advice = ["a tbf qdisc on ifb0", "fsb attach v0 --ingress --replace"];
        for flags in ["--ingress", "--replace"] {
            a.fsb(&format!("attach v0 --rate 5mbit {flags} --backend {}", backend()))
                .fails(0, &advice);
        }
        for command in ["status", "doctor v0"] {
            assert_has(&a.fsb(command).ok(), &advice);
        }

        let replaced = a.fsb("attach v0 --rate 5mbit --ingress --replace");
        replaced.fails(0, &["ifb0 stays, as another filter sends to it"]);
        assert_has(&replaced.stdout, &["filter of priority 10", "filter of priority 11"]);
        let left = filters(a);
        assert!(
            left.contains("device spy") && !left.contains("ifb0") && !left.contains("pref 11"),
            "{left}"
        );
        assert!(a.statuses().iter().all(|status| status.warnings.is_empty()));
        pair.assert_connected();

        assert_has(
            &a.attach("other --rate 5mbit --ingress --replace"),
            &["the device ifb0, which had a tbf"],
        );
        assert!(a.devices().contains(&"spy".into()) && !a.devices().contains(&"ifb0".into()));
    }

    #[test]
    fn a_takeover_that_fails_leaves_the_other_shaper_as_it_was() {
        strike_takeover("--ingress --backend relay");
    }

    #[test]
    fn the_daemon_takes_over_and_logs_the_files_doubtful_values() {
        let Pair { a, .. } = &Pair::new();
        add_shaper(a);
        let daemon = Daemon::start(a, "interfaces: { v0: { ingress: { rate: 5000000 } } }");
        daemon.await_log("line 1: interfaces.v0.ingress.rate: the rate `5000000` has no unit", 1);
        daemon.await_log("v0 ingress: destroyed the device ifb0", 1);
        add_shaper(a);
        daemon.await_log("v0 ingress: destroyed the device ifb0", 2);
        assert_eq!(filters(a), "");
    }

    #[test]
    fn show_and_status_give_back_what_attach_takes() {
        let Pair { a, .. } = &Pair::new();
        let text = "\
interfaces:
  v0:
    egress:
      rate: 20mbit
      link: pppoe-ptm ether-vlan
      fwmark: 0xf0
      rtt: 30ms
      backend: relay
      classes:
        - { name: \"a: b\", delay: 5ms, match: [{ protocol: [udp], dst-port: [53, 80-90] }], police: { rate: 25% } }
        - { name: rest, threshold: 99 }
    ingress:
      rate: 50mbit
      preset: precedence
      backend: relay
";
        let attach = |text: &str| {
            let file = config_file(text);
            let path = file.path().display();
            for flag in ["", "--ingress"] {
                shell(a, &format!("fsb attach v0 {flag} --config - <{path}")).ok();
            }
            serde_json::from_str::<serde_json::Value>(&a.fsb("status --json").ok()).unwrap()
        };
        assert_eq!(a.fsb("show").ok(), "interfaces: {}\n");
        let status = attach(text);
        assert_eq!(a.fsb("show v0").ok(), text);
        let settings = &status["interfaces"][1]["settings"];
        for (key, value) in
            [("rate", "50mbit"), ("link", "raw"), ("hosts", "destination"), ("wash", "off")]
        {
            assert_eq!(settings[key], value);
        }
        let whole = a.fsb("show --all").ok();
        a.fsb("detach v0").ok();
        assert_eq!(attach(&whole), status);
    }

    #[test]
    fn the_mark_picks_the_class_ahead_of_all_rules() {
        let pair = Pair::new();
        let a = &pair.a;
        a.configure(
            "attach",
            "v0",
            "rate: 5mbit, fwmark: 0xf00, rules: { class: video, protocol: udp }",
        );
        let socket = a.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
        for mark in [0x1ff, 0x200, 0x200, 0xf400, 0x400, 0x400, 0x500, 0x4, 0, 0] {
            socket2::SockRef::from(&socket).set_mark(mark).unwrap();
            socket.send_to(b"marked", (Pair::B, 9)).unwrap();
        }
        let arrived = || a.status().each(|class| class.arrived_packets);
        lab::wait_for("all have arrived", lab::seconds(10), || arrived().iter().sum::<u64>() == 10);
        assert_eq!(arrived(), [3, 4, 2, 1]);
    }

    #[test]
    fn flags_in_cakes_manner_are_accepted_or_respelled_and_doubts_are_voiced() {
        let Pair { a, .. } = &Pair::new();
        a.attach("--link pppoe-ptm ether-vlan mpu 64 v0 --rate 5mbit");
        assert_has(&a.fsb("show").ok(), &["link: pppoe-ptm ether-vlan mpu 64\n"]);
        for (flags, advice) in [
            ("--overhead 18", "`--link \"overhead 18\"`"),
            ("--bandwidth=20mbit", "`--rate 20mbit`"),
            ("diffserv4", "`--preset diffserv4`"),
            ("--flows on", "`--flows fair`"),
            ("--discipline prio", "`--discipline hol`"),
            ("--rat 5mbit", "did you mean `--rate`"),
        ] {
            a.fsb(&format!("set v0 {flags}")).fails(2, &[advice]);
        }
        let file = config_file(
            "interfaces: { v0: { egress: { rate: 20000000, classes: [{ name: a, delay: 5ms }, { name: b, delay: 20m }] } } }",
        );
        for command in ["check", "set v0 --config", "attach v0 --config"] {
            let outcome = a.fsb(&format!("{command} {}", file.path().display()));
            outcome.fails(0, &["20000000kbit", "20ms", "nothing can reach the class a"]);
        }
        a.fsb("set v0 --preset diffserv3 --rate 20000").fails(0, &["20000kbit"]);
    }
}
