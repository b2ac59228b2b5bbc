//! The daemon keeps the kernel in line with its file, and scheduling does not depend on it.

use lab::daemon::{Daemon, METRICS_PORT, PATIENCE};
use lab::frames::{self, DF, EF};
use lab::kernel::Baseline;
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Pair, config_file, http, is_relay, millis, release, seconds, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const FILE: &str = "interfaces: { v0: { egress: { rate: 20mbit } } }";

/// Sends `count` packets from `a`, and sees them arrive.
#[track_caller]
fn send(Pair { a, b }: &Pair, count: u32) {
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    for number in 0..count {
        sender.send(&frames::numbered(DF, 100, number));
        assert_eq!(capture.receive(PATIENCE).map(|frame| frames::number_of(&frame)), Some(number));
    }
}

fn sent(host: &Host) -> u64 {
    host.drained_status().total(|class| class.sent_packets)
}

fn rates(host: &Host) -> Vec<(String, u64)> {
    let all = host.statuses().into_iter();
    all.map(|it| (it.device, it.rate_bits_per_second.unwrap() / 1_000_000)).collect()
}

fn relay_of(host: &Host, daemon: &Daemon) -> Pid {
    let others: Vec<_> = host.processes().into_iter().filter(|&pid| pid != daemon.pid()).collect();
    let [relay] = others.try_into().expect("exactly one relay");
    relay
}

#[test]
fn a_link_is_attached_whenever_it_appears_and_leaves_nothing_when_it_goes() {
    let pair = Pair { a: Host::new(), b: Host::new() };
    let (a, baseline) = (&pair.a, Baseline::now());
    let daemon = Daemon::start(
        a,
        "interfaces: { v0: { egress: { rate: 20mbit }, ingress: { rate: 50mbit } } }",
    );
    let attached = || daemon.metrics().values("fsb_attached", &[("device", "v0")]);
    assert_eq!(attached(), [0.0, 0.0]);

    pair.connect("");
    daemon.await_log("gress: attached;", 2);
    assert_eq!(attached(), [1.0, 1.0]);
    a.fsb("set v0 --rate 30mbit").ok();

    a.run("ip link delete v0");
    baseline.assert_nothing_left();
    assert_eq!(attached(), [0.0, 0.0]);
    wait_for("the helpers are gone", PATIENCE, || {
        a.devices().is_empty() && a.processes() == [daemon.pid()]
    });

    pair.connect("");
    daemon.await_log("gress: attached;", 4);
    assert_eq!(rates(a), [("v0".into(), 30), ("v0".into(), 50)], "`fsb set` stands");
    send(&pair, 3);
    assert_eq!(a.statuses()[0].total(|class| class.arrived_packets), 3);
    assert_eq!(daemon.metrics().values("fsb_repairs_total", &[]), [0.0, 0.0]);
}

#[test]
fn routine_events_change_nothing_and_a_new_mtu_only_the_thresholds() {
    let pair = Pair::new();
    let (a, b) = (&pair.a, &pair.b);
    let daemon = Daemon::start(a, FILE);
    send(&pair, 5);
    let before = (a.status(), a.devices(), a.processes());

    b.batch("ip", "link set v1 down; link set v1 up");
    a.batch(
        "ip",
        "link set v0 down; link set v0 up; link set v0 alias uplink; link set v0 promisc on; \
         address add 192.0.2.9/24 dev v0; link add x0 type veth peer name x1; link delete x0",
    );
    std::thread::sleep(millis(300));
    assert_eq!((a.status(), a.devices(), a.processes()), before);

    // That it has acted on this event shows that it has seen those before.
    a.run("ip link set v0 mtu 750");
    daemon.await_log("followed a change of the link", 1);
    assert_eq!(daemon.log().matches("scheduling at").count(), 2);
    assert!(
        a.status().thresholds()[0] > before.0.thresholds()[0],
        "more small packets fit in 5 ms"
    );
    assert_eq!((sent(a), a.devices(), a.processes()), (5, before.1, before.2));
}

#[test]
fn a_reload_is_applied_whole_or_refused_whole() {
    let pair = Pair::new();
    let a = &pair.a;
    a.run("ip link add w0 mtu 9000 type veth peer name by-hand");
    a.attach("by-hand --rate 7mbit --split off");
    let file = |rate, w0| format!("interfaces:\n  v0: {{ egress: {{ rate: {rate} }} }}\n  {w0}");
    let w0 = "w0: { egress: { rate: 5mbit, split: off } }";
    let mut daemon = Daemon::start(a, &file("20mbit", w0));
    send(&pair, 2);
    a.fsb("set v0 --rate 30mbit").ok();
    let running = a.statuses();

    let too_tight = "w0: { egress: { rate: 20mbit, classes: [{ name: a, delay: 2ms }] } }";
    for (text, words) in [
        (file("40mbit", "w0: { egress: { rat: 5mbit } }"), ["line 3", "`rate`"]),
        // It would do with packets of the usual size.
        (file("40mbit", too_tight), ["line 3", "delay cannot be met"]),
        (file("40mbit", w0) + "\nmetrics: 192.0.2.77:9473", ["cannot serve metrics", "`off`"]),
        (String::new(), ["is empty", "interfaces:"]),
    ] {
        let refusal = daemon.reload(&text).unwrap_err();
        assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
        assert_eq!(a.statuses(), running);
        assert_eq!(daemon.metrics().values("fsb_attached", &[]), [1.0; 3]);
    }
    daemon.await_log("error: reload refused", 4);

    daemon.reload(&(file("20mbit", "") + "\nmetrics: 9500")).unwrap();
    assert_eq!(rates(a), [("by-hand".into(), 7), ("v0".into(), 20)]);
    for line in [
        "a command changed rate from 20mbit to 30mbit",
        "discards what a command had set: rate from 30mbit to 20mbit",
    ] {
        assert_eq!(daemon.log().matches(line).count(), 1, "{}", daemon.log());
    }
    assert_eq!(a.statuses()[1].total(|class| class.sent_packets), 2);
    assert_eq!(http::ask(a, 9500, "GET /metrics").unwrap().status, 200);
    assert!(http::connect(a, METRICS_PORT).is_err());

    daemon.reload("metrics: off").unwrap();
    assert_eq!(rates(a), [("by-hand".into(), 7)]);
    assert!(http::connect(a, 9500).is_err());
}

#[test]
fn a_restarted_daemon_adopts_the_queue_the_counters_and_what_was_set() {
    let pair = Pair::new();
    let Pair { a, b } = &pair;
    let daemon = Daemon::start(a, FILE);
    let second = format!("daemon --config {}", daemon.file().display());
    a.fsb(&second).fails(1, &["another fsb daemon"]);
    let devices = a.devices();

    let flow = Datagrams::light(EF).start(pair.forward());
    assert_eq!(daemon.stop(Signal::SIGKILL), None);
    let before = a.status().total(|class| class.sent_packets);
    wait_for("packets are scheduled with no daemon", PATIENCE, || {
        a.status().total(|class| class.sent_packets) > before + 3
    });
    let daemon = Daemon::start(a, FILE);
    let received = flow.finish(millis(300));
    assert_eq!((received.lost(), sent(a)), (0, received.sent));

    a.fsb("set v0 --rate 1kbit --thresholds 20,40,60,80 --flows off").ok();
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    // This one takes twelve seconds, and the others queue behind it.
    sender.send(&frames::numbered(DF, 1500, 0));
    capture.receive(PATIENCE).unwrap();
    (0..10).for_each(|number| sender.send(&frames::numbered(DF, 1500, number)));
    assert_eq!(daemon.stop(Signal::SIGTERM), Some(0));

    let daemon = Daemon::start(a, FILE);
    let status = a.status();
    assert_eq!(status.rate_bits_per_second, Some(1000), "the file has not changed");
    assert!(status.total(|class| class.backlog_packets) > 0);
    assert!(!daemon.log().contains("the qdisc started"), "records are printed once");
    assert_eq!(daemon.stop(Signal::SIGINT), Some(0));

    let _daemon = Daemon::start(a, &FILE.replace("20mbit", "25mbit"));
    let order: Vec<_> =
        capture.receive_all(millis(500)).iter().map(|frame| frames::number_of(frame)).collect();
    assert_eq!(order, (0..10).collect::<Vec<_>>());
    assert_eq!((rates(a), sent(a)), (vec![("v0".into(), 25)], received.sent + 11));
    assert_eq!(a.devices(), devices);
}

#[test]
fn a_newer_binary_replaces_the_programs_and_keeps_their_settings_and_counters() {
    // Any changed byte of the embedded object makes it another build.
    let newer = release::patched("the qdisc started");

    let pair = Pair::new();
    let a = &pair.a;
    let daemon = Daemon::start(a, FILE);
    a.fsb("set v0 --m 3").ok();
    send(&pair, 3);
    daemon.stop(Signal::SIGTERM);
    let helpers = a.devices();

    let daemon = Daemon::start_binary(a, &newer, FILE);
    daemon.await_log("replaced the programs of another release", 1);
    send(&pair, 2);
    assert_eq!((a.status().m, sent(a)), (3, 5));
    assert_eq!(a.devices().len(), helpers.len());
    assert_ne!(a.devices(), helpers);
    if !is_relay() {
        daemon.await_log("v0 egress: the qdisc started", 1);
    }
}

#[test]
fn what_breaks_is_reported_and_mended_ever_more_slowly() {
    let pair = Pair::new();
    let a = &pair.a;
    a.run("tc qdisc add dev v0 root pfifo");
    let daemon = Daemon::start(a, &FILE.replace("20mbit", "20mbit, split: off"));
    daemon.await_log("destroyed a pfifo qdisc", 1);
    a.fsb("set v0 --m 2").ok();
    let (state, problem) = match is_relay() {
        true => ("relay_dead", "the relay has ended"),
        false => ("qdisc_replaced", "the qdisc was replaced"),
    };
    let break_it = || match is_relay() {
        true => kill(relay_of(a, &daemon), Signal::SIGKILL).unwrap(),
        false => drop(a.run("tc qdisc replace dev v0 root pfifo")),
    };

    for repairs in 1..=3 {
        break_it();
        daemon.await_log("attached again;", repairs);
    }
    // The wait is four seconds by now.
    break_it();
    daemon.await_log(problem, 4);
    let (status, page) = (a.status(), daemon.metrics());
    assert_eq!((status.attached, &*status.state), (false, state));
    assert_eq!(page.values("fsb_attached", &[]), [0.0]);
    assert_eq!(page.values("fsb_repairs_total", &[]), [3.0]);
    daemon.await_log("this keeps happening; attaching again in", 3);

    daemon.await_log("attached again;", 4);
    send(&pair, 2);
    assert_eq!((a.status().m, sent(a)), (2, 2));
}

#[test]
fn a_failing_interface_hinders_no_other_and_only_our_strays_are_reclaimed() {
    let Pair { a, .. } = &Pair::new();
    a.batch(
        "ip",
        "link add jumbo mtu 9000 type veth peer name other; link property add v0 altname wan; \
         link add fsb999998i type ifb; link add fsb999999i group 6714210 type ifb",
    );
    let daemon = Daemon::start(
        a,
        "interfaces:
           jumbo: { egress: { rate: 20mbit, classes: [{ name: a, delay: 2ms }] } }
           v0: { egress: { rate: 20mbit } }
           wan: { egress: { rate: 10mbit } }",
    );
    assert_eq!(rates(a), [("v0".into(), 20)]);
    assert_eq!(daemon.metrics().values("fsb_attached", &[("device", "jumbo")]), [0.0]);
    daemon.await_log("wan egress: the file lists v0 under two of its names", 1);
    let devices = a.devices();
    assert!(devices.contains(&"fsb999998i".into()) && !devices.contains(&"fsb999999i".into()));

    std::thread::sleep(seconds(2));
    assert_eq!(daemon.log().matches("jumbo egress: a's delay cannot be met").count(), 1);
    a.run("ip link set jumbo mtu 1500");
    daemon.await_log("jumbo egress: attached;", 1);

    a.run("ip link set jumbo name renamed");
    daemon.await_log("renamed egress: detached", 1);
    assert_eq!(rates(a), [("v0".into(), 20)]);
}

mod host {
    use super::*;

    #[test]
    fn a_daemon_that_cannot_start_says_why_and_changes_nothing() {
        let Pair { a, .. } = &Pair::new();
        let start = |text: &str| {
            let file = config_file(text);
            a.fsb(&format!("daemon --config {}", file.path().display()))
        };
        let falling = FILE.replace("20mbit", "20mbit, thresholds: [9, 3]");
        start(&falling).fails(1, &["line 1", "must rise"]);
        start(&falling.replace("v0", "absent")).fails(1, &["line 1", "must rise"]);
        a.fsb("daemon --config /no/such.yaml").fails(1, &["cannot read /no/such.yaml"]);
        a.fsb("daemon").fails(2, &["--config"]);
        assert_eq!(a.statuses(), []);
    }

    #[test]
    fn a_metrics_address_that_is_taken_or_absent_stops_nothing_and_is_tried_again() {
        let Pair { a, .. } = &Pair::new();
        a.run("ip link set lo up");
        let taken = a.enter(|| std::net::TcpListener::bind(("127.0.0.1", METRICS_PORT))).unwrap();
        let mut daemon = Daemon::start(a, FILE);
        daemon.await_log("cannot serve metrics on 127.0.0.1:9473", 1);
        daemon.reload(&FILE.replace("20mbit", "30mbit")).unwrap();
        assert_eq!(rates(a), [("v0".into(), 30)]);
        drop(taken);
        daemon.await_log("serving http://127.0.0.1:9473", 1);
        assert_eq!(daemon.metrics().values("fsb_attached", &[]), [1.0]);
        assert_eq!(daemon.log().matches("in use").count(), 1);
        drop(daemon);

        let daemon = Daemon::start(a, &format!("{FILE}\nmetrics: 192.0.2.77:9473"));
        daemon.await_log("cannot serve metrics on 192.0.2.77:9473", 1);
        a.run("ip address add 192.0.2.77/24 dev v0");
        daemon.await_log("serving http://192.0.2.77:9473", 1);
    }

    #[test]
    fn a_qdisc_behind_the_relay_is_mentioned_and_a_detach_is_undone() {
        let Pair { a, .. } = &Pair::new();
        let daemon = Daemon::start(a, FILE);
        a.run("tc qdisc add dev v0 root pfifo");
        daemon.await_log("someone added a pfifo qdisc", 1);
        assert_eq!((a.status().attached, &*a.root_qdisc("v0")), (true, "pfifo"));

        a.fsb("detach v0").ok();
        daemon.await_log("it was detached, though the file lists it", 1);
        daemon.await_log("attached again;", 1);
        assert!(a.status().attached);
    }
}

mod qdisc {
    use super::*;

    #[test]
    fn thresholds_follow_the_devices_speed() {
        let a = &Host::new();
        a.run("ip tuntap add t0 mode tap");
        a.run("ethtool -s t0 speed 100");
        let classes = "split: off, classes: [{ name: a, delay: 20ms }]";
        let daemon =
            Daemon::start(a, &format!("interfaces: {{ t0: {{ egress: {{ {classes} }} }} }}"));
        daemon.await_log("t0 egress: the qdisc started", 1);
        let slow = a.status().thresholds()[0];

        // A real device renegotiates with its link down.
        a.run("ethtool -s t0 speed 1000");
        a.run("ip link set t0 up");
        daemon.await_log("followed a change of the link; scheduling at 1 Gbit/s", 1);
        assert!(a.status().thresholds()[0] >= 10 * slow);
    }
}

mod relay {
    use super::*;

    #[test]
    fn a_hung_relay_is_brought_back_with_its_counters() {
        let pair = Pair::new();
        let a = &pair.a;
        let daemon = Daemon::start(a, FILE);
        send(&pair, 3);
        let hung = relay_of(a, &daemon);
        kill(hung, Signal::SIGSTOP).unwrap();
        // The first finds the link idle, and so needs no relay.
        let wire = Wire::sender(a, "v0");
        (0..2).for_each(|number| wire.send(&frames::numbered(DF, 1500, number)));
        daemon.await_log("the relay hangs", 1);
        daemon.await_log("attached again;", 1);
        assert_ne!(relay_of(a, &daemon), hung);
        send(&pair, 2);
        assert_eq!((sent(a), a.status().lost_packets), (6, 1));
    }
}
