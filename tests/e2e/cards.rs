//! Real drivers, on QEMU's cards. Each pair is wired back to back.

use lab::frames::{self, AF41, CS1, DF, EF, IPV4, UDP};
use lab::traffic::Transfer;
use lab::wire::Wire;
use lab::{Host, Outcome, Pair, seconds};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

const BULK: u32 = 1500;

/// Moves the two cards of `driver` to the hosts of a pair, as v0 and v1.
fn pair_of(driver: &str, number: u8) -> Pair {
    Outcome::of(Command::new("modprobe").arg(driver)).ok();
    let pair = Pair { a: Host::new(), b: Host::new() };
    for (host, name, own, other) in [(&pair.a, "v0", 1, 2), (&pair.b, "v1", 2, 1)] {
        let address = |end| format!("02:00:00:00:0{number}:0{end}");
        let mut cards = std::fs::read_dir("/sys/class/net").unwrap().flatten();
        let has_address = |card: &std::fs::DirEntry| {
            std::fs::read_to_string(card.path().join("address"))
                .is_ok_and(|it| it.trim() == address(own))
        };
        let card = cards.find(has_address).expect("a guest with cards").file_name();
        Outcome::of(
            Command::new("ip")
                .args(["link", "set"])
                .arg(card)
                .args(["netns", &host.name, "name", name]),
        )
        .ok();
        let peer = format!("neighbour add 192.0.2.{other} lladdr {} dev {name}", address(other));
        host.batch(
            "ip",
            &format!(
                "link set {name} promisc on up; address add 192.0.2.{own}/24 dev {name}; {peer}"
            ),
        );
    }
    for (host, name) in [(&pair.a, "v0"), (&pair.b, "v1")] {
        lab::wait_for("the card has a carrier", seconds(3600), || {
            host.json(&format!("ip -json link show {name}"))[0]["operstate"] == "UP"
        });
    }
    pair
}

/// The wire runs in real time, and the guest's clock would leap ahead of it during any sleep.
#[track_caller]
fn spin_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + seconds(10);
    while !condition() {
        assert!(Instant::now() < deadline, "the wire has stalled");
        std::thread::yield_now();
    }
}

fn shell(host: &Host, script: &str) -> String {
    Outcome::of(host.command("sh").args(["-ec", script])).ok()
}

/// Sends a burst of eight bulk flows and then a packet of each higher class, lowest first.
fn check_backpressure_and_order(Pair { a, b }: &Pair) {
    // The driver then holds few packets, as it does once it has learnt the link's speed.
    shell(
        a,
        "for it in /sys/class/net/v0/queues/tx-*; do echo 8000 >$it/byte_queue_limits/limit_max; done",
    );
    a.attach("v0 --flows off --thresholds 10,20,30,2000");
    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let bulk = |number: u32| {
        let datagram = frames::udp(2000 + number as u16 % 8, 9, 1000, number);
        frames::ethernet(IPV4, &frames::ipv4(CS1, UDP, &datagram))
    };
    (0..BULK).for_each(|number| sender.send(&bulk(number)));
    for (number, dscp) in (BULK..).zip([DF, AF41, EF]) {
        sender.send(&frames::numbered(dscp, 1000, number));
    }
    let mut order = Vec::new();
    spin_until(|| {
        order.extend(capture.waiting().iter().map(|frame| frames::number_of(frame)));
        order.len() == BULK as usize + 3
    });

    let status = a.status();
    let place = |number| order.iter().position(|&it| it == number).unwrap();
    let places = [BULK + 2, BULK + 1, BULK].map(place);
    assert!(places.iter().all(|&place| place < order.len() / 2), "they left at {places:?}");
    let delays = status.each(|class| class.max_delay_seconds.unwrap());
    // Each of the three waits for the driver's next room, which may come sooner for a lower one.
    assert!(delays[..3].iter().all(|delay| 10.0 * delay < delays[3]), "{status:#?}");
    for flow in 0..8 {
        assert!(order.iter().filter(|&&it| it < BULK && it % 8 == flow).is_sorted());
    }
    assert_eq!((status.rate_bits_per_second, status.total(|it| it.dropped_packets)), (None, 0));
    a.fsb("detach v0").ok();
}

/// With the card's own offloads, on both back ends and in both directions.
fn check_transfers(pair: &Pair) {
    for backend in ["qdisc", "relay"] {
        for (host, place) in [(&pair.a, "v0"), (&pair.b, "v1 --ingress")] {
            host.fsb(&format!("attach {place} --rate 20mbit --backend {backend}")).ok();
        }
        let spinning = AtomicBool::new(true);
        std::thread::scope(|scope| {
            scope.spawn(|| spin_until(|| !spinning.load(Relaxed)));
            let transfer = Transfer::start(pair.forward());
            spin_until(|| transfer.received() > 200_000);
            spinning.store(false, Relaxed);
            transfer.finish();
        });
        for status in [pair.a.status(), pair.b.status()] {
            assert!(status.total(|class| class.sent_bytes) > 200_000, "{status:#?}");
            assert_eq!((status.oversize_packets, status.obstacles()), (0, vec![]));
        }
    }
}

#[test]
fn virtio_net_with_four_queues_pushes_back_and_the_classes_keep_their_order() {
    let pair = pair_of("virtio_net", 1);
    pair.a.run("ethtool -L v0 combined 4");
    check_backpressure_and_order(&pair);
    let interrupts = std::fs::read_to_string("/proc/interrupts").unwrap();
    let fired =
        |line: &&str| line.contains("-output.") && line.split_whitespace().nth(1) != Some("0");
    assert!(interrupts.lines().filter(fired).count() > 1, "one queue did it all: {interrupts}");
    check_transfers(&pair);
}

#[test]
fn e1000e_pushes_back_and_the_classes_keep_their_order() {
    let pair = pair_of("e1000e", 2);
    // QEMU's card sends at once, but the driver hears of that only at its next interrupt.
    pair.a.run("ethtool -C v0 rx-usecs 1000");
    check_backpressure_and_order(&pair);
    check_transfers(&pair);
}
