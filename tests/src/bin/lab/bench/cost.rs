//! Instructions a packet. It needs the guest's exact clock, on which each takes a nanosecond.

use super::peers::htb_with_fq_codel;
use crate::report;
use lab::frames::{self, AF41, CS1, DF, EF};
use lab::wire::Wire;
use lab::{Host, Outcome, binary, millis};
use std::net::Ipv6Addr;
use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

/// So high that no packet ever waits for it.
const RATE: u64 = 100_000_000_000;
const PACKETS: u32 = 50_000;
/// None of their words is zero, which rules look up faster.
const SOURCE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 2, 3, 4, 5, 6);
const DESTINATION: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 9, 8, 7, 6, 5, 4);
const MARKED: &str = "fsb, flows off, marked";
const MARKING: &str = "qdisc add dev d0 clsact; filter add dev d0 egress matchall action skbedit mark 1001 priority 1:1";

#[derive(Clone)]
enum Qdisc {
    Tc(String),
    Floor,
    /// With these settings besides the rate.
    Fsb(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Packets {
    Ipv4,
    Ipv6,
}

struct Subject {
    name: &'static str,
    qdisc: Qdisc,
    flows: u16,
    /// What a standing backlog is made of.
    dscps: &'static [u8],
    packets: Packets,
    /// Whether a filter gives each packet a mark and a priority.
    marked: bool,
}

impl Subject {
    fn install(&self, host: &Host, held: bool) {
        if self.marked {
            host.batch("tc", MARKING);
        }
        self.qdisc.install(host, held);
    }
}

impl Qdisc {
    /// fsb starts closed if `held`, until [`Self::release`].
    fn install(&self, host: &Host, held: bool) {
        match self {
            Self::Tc(commands) => host.batch("tc", commands),
            Self::Floor => attach_floor(host),
            Self::Fsb(policy) => host.configure(
                "attach",
                "d0",
                &format!("rate: {}, {policy}", if held { 1000 } else { RATE }),
            ),
        }
    }

    fn release(&self, host: &Host) {
        if let Self::Fsb(_) = self {
            host.fsb(&format!("set d0 --rate {RATE}")).ok();
        }
    }
}

/// Has a copy of fsb load the barest FIFO in place of its own qdisc.
fn attach_floor(host: &Host) {
    let (own, floor) = (
        include_bytes!("../../../../../scheduler-user/bpf/qdisc.o"),
        include_bytes!("../../../../bpf/floor.o"),
    );
    let mut program = std::fs::read(binary()).unwrap();
    let start =
        program.windows(own.len()).position(|window| window == own).expect("fsb holds its qdisc");
    program[start..][..floor.len()].copy_from_slice(floor);
    let copy = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&copy, program).unwrap();
    std::fs::set_permissions(&copy, PermissionsExt::from_mode(0o755)).unwrap();
    // A high threshold makes it load the qdisc of the full size, which is the one replaced.
    Outcome::of(host.command(&copy).args("attach d0 --split off --thresholds 65500".split(' ')))
        .ok();
}

/// The time that pktgen takes for a packet through a dummy device, whose queue never builds.
fn with_empty_queue(subject: &Subject) -> f64 {
    let host = Host::new();
    host.batch("ip", "link add d0 type dummy; link set d0 txqueuelen 1000 up");
    subject.install(&host, false);
    let result = host.enter(|| {
        let write = |file: &str, line: &str| std::fs::write(format!("/proc/thread-self/net/pktgen/{file}"), format!("{line}\n")).unwrap();
        write("kpktgend_0", "add_device d0");
        let settings = format!(
            "xmit_mode queue_xmit; count {PACKETS}; pkt_size 64; dst 192.0.2.2; udp_src_min 1000; udp_src_max {}; flag NO_TIMESTAMP",
            // pktgen leaves out the upper end.
            1000 + if subject.flows == 1 { 0 } else { subject.flows }
        );
        settings.split("; ").for_each(|setting| write("d0", setting));
        if subject.packets == Packets::Ipv6 {
            let more = ["pkt_size 84".into(), format!("src6 {SOURCE}"), format!("dst6 {DESTINATION}")];
            more.iter().for_each(|setting| write("d0", setting));
        }
        write("pgctrl", "start");
        std::fs::read_to_string("/proc/thread-self/net/pktgen/d0").unwrap()
    });
    assert_eq!(sent(&host), u64::from(PACKETS), "{} dropped packets", subject.name);
    let micros = result
        .split_once("Result: OK: ")
        .and_then(|(_, rest)| rest.split('(').next()?.parse::<f64>().ok());
    micros.expect("pktgen's result") * 1000.0 / f64::from(PACKETS)
}

/// The time of one trip round a loop in which each packet that leaves the qdisc is put straight
/// back, so that `backlog` packets stand in it and no timer is involved.
fn with_backlog(subject: &Subject, backlog: u32) -> f64 {
    let host = Host::new();
    host.batch(
        "ip",
        "link add base up type dummy; link add d0 link base txqueuelen 2000 up type macvlan",
    );
    host.batch("tc", "qdisc add dev base clsact; filter add dev base egress matchall action mirred egress redirect dev d0");
    subject.install(&host, true);
    let wire = Wire::sender(&host, "d0");
    let send = |number: u32| {
        let flow = (number % u32::from(subject.flows)) as u16;
        let dscp = subject.dscps[usize::from(flow) % subject.dscps.len()];
        let udp = frames::udp(1000 + flow, 9, 30, number);
        wire.send(&match subject.packets {
            Packets::Ipv4 => frames::ethernet(frames::IPV4, &frames::ipv4(dscp, frames::UDP, &udp)),
            Packets::Ipv6 => {
                let mut packet = frames::ipv6(dscp, frames::UDP, &udp);
                packet[8..40]
                    .copy_from_slice([SOURCE.octets(), DESTINATION.octets()].as_flattened());
                frames::ethernet(frames::IPV6, &packet)
            }
        });
    };
    let standing =
        || host.json("tc -json -stats qdisc show dev d0 root")[0]["qlen"].as_u64().unwrap() as u32;
    (0..backlog).for_each(send);
    subject.qdisc.release(&host);
    // Some qdiscs send or drop a few while they fill.
    (standing()..backlog).for_each(send);
    std::thread::sleep(millis(200));
    let (start, before) = (Instant::now(), sent(&host));
    std::thread::sleep(millis(400));
    let (time, trips) = (start.elapsed(), sent(&host) - before);
    assert_eq!(standing(), backlog, "{} lost its backlog", subject.name);
    host.run("ip link delete base");
    time.as_nanos() as f64 / trips as f64
}

fn sent(host: &Host) -> u64 {
    let devices = host.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev")).unwrap();
    let counters = devices.lines().find_map(|line| line.trim().strip_prefix("d0:")).unwrap();
    counters.split_whitespace().nth(9).unwrap().parse().unwrap()
}

/// 256 rules that use every field between them, of which only the last matches the test's packets.
fn many_rules() -> String {
    let rule = |n: u32| {
        let fields = match n % 4 {
            0 => format!("src: 10.{n}.0.0/16, dst: 198.51.100.{n}"),
            1 => format!("src: '2001:db8:{n}::1', dst: '2001:db8::{n}'"),
            2 => format!("mark: {n}, priority: {n}"),
            _ => format!("vlan-priority: {}, dscp: EF", n % 8),
        };
        let (port, size) = (2000 + 10 * n, 100 + 5 * n);
        format!(
            "{{ class: video, protocol: udp, src-port: {port}, dst-port: {port}-{}, size: {size}, {fields} }}",
            port + 5
        )
    };
    let last = format!("{{ class: besteffort, dst: [192.0.2.0/24, '{DESTINATION}'] }}");
    rules((0..254).map(rule).chain([last]))
}

/// The dearest 256 rules: each names both addresses whole, and nothing else rules one out.
fn rules_by_address() -> String {
    let other = |n: u32| format!("{{ class: video, src: '{SOURCE}', dst: '2001:db8::{n}' }}");
    let last = format!("{{ class: besteffort, src: '{SOURCE}', dst: '{DESTINATION}' }}");
    rules((0..255).map(other).chain([last]))
}

fn rules(each: impl Iterator<Item = String>) -> String {
    format!("rules: [{}]", each.collect::<Vec<_>>().join(", "))
}

fn subject(name: &'static str, qdisc: Qdisc, flows: u16) -> Subject {
    Subject { name, qdisc, flows, dscps: &[DF], packets: Packets::Ipv4, marked: false }
}

fn subjects() -> Vec<Subject> {
    let tc = |qdisc: &str| Qdisc::Tc(format!("qdisc add dev d0 root {qdisc}"));
    let cake =
        |flows| format!("cake bandwidth {RATE} diffserv4 {flows} interplanetary memlimit 100m");
    let off = "flows: off, thresholds: [65200, 65300, 65400, 65500]";
    let fsb = |policy: &str| Qdisc::Fsb(policy.into());
    let ipv6 = |name, rules: &str| Subject {
        packets: Packets::Ipv6,
        ..subject(name, fsb(&format!("{off}, {rules}")), 64)
    };
    let marked = |subject| Subject { marked: true, ..subject };
    vec![
        subject("pfifo", tc("pfifo"), 64),
        subject("prio", tc("prio"), 64),
        subject(
            "HTB with fq_codel",
            Qdisc::Tc(htb_with_fq_codel("d0", RATE, "target 2s interval 4s")),
            64,
        ),
        subject("CAKE, flowblind", tc(&cake("flowblind")), 64),
        subject("CAKE, 1 flow", tc(&cake("nat dual-srchost")), 1),
        subject("CAKE, 64 flows", tc(&cake("nat dual-srchost")), 64),
        subject("the barest BPF FIFO", Qdisc::Floor, 64),
        subject("fsb, flows off", fsb(off), 64),
        subject("fsb, flows off, split off", fsb(&format!("{off}, split: off")), 64),
        Subject {
            dscps: &[EF, AF41, DF, CS1],
            ..subject("fsb, flows off, backlog in 4 classes", fsb(off), 64)
        },
        subject("fsb, flows off, 256 rules", fsb(&format!("{off}, {}", many_rules())), 64),
        marked(subject(MARKED, fsb(off), 64)),
        marked(subject(
            "fsb, flows off, marked, 256 rules",
            fsb(&format!("{off}, {}", many_rules())),
            64,
        )),
        ipv6("fsb, flows off, IPv6", ""),
        ipv6("fsb, flows off, IPv6, 256 rules", &many_rules()),
        marked(ipv6("fsb, flows off, IPv6, marked, 256 rules", &many_rules())),
        ipv6("fsb, flows off, IPv6, 256 address pairs", &rules_by_address()),
        subject(
            "fsb, flows fair",
            fsb("thresholds: [7, 16, 65400, 65500], rtt: interplanetary"),
            64,
        ),
    ]
}

pub fn run() {
    Outcome::of(std::process::Command::new("modprobe").arg("pktgen")).ok();
    let subjects = subjects();
    let noqueue = with_empty_queue(&subject("noqueue", Qdisc::Tc(String::new()), 64));
    let measure = |subject: &Subject| {
        println!("Measuring {}...", subject.name);
        [with_empty_queue(subject) - noqueue, with_backlog(subject, 1000)]
    };
    let mut costs: Vec<_> = subjects.iter().map(measure).collect();
    let find = |name| subjects.iter().position(|subject| subject.name == name).unwrap();
    // The loop cannot run without a qdisc, so prio, whose work does not depend on its backlog,
    // tells what the loop itself costs.
    let [prio_empty, prio_in_loop] = costs[find("prio")];
    let the_loop = prio_in_loop - prio_empty;
    costs.iter_mut().for_each(|[_, standing]| *standing -= the_loop);
    // Without rules fsb reads no mark, so what marking adds there is the filter's own cost.
    let filter = [0, 1].map(|it| costs[find(MARKED)][it] - costs[find("fsb, flows off")][it]);
    for (_, cost) in subjects.iter().zip(&mut costs).filter(|(subject, _)| subject.marked) {
        *cost = [0, 1].map(|column| cost[column] - filter[column]);
    }

    let cake = costs[find("CAKE, 1 flow")];
    let row = |(subject, cost): (&Subject, &[f64; 2])| {
        let cells = (0..2).flat_map(|column| {
            [format!("{:.0}", cost[column]), format!("{:.2}", cost[column] / cake[column])]
        });
        [subject.name.into()].into_iter().chain(cells).collect()
    };
    let header = ["qdisc", "empty queue", "of CAKE's", "1,000 queued", "of CAKE's"];
    report::table(
        "Instructions a packet above noqueue",
        &header,
        subjects.iter().zip(&costs).filter(|(subject, _)| subject.name != MARKED).map(row),
    );

    let within = |name, of: [f64; 2], limit: f64, what: &str| {
        let [empty, standing] = [0, 1].map(|column| costs[find(name)][column] / of[column]);
        report::target(
            empty.max(standing) <= limit,
            &format!("{name}: {empty:.2} and {standing:.2} of {what}, at most {limit}"),
        );
    };
    within("fsb, flows off", costs[find("CAKE, flowblind")], 0.75, "CAKE's with flowblind");
    within("fsb, flows fair", cake, 0.55, "CAKE's with one flow");
    for Subject { name, packets, .. } in subjects.iter().filter(|it| it.name.contains("256")) {
        let without =
            if *packets == Packets::Ipv6 { "fsb, flows off, IPv6" } else { "fsb, flows off" };
        within(name, costs[find(without)], 1.5, "the cost without");
    }
    for name in ["fsb, flows off, backlog in 4 classes", "fsb, flows fair"] {
        let [few, many] =
            [100, 60_000].map(|backlog| with_backlog(&subjects[find(name)], backlog) - the_loop);
        report::target(
            many <= 1.1 * few,
            &format!(
                "{name}: {few:.0} with 100 queued and {many:.0} with 60,000, at most 10% more"
            ),
        );
    }
}
