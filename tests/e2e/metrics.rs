//! `/metrics`, and what Prometheus makes of it.

use lab::daemon::{Daemon, METRICS_PORT, PATIENCE};
use lab::frames::{self, DF, EF};
use lab::wire::Wire;
use lab::{Pair, http};

const FILE: &str = "interfaces: { v0: { egress: { rate: 2mbit, flows: off } } }";

#[test]
fn metrics_agree_with_status() {
    let Pair { a, .. } = &Pair::new();
    let daemon = Daemon::start(a, FILE);
    let sender = Wire::sender(a, "v0");
    for number in 0..200 {
        sender.send(&frames::numbered(if number < 100 { DF } else { EF }, 1000, number));
    }
    sender.send(&frames::ethernet(frames::IPV4, &[0x45]));
    lab::wait_for("all have arrived", PATIENCE, || {
        a.status().total(|class| class.arrived_packets) == 201
    });
    let (status, page) = (a.drained_status(), daemon.metrics());
    assert!(status.total(|class| class.overflows) > 0 && status.unparsed_packets == 1);
    assert!(
        status.total(|class| class.push_outs) > 0 && status.total(|class| class.promotions) > 0
    );

    let place = [("device", "v0"), ("direction", "egress")];
    for (name, value) in [
        ("fsb_attached", 1),
        ("fsb_unparsed_packets_total", status.unparsed_packets),
        ("fsb_oversize_packets_total", status.oversize_packets),
        ("fsb_bypassed_packets_total", status.bypassed_packets),
        ("fsb_lost_packets_total", status.lost_packets),
    ] {
        assert_eq!(page.values(name, &place), [value as f64], "{name}");
    }
    for (reason, &packets) in &status.exempt_packets {
        assert_eq!(
            page.values("fsb_exempt_packets_total", &[("reason", reason)]),
            [packets as f64]
        );
    }
    for class in &status.classes {
        let labels = [place[0], place[1], ("class", &class.name)];
        for (name, value) in [
            ("fsb_overflows_total", class.overflows),
            ("fsb_push_outs_total", class.push_outs),
            ("fsb_promotions_total", class.promotions),
            ("fsb_arrived_packets_total", class.arrived_packets),
            ("fsb_sent_packets_total", class.sent_packets),
            ("fsb_sent_bytes_total", class.sent_bytes),
            ("fsb_late_packets_total", class.late_packets),
            ("fsb_marked_packets_total", class.marked_packets),
            ("fsb_l4s_marked_packets_total", class.l4s_marked_packets),
            ("fsb_backlog_packets", 0),
            ("fsb_threshold_packets", class.threshold.unwrap().into()),
            ("fsb_queue_delay_seconds_count", class.sent_packets),
        ] {
            assert_eq!(page.values(name, &labels), [value as f64], "{name} of {}", class.name);
        }
        let bound = page.values("fsb_delay_bound_seconds", &labels)[0];
        assert!((bound - class.delay_bound_seconds.unwrap()).abs() < 1e-12);
        for (reason, &drops) in &class.drops {
            let labels = [labels[2], ("reason", reason)];
            assert_eq!(page.values("fsb_dropped_packets_total", &labels), [drops as f64]);
        }
        let buckets = page.values("fsb_queue_delay_seconds_bucket", &labels);
        assert!(buckets.is_sorted() && buckets.last() == Some(&(class.sent_packets as f64)));
        let total = class.mean_delay_seconds.unwrap_or(0.0) * class.sent_packets as f64;
        assert!((page.values("fsb_queue_delay_seconds_sum", &labels)[0] - total).abs() < 1e-6);
    }

    a.fsb("set v0 --preset besteffort").ok();
    let (page, voice) = (daemon.metrics(), [("class", "voice")]);
    assert!(page.values("fsb_threshold_packets", &voice).is_empty());
    assert_eq!(
        page.values("fsb_sent_packets_total", &voice),
        [status.class("voice").sent_packets as f64],
        "a removed class keeps its counters"
    );
}

mod relay {
    use super::*;
    use nix::sys::signal::{Signal, kill};

    /// Each counter gets a value of its own, so that none can pass for another.
    #[test]
    fn the_counters_of_faults_reach_the_page() {
        let Pair { a, .. } = &Pair::new();
        // The daemon would repair a relay of its own.
        let daemon = Daemon::start(a, "interfaces: {}");
        a.attach("v0 --rate 100mbit --flows off --thresholds 40");
        let tap = a.devices().into_iter().find(|name| name.ends_with('t')).unwrap();
        a.batch("ip", &format!("link set {tap} txqueuelen 8; link set v0 mtu 2000"));
        let wire = Wire::sender(a, "v0");
        let send = |count, size| (0..count).for_each(|_| wire.send(&frames::numbered(DF, size, 0)));
        let relay = a.processes().into_iter().find(|&it| it != daemon.pid()).unwrap();
        kill(relay, Signal::SIGSTOP).unwrap();
        wire.send(&frames::ethernet(frames::IPV4, &[0x45]));
        send(2, 2000);
        send(9, 100);
        std::thread::sleep(lab::millis(600));
        send(3, 100);
        kill(relay, Signal::SIGCONT).unwrap();

        let value = |name| {
            daemon.metrics().values(&format!("fsb_{name}_packets_total"), &[("device", "v0")])
        };
        lab::wait_for("they have left", PATIENCE, || value("sent") == [8.0]);
        let values = ["unparsed", "oversize", "bypassed", "lost", "late"].map(value);
        assert_eq!(values.concat(), [1.0, 2.0, 3.0, 4.0, 8.0]);
    }
}

mod host {
    use super::*;
    use lab::traffic::Datagrams;
    use lab::{Host, Outcome, config_file, wait_for};
    use serde_json::Value;
    use std::io::{Read, Write};
    use std::path::PathBuf;
    use std::process::{Command, Stdio};

    const PROMETHEUS_PORT: u16 = 9090;

    fn tool(name: &str) -> PathBuf {
        let folder = std::env::var_os("PROMETHEUS_BIN").expect("`cargo xtask test` sets this");
        PathBuf::from(folder).join(name)
    }

    /// The series that Prometheus answers with, which are none until it is up.
    fn query(host: &Host, expression: &str) -> Vec<Value> {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let request = format!("GET /api/v1/query?query={encoded}");
        let answer = http::ask(host, PROMETHEUS_PORT, &request);
        let Some(answer) = answer.ok().filter(|answer| answer.status != 503) else {
            return Vec::new();
        };
        assert_eq!(answer.status, 200, "{expression}: {}", answer.body);
        let answer: Value = serde_json::from_str(&answer.body).unwrap();
        answer["data"]["result"].as_array().unwrap().clone()
    }

    /// Each query of the dashboard, as Grafana would send it.
    fn dashboard_queries() -> Vec<String> {
        let text = std::fs::read_to_string("packaging/dashboard.json").unwrap();
        let text = ["$instance", "$device", "$direction"]
            .into_iter()
            .fold(text.replace("$__rate_interval", "5s"), |text, name| text.replace(name, ".*"));
        let dashboard: Value = serde_json::from_str(&text).unwrap();
        let panels = dashboard["panels"].as_array().unwrap();
        let targets = panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap());
        targets.map(|target| target["expr"].as_str().unwrap().into()).collect()
    }

    #[test]
    fn prometheus_scrapes_odd_names_and_answers_the_dashboard() {
        let (device, class) = (r#"w"\{é}"#, "a\"} 1\nfsb_attached{\\ü");
        let pair = Pair::new();
        let a = &pair.a;
        a.run(&format!("ip link add {device} type veth peer name peer"));
        let [device_text, class_text] = [device, class].map(Value::from);
        let daemon = Daemon::start(
            a,
            &format!(
                "interfaces:
                   {device_text}: {{ egress: {{ rate: 1mbit }} }}
                   v0: {{ egress: {{ rate: 2mbit, classes: [{{ name: {class_text}, delay: 50ms }}],
                        autorate: {{ min: 2mbit, max: 2mbit, reflectors: [192.0.2.2] }} }} }}"
            ),
        );
        let _flood = Datagrams::heavy(DF, 4_000_000).start(pair.forward());

        let page = config_file(&daemon.metrics().0);
        let mut check = Command::new(tool("promtool"));
        let checked = Outcome::of(check.args(["check", "metrics"]).stdin(page.reopen().unwrap()));
        assert_eq!((checked.code, &*checked.stderr), (Some(0), ""));

        let alerts = std::fs::canonicalize("packaging/alerts.yaml").unwrap();
        let settings = config_file(&format!(
            "{{ global: {{ scrape_interval: 500ms }}, rule_files: [{alerts:?}], scrape_configs: \
             [{{ job_name: fsb, static_configs: [{{ targets: ['127.0.0.1:{METRICS_PORT}'] }}] }}] }}"
        ));
        let storage = tempfile::tempdir().unwrap();
        let mut prometheus = a
            .command(tool("prometheus"))
            .arg(format!("--config.file={}", settings.path().display()))
            .arg(format!("--storage.tsdb.path={}", storage.path().display()))
            .arg(format!("--web.listen-address=127.0.0.1:{PROMETHEUS_PORT}"))
            .arg("--log.level=error")
            .stdout(Stdio::null())
            .spawn()
            .unwrap();

        // Of 330 packets a second, half find no room.
        let overflowing = "rate(fsb_overflows_total[3s]) > 100 < 250";
        let mut found = Vec::new();
        wait_for("Prometheus sees the overflows", PATIENCE, || {
            found = query(a, overflowing);
            !found.is_empty()
        });
        assert_eq!(found[0]["metric"]["class"], class);
        let attached = query(a, "fsb_attached == 1");
        let mut devices: Vec<_> =
            attached.iter().map(|it| it["metric"]["device"].as_str()).collect();
        devices.sort();
        assert_eq!(devices, [Some("v0"), Some(device)]);

        let queries = dashboard_queries();
        assert!(queries.len() > 8);
        for expression in queries {
            assert!(!query(a, &expression).is_empty(), "nothing to show for {expression}");
        }
        prometheus.kill().unwrap();
        prometheus.wait().unwrap();
    }

    #[test]
    fn alerts_fire_when_they_should_and_only_then() {
        let mut promtool = Command::new(tool("promtool"));
        let report = Outcome::of(promtool.args(["test", "rules", "packaging/alerts.test.yaml"]));
        assert!(report.ok().contains("SUCCESS"));
    }

    #[test]
    fn slow_huge_and_many_requests_stall_nothing() {
        let Pair { a, .. } = &Pair::new();
        let mut daemon = Daemon::start(a, FILE);
        let descriptors =
            || std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count();
        let at_rest = descriptors();
        let open = |start: &[u8]| {
            let mut stream = http::connect(a, METRICS_PORT).unwrap();
            // The daemon may hang up before it has heard all.
            stream.write_all(start).ok();
            stream
        };
        let starts: [&[u8]; 4] = [
            b"",
            b"GET /metrics HTTP/1.1\r\nHost: never-finished",
            b"GET /metrics HTTP/1.1\r\n\r\n",
            b"\x00\xff not HTTP\r\n\r\n",
        ];
        let _unread: Vec<_> = starts.into_iter().cycle().take(400).map(open).collect();
        let mut huge = open(&[&b"GET /metrics HTTP/1.1\r\nX: "[..], &[b'x'; 1 << 20]].concat());
        let mut answer = Vec::new();
        huge.read_to_end(&mut answer).ok();
        assert!(answer.is_empty() || answer.starts_with(b"HTTP/1.1 431"));

        assert_eq!(daemon.metrics().values("fsb_attached", &[]), [1.0]);
        assert!(descriptors() < at_rest + 40, "connections are limited");
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| (0..5).for_each(|_| drop(daemon.metrics())));
            }
        });
        let status = |request| http::ask(a, METRICS_PORT, request).unwrap().status;
        assert_eq!(["GET /", "POST /metrics", "HEAD /metrics"].map(status), [404, 405, 200]);
        daemon.reload(&FILE.replace("2mbit", "3mbit")).unwrap();
        assert_eq!(a.status().rate_bits_per_second, Some(3_000_000));
    }
}
