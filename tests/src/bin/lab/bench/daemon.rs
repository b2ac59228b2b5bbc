//! What the daemon costs as its attachments grow in number.

use crate::report::{self, ms};
use lab::daemon::{Daemon, PATIENCE};
use lab::{Host, backend, millis, seconds};
use nix::time::ClockId;
use std::time::{Duration, Instant};

const COUNTS: [usize; 3] = [1, 10, 100];
/// Long enough to take in the pass that the daemon makes each minute unasked.
const IDLE: Duration = seconds(61);
const REPEATS: u32 = 10;
const MEMORY_TARGET: f64 = 30.0;

struct Costs {
    /// These three are processor time.
    start: Duration,
    event: Duration,
    scrape: Duration,
    idle_share: f64,
    /// From a link's making until it is scheduled.
    new_link: Duration,
    resident_megabytes: f64,
    peak_megabytes: f64,
}

fn megabytes(daemon: &Daemon, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// By those that have ended, such as the loaders of the relay's hooks.
fn used_by_children(daemon: &Daemon) -> Duration {
    const TICK: Duration = millis(10);
    let line = std::fs::read_to_string(format!("/proc/{}/stat", daemon.pid())).unwrap();
    line.split(' ').skip(15).take(2).map(|ticks| TICK * ticks.parse().unwrap()).sum()
}

/// The last of the `count` links appears once the daemon runs.
fn measure(count: usize) -> Costs {
    let host = Host::new();
    let add = |index| format!("link add v{index} up type veth peer name p{index};");
    host.batch("ip", &(1..count).map(add).collect::<String>());
    let entry = |index| format!("  v{index}: {{ egress: {{ rate: 20mbit }} }}\n");
    let file = format!("interfaces:\n{}", (1..=count).map(entry).collect::<String>());
    let daemon = Daemon::start(&host, &file);
    let used = || Duration::from(ClockId::pid_cpu_clock_id(daemon.pid()).unwrap().now().unwrap());
    let settle = || std::thread::sleep(seconds(1));
    settle();

    let (made, scheduled) = (Instant::now(), format!("v{count} egress: attached;"));
    host.batch("ip", &add(count));
    while !daemon.log().contains(&scheduled) {
        assert!(made.elapsed() < PATIENCE, "the new link was not attached");
        std::thread::sleep(millis(5));
    }
    let new_link = made.elapsed();
    settle();
    let start = used() + used_by_children(&daemon);

    let each = |work: &dyn Fn(u32)| {
        let before = used();
        for round in 0..REPEATS {
            work(round);
            std::thread::sleep(millis(400));
        }
        (used() - before) / REPEATS
    };
    let event = each(&|round| drop(host.run(&format!("ip link set v1 alias {round}"))));
    let scrape =
        each(&|_| assert_eq!(daemon.metrics().values("fsb_attached", &[]), vec![1.0; count]));
    let before = used();
    std::thread::sleep(IDLE);
    Costs {
        start,
        event,
        scrape,
        idle_share: (used() - before).div_duration_f64(IDLE),
        new_link,
        resident_megabytes: megabytes(&daemon, "VmRSS"),
        peak_megabytes: megabytes(&daemon, "VmHWM"),
    }
}

pub fn run() {
    let all = COUNTS.map(measure);
    let row = |(count, costs): (&usize, &Costs)| {
        vec![
            count.to_string(),
            format!("{:.1} MB", costs.resident_megabytes),
            format!("{:.1} MB", costs.peak_megabytes),
            format!("{:.3}%", 100.0 * costs.idle_share),
            ms(costs.start),
            ms(costs.event),
            ms(costs.scrape),
            ms(costs.new_link),
        ]
    };
    report::table(
        &format!(
            "The daemon with the {} back end; all times but the last are processor time",
            backend()
        ),
        &[
            "attachments",
            "resident",
            "peak",
            "idle",
            "attach all",
            "an event",
            "a scrape",
            "new link",
        ],
        COUNTS.iter().zip(&all).map(row),
    );
    let [_, some, many] = &all;
    report::target(
        many.peak_megabytes < MEMORY_TARGET,
        "under 30 MB resident with 100 attachments",
    );
    report::target(many.idle_share < 0.001, "under 0.1% of a core between events");
    let growth = (COUNTS[2] / COUNTS[1]) as u32;
    for (what, some, many) in [
        ("attaching all", some.start, many.start),
        ("an event", some.event, many.event),
        ("a scrape", some.scrape, many.scrape),
    ] {
        let factor = many.div_duration_f64(some);
        let text = format!("{what} costs {factor:.1} times as much with {growth} times as many");
        report::target(many <= some * growth, &text);
    }
    report::target(many.new_link < seconds(1), "a new link is scheduled within a second");
}
