//! What only the qdisc does: keep the kernel's books, hold its packets, and pass its verifier.

use lab::frames::{self, CS1, DF, EF};
use lab::kernel::Baseline;
use lab::traffic::Datagrams;
use lab::wire::Wire;
use lab::{Host, Pair, millis, seconds, wait_for};

const VERIFIER_BUDGET: u32 = 1_000_000;

#[test]
fn no_program_uses_half_of_the_verifiers_budget() {
    let (Pair { a, .. }, baseline) = (&Pair::new(), Baseline::now());
    a.attach("v0 --rate 1mbit");
    // This one has the engine of the full size.
    a.attach("v0 --rate 1gbit --ingress");
    let programs = baseline.new_programs().into_iter();
    let mut checked = std::collections::BTreeMap::new();
    for program in programs {
        let most = checked.entry(program.name_as_str().unwrap().to_owned()).or_default();
        *most = program.verified_instruction_count().unwrap().max(*most);
    }
    println!("instructions verified, of {VERIFIER_BUDGET}: {checked:?}");
    assert!(checked.len() == 12 && checked.values().all(|&count| count <= VERIFIER_BUDGET / 2));
}

fn assert_tc_agrees(host: &Host) {
    let (status, tc) = (host.status(), &host.json("tc -json -stats qdisc show dev v0 root")[0]);
    let ours = [
        status.total(|it| it.sent_packets),
        status.total(|it| it.sent_bytes),
        status.total(|it| it.dropped_packets),
        status.total(|it| it.backlog_packets),
    ];
    assert_eq!(["packets", "bytes", "drops", "qlen"].map(|key| tc[key].as_u64().unwrap()), ours);
    assert_eq!(tc["backlog"].as_u64(), Some(1000 * ours[3]));
}

#[test]
fn tc_shows_the_same_totals_through_every_kind_of_drop() {
    let Pair { a, .. } = &Pair::new();
    let classes = "[{ name: top, threshold: 5, dscp: EF, overflow: drop }, { name: rest, threshold: 20, expire: 1s }]";
    a.configure("attach", "v0", &format!("rate: 1kbit, classes: {classes}"));
    let wire = Wire::sender(a, "v0");
    let fill = || {
        [DF; 30]
            .into_iter()
            .chain([EF; 10])
            .for_each(|dscp| wire.send(&frames::numbered(dscp, 1000, 0)))
    };
    fill();
    assert_tc_agrees(a);
    std::thread::sleep(seconds(1));
    a.fsb("set v0 --rate 1mbit").ok();
    a.drained_status();
    a.fsb("set v0 --rate 1kbit").ok();
    fill();
    a.batch("ip", "link set v0 down; link set v0 up");
    assert_tc_agrees(a);
    let rest = a.status().class("rest").clone();
    assert!(
        ["overflow", "push_out", "expired", "reset"].iter().all(|&reason| rest.drops[reason] > 0),
        "{rest:#?}"
    );
}

#[test]
fn every_packet_of_a_full_queue_is_freed_however_it_ends() {
    type Ending = fn(&Host);
    let endings: [(u32, Ending); 4] = [
        (65_500, |host| drop(host.run("ip link set v0 down"))),
        (2000, |host| drop(host.run("ip link delete v0"))),
        (2000, |host| drop(host.fsb("detach v0").ok())),
        (2000, |host| drop(host.run("tc qdisc replace dev v0 root pfifo"))),
    ];
    let baseline = Baseline::now();
    for (packets, end) in endings {
        let Pair { a, .. } = &Pair::new();
        a.attach(&format!("v0 --rate 1kbit --flows off --thresholds {packets}"));
        let wire = Wire::sender(a, "v0");
        wire.send(&frames::numbered(DF, 1500, 0));
        (0..packets + 10).for_each(|number| wire.send(&frames::numbered(DF, 60, number)));
        assert_eq!(a.status().total(|class| class.backlog_packets), u64::from(packets));
        assert!(a.held_bytes() > 60 * u64::from(packets));
        end(a);
        wait_for("every packet is freed", seconds(5), || a.held_bytes() == 0);
    }
    baseline.assert_nothing_left();
}

#[test]
fn a_replaced_qdisc_shows_in_status() {
    let Pair { a, .. } = &Pair::new();
    a.attach("v0 --rate 1mbit");
    a.run("tc qdisc replace dev v0 root pfifo");
    assert_eq!((a.status().attached, &*a.status().state), (false, "qdisc_replaced"));
    assert!(a.fsb("status").ok().contains("the qdisc was replaced"));
    a.fsb("set v0 --m 2").fails(1, &["replaced", "fsb attach v0"]);
}

#[test]
fn without_a_rate_the_devices_backpressure_makes_the_queue() {
    let Pair { a, b } = &Pair::new();
    // The far end then takes 256 packets, and more only when its thread gets to run.
    a.run("ethtool -K v0 tso off");
    b.run("ethtool -K v1 gro on");
    lab::Outcome::of(b.command("sh").args(["-c", "echo 1 >/sys/class/net/v1/threaded"])).ok();
    assert!(a.attach("v0 --flows off").contains("at the device's 10 Gbit/s"));
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    a.enter(|| {
        a.run(&format!("chrt --fifo --pid 50 {}", nix::unistd::gettid()));
        (0..600).for_each(|number| sender.send(&frames::numbered(CS1, 1000, number)));
        sender.send(&frames::numbered(EF, 1000, 600));
    });
    let order: Vec<_> =
        capture.receive_all(millis(200)).iter().map(|frame| frames::number_of(frame)).collect();
    let place = order.iter().position(|&number| number == 600);
    assert!(order.len() == 601 && place < Some(300), "EF left at {place:?}");
    assert_eq!(a.status().rate_bits_per_second, None);
    assert_tc_agrees(a);
}

#[test]
fn incoming_traffic_goes_round_an_ifb_device_that_is_down_or_gone() {
    let pair = Pair::new();
    pair.b.attach("v1 --rate 10mbit --ingress");
    let ifb = pair.b.devices().into_iter().find(|name| name.ends_with('i')).unwrap();
    for (harm, most_lost) in [(format!("set {ifb} down"), 30), (format!("delete {ifb}"), 0)] {
        pair.b.run(&format!("ip link {harm}"));
        let flow = Datagrams::light(DF).start(pair.forward());
        std::thread::sleep(seconds(2));
        let flow = flow.finish(millis(100));
        assert!(flow.lost() <= most_lost && flow.count() > 60, "{harm}: lost {}", flow.lost());
        assert_eq!(pair.b.status().state, "helper_broken");
    }
    pair.b.attach("v1 --rate 10mbit --ingress");
    assert_eq!((&*pair.b.status().state, pair.b.devices().len()), ("scheduling", 3));
}

#[test]
fn auto_falls_back_to_the_relay_when_the_kernel_refuses_the_qdisc() {
    // Programs that call the kernel's functions need its JIT.
    let set_jit = |value| std::fs::write("/proc/sys/net/core/bpf_jit_enable", value).unwrap();
    let pair = Pair::new();
    let before = pair.a.picture();
    set_jit("0");
    let refused =
        ["--rate 5mbit --backend qdisc", ""].map(|it| pair.a.fsb(&format!("attach v0 {it}")));
    let after = pair.a.picture();
    let attached = pair.a.fsb("attach v0 --rate 5mbit");
    set_jit("1");
    refused[0].fails(1, &["the kernel refused the program"]);
    refused[1].fails(1, &["the kernel refused the program", "needs a rate"]);
    assert_eq!(after, before);
    assert!(attached.ok().contains("relay back end: the kernel refused the qdisc"));
    pair.assert_connected();
    assert!(pair.a.drained_status().total(|class| class.sent_packets) > 0);
}
