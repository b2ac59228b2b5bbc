//! Attachments that the releases' real binaries made, and what any replacement keeps.

use lab::daemon::{Daemon, PATIENCE};
use lab::frames::{self, AF41, DF, EF};
use lab::kernel::Baseline;
use lab::release::{self, Release};
use lab::steps::Fault;
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Outcome, Pair, Status, backend, config_file, millis, wait_for};
use nix::sys::signal::Signal;
use serde_json::Value;

/// Checks that `new` says all that `old` does. It may have more fields.
#[track_caller]
fn assert_covers(new: &Value, old: &Value, path: &str) {
    match (new, old) {
        (Value::Object(_), Value::Object(old)) => {
            old.iter().for_each(|(key, old)| assert_covers(&new[key], old, key));
        }
        (Value::Array(new), Value::Array(old)) if new.len() == old.len() => {
            new.iter().zip(old).for_each(|(new, old)| assert_covers(new, old, path));
        }
        _ => assert_eq!(new, old, "{path}"),
    }
}

fn json(outcome: Outcome) -> Value {
    serde_json::from_str(&outcome.ok()).unwrap()
}

/// Sends `count` frames each way, and waits until each of `a`'s attachments has counted them.
#[track_caller]
fn offer(Pair { a, b }: &Pair, dscp: u8, bytes: usize, count: u32) {
    let arrived = || -> Vec<_> {
        a.statuses().iter().map(|it| it.total(|class| class.arrived_packets)).collect()
    };
    let wanted: Vec<_> = arrived().iter().map(|before| before + u64::from(count)).collect();
    for wire in [Wire::sender(a, "v0"), Wire::sender(b, "v1")] {
        (0..count).for_each(|number| wire.send(&frames::numbered(dscp, bytes, number)));
    }
    wait_for("they are counted, once each", PATIENCE, || arrived() == wanted);
}

/// `status` as it must be once its queue has been lost.
fn after_reset(mut status: Status) -> Status {
    for class in status.classes.iter_mut().chain(&mut status.removed_classes) {
        let queued = std::mem::take(&mut class.backlog_packets);
        class.dropped_packets += queued;
        *class.drops.get_mut("reset").unwrap() += queued;
    }
    status
}

/// Runs `work`, and checks all the while that `host`'s counters never fall.
fn watching<T: Send>(host: &Host, work: impl FnOnce() -> T + Send) -> T {
    let mut before = host.statuses();
    std::thread::scope(|scope| {
        let work = scope.spawn(work);
        loop {
            let (finished, now) = (work.is_finished(), host.statuses());
            assert_eq!(now.len(), before.len());
            now.iter().zip(&before).for_each(|(now, before)| now.assert_follows(before));
            if finished {
                return work.join().unwrap();
            }
            before = now;
            std::thread::sleep(millis(20));
        }
    })
}

#[test]
fn readers_show_the_releases_attachments_and_set_and_attach_keep_every_counter() {
    for release in &Release::all() {
        let (pair, baseline) = (Pair::with("mtu 7000"), Baseline::now());
        let (a, bare) = (&pair.a, pair.a.picture());
        for direction in ["", "--ingress"] {
            let settings = format!("--rate 10mbit --flows off --backend {}", backend());
            release.fsb(a, &format!("attach v0 {direction} {settings}")).ok();
        }
        offer(&pair, AF41, 200, 5);
        // Two classes go. The first frame then holds the link for most of a minute.
        let settings = "--rate 1kbit --thresholds 3,6 --m 2 --discipline hol";
        for direction in ["", "--ingress"] {
            release.fsb(a, &format!("set v0 {direction} {settings}")).ok();
        }
        offer(&pair, DF, 7000, 9);
        offer(&pair, EF, 1500, 2);

        let (old, attached) = (json(release.fsb(a, "status --json")), (a.picture(), a.processes()));
        assert_covers(&json(a.fsb("status --json")), &old, "");
        let before = a.statuses();
        for status in &before {
            assert!(
                status.attached && status.total(|class| class.backlog_packets) >= 6,
                "{status:?}"
            );
            assert!(status.total(|class| class.dropped_packets) > 0, "{status:?}");
            assert_eq!(status.class("video").sent_bytes, 1000);
        }
        assert!(a.fsb("status").ok().contains("1 kbit/s, hol, m = 2"));
        assert_eq!((a.picture(), a.processes()), attached);
        assert_covers(&json(release.fsb(a, "status --json")), &old, "");

        a.fsb("set v0 --thresholds 3,3").fails(1, &["must rise"]);
        a.fsb("set v0").ok();
        a.fsb(
            "attach v0 --ingress --rate 1kbit --thresholds 3,6 --m 2 --discipline hol --flows off",
        )
        .ok();
        assert_eq!(a.statuses(), before.into_iter().map(after_reset).collect::<Vec<_>>());
        release.fsb(a, "status").fails(1, &["layout version"]);
        assert_eq!(a.processes().len(), attached.1.len());
        assert!(a.processes().iter().all(|relay| !attached.1.contains(relay)));
        offer(&pair, EF, 100, 1);

        a.fsb("detach v0").ok();
        assert_eq!((a.picture(), a.processes()), (bare, vec![]));
        baseline.assert_nothing_left();
    }
}

#[test]
fn the_releases_attachments_are_examined_exported_and_detached() {
    for release in &Release::all() {
        let (pair, baseline) = (Pair::new(), Baseline::now());
        let (a, bare) = (&pair.a, pair.a.picture());
        for direction in ["", "--ingress"] {
            release
                .fsb(a, &format!("attach v0 {direction} --rate 10mbit --backend {}", backend()))
                .ok();
        }
        offer(&pair, EF, 100, 3);
        let report = a.fsb("doctor v0").ok();
        assert_eq!(report.matches("gress is scheduled by").count(), 2, "{report}");
        let daemon = Daemon::start(a, "interfaces: {}");
        let sent = daemon.metrics().values("fsb_sent_bytes_total", &[("class", "voice")]);
        assert_eq!(sent, [300.0, 300.0]);
        drop(daemon);

        for helper in a.devices().iter().filter(|name| name.starts_with("fsb")) {
            a.run(&format!("ip link set {helper} down"));
        }
        wait_for("the relays end", PATIENCE, || a.processes().is_empty());
        assert!(a.statuses().iter().all(|status| status.state != "scheduling"));
        assert_covers(&json(a.fsb("status --json")), &json(release.fsb(a, "status --json")), "");

        a.fsb("detach v0").ok();
        assert_eq!(a.picture(), bare);
        baseline.assert_nothing_left();
    }
}

#[test]
fn the_daemon_replaces_the_releases_attachments_under_traffic() {
    for release in &Release::all() {
        let file = "interfaces: { v0: { egress: { rate: 20mbit }, ingress: { rate: 50mbit } } }";
        let pair = Pair::new();
        let a = &pair.a;
        let daemon = Daemon::start_binary(a, &release.file("fsb"), file);
        release.fsb(a, "set v0 --m 3 --preset diffserv3").ok();
        daemon.stop(Signal::SIGTERM);
        offer(&pair, EF, 100, 3);

        let flows =
            [pair.forward(), pair.backward()].map(|route| Datagrams::light(DF).start(route));
        let daemon = watching(a, || Daemon::start(a, file));
        daemon.await_log("replaced the programs of another release", 2);
        for (flow, status) in flows.map(|flow| flow.finish(millis(200))).iter().zip(a.statuses()) {
            // The kernel itself drops what comes while it swaps two qdiscs.
            assert!(flow.lost() <= 1 && flow.in_order(), "{} were lost", flow.lost());
            let sent = status.total(|class| class.sent_packets);
            assert!(sent.abs_diff(3 + flow.count()) <= 1, "{} came: {status:?}", flow.count());
        }
        let egress = &a.statuses()[0];
        assert_eq!((egress.m, egress.classes.len()), (3, 3), "`fsb set` stands");
        let page = daemon.metrics();
        let exported = page.values("fsb_sent_packets_total", &[("direction", "egress")]);
        assert_eq!(exported.iter().sum::<f64>(), egress.total(|class| class.sent_packets) as f64);
        assert_eq!(page.values("fsb_repairs_total", &[]), [0.0, 0.0]);
        daemon.stop(Signal::SIGTERM);

        let _daemon = Daemon::start(a, "interfaces: {}");
        assert_eq!(a.statuses(), [], "they are still the daemon's");
    }
}

/// It has a value of every unit, and is too long to be stored beside the engine.
fn detailed_file() -> String {
    let hosts = Vec::from_iter((1..150).map(|host| format!("198.51.100.{host}"))).join(", ");
    let classes = "[{ name: calls, delay: 9.5ms, dscp: [46, CS5], police: { rate: 25%, burst: 9kB } }, \
                   { name: rest, delay: 0.1s }]";
    let rules =
        format!("[{{ protocol: udp, dst: [{hosts}], dst-port: 53, mark: 16, class: calls }}]");
    let egress = format!("rules: {rules}, classes: {classes}, link: docsis, rate: 20.5 Mbit/s");
    format!("interfaces: {{ v0: {{ egress: {{ {egress} }} }} }}")
}

#[test]
fn a_daemon_knows_the_file_that_a_release_applied_and_applies_one_that_has_changed() {
    let file = detailed_file();
    for release in &Release::all() {
        for (now, factor) in [(file.clone(), 3), (file.replace("9.5ms", "9.6ms"), 1)] {
            let Pair { a, .. } = &Pair::new();
            let daemon = Daemon::start_binary(a, &release.file("fsb"), &file);
            release.fsb(a, "set v0 --m 3").ok();
            daemon.stop(Signal::SIGTERM);
            let shown = a.fsb("show").ok();
            assert!(shown.contains("198.51.100.149"), "{shown}");
            Daemon::start(a, &now).await_log("replaced the programs of another release", 1);
            assert_eq!((a.status().m, a.fsb("show").ok() == shown), (factor, factor == 3));
        }
    }
}

#[test]
fn counters_pass_through_each_release_in_turn() {
    let pair = Pair::new();
    let a = &pair.a;
    for release in &Release::all() {
        for direction in ["", "--ingress"] {
            let settings = format!("--rate 10mbit --backend {}", backend());
            release.fsb(a, &format!("attach v0 {direction} {settings}")).ok();
        }
        offer(&pair, EF, 100, 2);
        wait_for("they are sent", PATIENCE, || {
            a.statuses().iter().all(|it| it.total(|class| class.backlog_packets) == 0)
        });
        assert_covers(&json(a.fsb("status --json")), &json(release.fsb(a, "status --json")), "");
    }
    let before = a.statuses();
    assert!(
        before.iter().all(|it| it.class("voice").sent_packets == 2 * Release::all().len() as u64)
    );
    a.fsb("set v0").ok();
    a.fsb("set v0 --ingress").ok();
    assert_eq!(a.statuses(), before);
}

#[test]
fn the_last_releases_autorate_is_shown_while_its_daemon_steers() {
    let (Pair { a, .. }, release) = (&Pair::new(), Release::last());
    let policy = "rate: 12mbit, autorate: { reflectors: [192.0.2.77, '2001:db8::77'] }";
    let file = format!("interfaces: {{ v0: {{ egress: {{ {policy} }} }} }}");
    let _daemon = Daemon::start_binary(a, &release.file("fsb"), &file);
    let autorate = |outcome| json(outcome)["interfaces"][0]["autorate"].take();
    wait_for("both say the same of probes that go unanswered", PATIENCE, || {
        let theirs = autorate(release.fsb(a, "status --json"));
        theirs["state"] == "unanswered" && autorate(a.fsb("status --json")) == theirs
    });
}

/// Strikes a replacement at each step that changes something.
fn strike_replacement(release: &Release, direction: &str, settings: &str, faults: &[Fault]) {
    let (pair, baseline) = (Pair::new(), Baseline::now());
    let (a, bare) = (&pair.a, pair.a.picture());
    let attach = format!("attach v0 {direction} --rate 10mbit {settings} --backend {}", backend());
    let set = format!("set v0 {direction} --m 2");
    release.fsb(a, &attach).ok();
    let steps: Vec<_> = a.steps(&set).into_iter().filter(|step| step.changes).collect();
    assert!(!steps.is_empty());
    for (step, &fault) in steps.iter().flat_map(|step| faults.iter().map(move |it| (*step, it))) {
        a.fsb("detach v0").ok();
        release.fsb(a, &attach).ok();
        offer(&pair, EF, 100, 2);
        let outcome = a.fsb_with(fault, step, &set);
        let status = a.status();
        assert!(status.attached, "{step:?} {outcome:?}");
        match outcome.code {
            Some(0) => assert_eq!(status.m, 2, "{step:?} {outcome:?}"),
            Some(_) => assert_eq!(status.m, 1, "{step:?} {outcome:?}"),
            None => {}
        }
        offer(&pair, EF, 100, 2);

        a.fsb(&set).ok();
        offer(&pair, EF, 100, 2);
        let status = a.drained_status();
        assert_eq!((status.m, status.class("voice").sent_packets), (2, 6), "{step:?} {fault:?}");
    }
    a.fsb("detach v0").ok();
    assert_eq!(a.picture(), bare);
    baseline.assert_nothing_left();
}

mod host {
    use super::*;

    #[test]
    fn a_replacement_that_fails_or_is_killed_keeps_scheduling_and_counting() {
        for release in &Release::all() {
            for direction in ["", "--ingress"] {
                strike_replacement(release, direction, "", &[Fault::Kill, Fault::OutOfMemory]);
            }
        }
    }

    #[test]
    fn the_releases_configuration_files_still_load() {
        for release in &Release::all() {
            let host = Host::new();
            for name in ["example.yaml", "fsb.yaml"] {
                let check = format!("check {}", release.file(name).display());
                let first_words = |outcome: Outcome| -> Vec<String> {
                    let text = outcome.ok();
                    text.lines()
                        .filter_map(|line| line.split_whitespace().next())
                        .map(Into::into)
                        .collect()
                };
                assert_eq!(first_words(host.fsb(&check)), first_words(release.fsb(&host, &check)));
            }
        }
    }

    #[test]
    fn a_class_that_takes_over_an_account_inherits_nothing_from_its_last_owner() {
        for release in &Release::all() {
            let pair = Pair::new();
            let a = &pair.a;
            let with_class = |command: &str, number: u32| {
                let class = format!("{{ name: c{number}, threshold: 50 }}");
                let policy = format!("rate: 10mbit, backend: relay, classes: [{class}]");
                let file =
                    config_file(&format!("interfaces: {{ v0: {{ egress: {{ {policy} }} }} }}"));
                let line = format!("{command} v0 --config {}", file.path().display());
                if number < 32 { release.fsb(a, &line) } else { a.fsb(&line) }.ok();
                assert_eq!(a.status().classes[0].arrived_packets, 0);
                offer(&pair, DF, 100, 1);
            };
            with_class("attach", 0);
            // The 33rd name comes with the replacement, and the 34th after it.
            (1..34).for_each(|number| with_class("set", number));
            assert_eq!(a.drained_status().total(|class| class.sent_packets), 32);
        }
    }
}

mod qdisc {
    use super::*;

    #[test]
    fn a_killed_replacement_keeps_scheduling_and_counting() {
        for release in &Release::all() {
            strike_replacement(release, "--ingress", "--split off", &[Fault::Kill]);
            strike_replacement(release, "", "--split off", &[Fault::Kill]);
        }
    }

    #[test]
    fn counters_outlast_each_change_of_back_end() {
        for release in &Release::all() {
            let pair = Pair::new();
            let a = &pair.a;
            for (turn, backend) in (1..).zip(["relay", "qdisc", "relay"]) {
                for direction in ["", "--ingress"] {
                    let attach = format!("attach v0 {direction} --rate 10mbit --backend {backend}");
                    if turn == 1 { release.fsb(a, &attach) } else { a.fsb(&attach) }.ok();
                }
                offer(&pair, EF, 100, 2);
                for status in a.statuses() {
                    let arrived = status.class("voice").arrived_packets;
                    assert_eq!((&*status.backend, arrived), (backend, 2 * turn));
                }
            }
        }
    }
}

mod relay {
    use super::*;

    #[test]
    fn a_change_to_the_relays_own_code_replaces_it() {
        let pair = Pair::new();
        let a = &pair.a;
        let older = release::patched("only `fsb attach` and `fsb daemon` start a relay");
        let attach = "attach v0 --rate 10mbit --backend relay";
        Outcome::of(a.command(&*older).args(attach.split(' '))).ok();
        offer(&pair, EF, 100, 2);
        let (before, relays) = (a.drained_status(), a.processes());
        a.fsb(attach).ok();
        assert_ne!(a.processes(), relays);
        assert_eq!((a.status(), a.processes().len()), (before, 1));
    }
}
