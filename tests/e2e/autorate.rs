//! The daemon following a link's rate. The controller's own tests run on simulated links.

use lab::daemon::{Daemon, PATIENCE};
use lab::frames::DF;
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Pair, config_file, millis, wait_for};
use nix::sys::signal::Signal;
use serde_json::Value;

const STATED: u64 = 400_000;
const FILE: &str =
    "interfaces: { v0: { egress: { rate: 400kbit, rules: [{ dst-port: 9, class: voice }],
    autorate: { min: 300kbit, max: 600kbit, reflectors: ['2001:db8::2', 192.0.2.2] } } } }";

/// The first attachment's entry in `fsb status --json`.
fn status(host: &Host) -> Value {
    serde_json::from_str::<Value>(&host.fsb("status --json").ok()).unwrap()["interfaces"][0].take()
}

fn rate(host: &Host) -> u64 {
    status(host)["rate_bits_per_second"].as_u64().unwrap()
}

/// Each look starts a process, which is dear in a guest, where waiting is free.
#[track_caller]
fn await_rate(host: &Host, what: &str, fits: impl Fn(u64) -> bool) {
    wait_for(what, 2 * PATIENCE, || {
        std::thread::sleep(millis(700));
        fits(rate(host))
    });
}

fn pair_with_ipv6() -> Pair {
    let pair = Pair::new();
    for (host, device, own, other) in [(&pair.a, "v0", 1, 2), (&pair.b, "v1", 2, 1)] {
        host.sysctl(&format!("net/ipv6/conf/{device}/disable_ipv6"), "0");
        host.batch(
            "ip",
            &format!(
                "address add 2001:db8::{own}/64 dev {device} nodad; \
                 neighbour add 2001:db8::{other} lladdr 02:00:00:00:00:0{other} dev {device}"
            ),
        );
    }
    pair
}

#[test]
fn the_rate_rises_under_load_and_goes_back_whenever_nobody_steers() {
    let pair = pair_with_ipv6();
    let (a, b) = (&pair.a, &pair.b);
    let rises = || await_rate(a, "the rate rises", |rate| rate > STATED * 11 / 10);
    let mut daemon = Daemon::start(a, FILE);
    let bound = |status: &Value| status["classes"][0]["delay_bound_seconds"].as_f64().unwrap();
    let at_rest = status(a);
    let _load = Datagrams::heavy(DF, 700_000).start(pair.forward());
    rises();
    let (now, page) = (status(a), daemon.metrics());
    assert!(bound(&now) < bound(&at_rest), "bounds follow the rate");
    let reflectors = now["autorate"]["reflectors"].as_array().unwrap();
    assert!(reflectors.iter().all(|it| it["answers"].as_u64() > Some(0)), "{reflectors:?}");
    assert_eq!((reflectors.len(), &now["autorate"]["stated_bits_per_second"]), (2, &STATED.into()));
    assert_eq!(page.values("fsb_autorate_working", &[]), [1.0]);
    assert!(page.values("fsb_reflector_answers_total", &[("reflector", "2001:db8::2")])[0] > 0.0);

    a.fsb("set v0 --rate 350kbit").ok();
    daemon.await_log("the rate is fixed now", 1);
    let fixed = status(a);
    assert_eq!(
        (&fixed["rate_bits_per_second"], &fixed["autorate"]),
        (&350_000.into(), &Value::Null)
    );
    daemon.reload(FILE).unwrap();
    rises();

    b.run("tc qdisc add dev v1 root pfifo limit 0");
    daemon.await_log("no reflector answers", 1);
    let text = a.fsb("status").ok();
    assert!(text.contains("400 kbit/s,") && text.contains("no reflector answers"), "{text}");
    b.run("tc qdisc delete dev v1 root");
    rises();

    assert_eq!(daemon.stop(Signal::SIGTERM), Some(0));
    assert_eq!((rate(a), &status(a)["autorate"]["state"]), (STATED, &"stopped".into()));
    let daemon = Daemon::start(a, FILE);
    rises();
    daemon.stop(Signal::SIGKILL);
    await_rate(a, "the guard has put the stated rate back", |rate| rate == STATED);
}

#[test]
fn nothing_is_probed_without_a_daemon_or_without_reflectors() {
    let Pair { a, b } = &Pair::new();
    let (wire, file) = (Wire::capture(b, "v1"), config_file(FILE));
    let attached = a.fsb(&format!(
        "attach v0 --config {} --backend {}",
        file.path().display(),
        lab::backend()
    ));
    assert!(attached.stderr.contains("only the daemon probes"), "{attached:?}");
    assert!(a.fsb("status").ok().contains("no daemon follows the link"));
    let _daemon = Daemon::start(a, "interfaces: { v0: { egress: { rate: 1mbit } } }");
    assert_eq!(wire.receive(millis(1000)), None);
}

mod guest {
    use super::*;
    use lab::radio::{self, Radio};
    use lab::seconds;
    use lab::traffic::Transfer;
    use std::thread::sleep;

    #[test]
    fn both_directions_follow_a_deep_buffered_link_with_no_packet_late() {
        let link = Radio::new(3_000_000, millis(30));
        let [good, also_good, dead] = [Radio::REFLECTORS[0], Radio::REFLECTORS[1], "198.51.100.99"];
        let policy = format!(
            "{{ rate: 1500kbit, autorate: {{ min: 500kbit, max: 6mbit, reflectors: [{good}, {dead}, {also_good}] }} }}"
        );
        let file = format!("interfaces: {{ wan: {{ egress: {policy}, ingress: {policy} }} }}");
        let _daemon = Daemon::start(&link.router, &file);
        let _transfers = [false, true].map(|incoming| Transfer::start(link.route(incoming)));
        for (capacity, wait) in [(3_000_000, 9), (1_000_000, 7)] {
            link.set(radio::Signal::Rate(capacity));
            sleep(seconds(wait));
            // The rate swings about the capacity, so one look might catch a turn.
            let looks = [(); 3].map(|()| {
                sleep(millis(700));
                link.router.statuses()
            });
            for side in 0..2 {
                let rates = looks.each_ref().map(|look| look[side].rate_bits_per_second.unwrap());
                let usual = lab::quantile(&rates, 0.5).unwrap();
                assert!(
                    (capacity * 6 / 10..capacity * 13 / 10).contains(&usual),
                    "{rates:?} on {capacity}"
                );
                assert_eq!(looks[2][side].total(|class| class.late_packets), 0);
            }
        }
        let reflectors = status(&link.router)["autorate"]["reflectors"].take();
        let health: Vec<_> = (0..3).map(|at| reflectors[at]["health"].as_str().unwrap()).collect();
        assert_eq!(health, ["good", "silent", "good"]);
    }
}
