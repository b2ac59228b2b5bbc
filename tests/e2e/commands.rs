//! Attaching, reading and detaching.

use lab::frames::{self, AF41, CS1, DF, EF};
use lab::kernel::Baseline;
use lab::wire::Wire;
use lab::{Outcome, Pair, backend, binary, config_file, millis};

#[test]
fn attach_schedules_and_detach_leaves_nothing() {
    let Pair { a, b } = &Pair::new();
    let (baseline, before) = (Baseline::now(), a.picture());
    assert!(a.attach("v0 --rate 20mbit --flows off").contains("scheduling at 20 Mbit/s"));

    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let sent =
        [EF, AF41, AF41, DF, DF, DF, CS1].map(|dscp| frames::numbered(dscp, 100, dscp.into()));
    sent.iter().for_each(|frame| sender.send(frame));
    assert_eq!(capture.receive_all(millis(300)), sent);

    let status = a.status();
    assert_eq!(
        (&*status.device, &*status.direction, &status.backend),
        ("v0", "egress", &backend())
    );
    assert_eq!(
        (&*status.discipline, status.rate_bits_per_second, status.m),
        ("fsb", Some(20_000_000), 1)
    );
    assert_eq!(status.each(|class| class.name.clone()), ["voice", "video", "besteffort", "bulk"]);
    assert_eq!(status.thresholds(), [7, 16, 48, 176]);
    assert_eq!(status.each(|class| class.sent_packets), [1, 2, 3, 1]);
    assert_eq!(status.each(|class| class.sent_bytes), [100, 200, 300, 100]);
    let table = a.fsb("status v0").ok();
    let voice: Vec<_> =
        table.lines().find(|line| line.contains("voice")).unwrap().split_whitespace().collect();
    assert_eq!(voice[..4], ["voice", "7", "4.84", "ms"], "{table}");

    assert!(a.fsb("detach v0").ok().contains("detached"));
    assert_eq!(a.picture(), before);
    assert!(
        baseline.new_maps().iter().all(|map| map.name() != b"fsb_shared"),
        "detach waits for the kernel"
    );
    baseline.assert_nothing_left();
    assert_eq!(a.processes(), []);
    assert!(a.fsb("detach v0").ok().contains("nothing was attached"));
    a.fsb("status v0").fails(1, &["not attached", "fsb attach v0"]);
}

#[test]
fn bad_input_gets_its_fix_and_changes_nothing() {
    let Pair { a, .. } = &Pair::new();
    let file =
        config_file("interfaces:\n  v0:\n    egress:\n      rate: 5mbit\n      treshold: 4\n");
    let from_file = format!("v0 --config {}", file.path().display());
    let cases: [(&str, i32, &[&str]); 7] = [
        ("v0 --rate 20mbit --thresholds 8,8,9,10", 1, &["must rise", "at least 9"]),
        ("v0 --rate 20mbit --m 0", 2, &["m must be a whole number from 1"]),
        ("v0 --rate 20mbps", 2, &["20mbit", "160mbit"]),
        ("v0 --rate 500gbit", 2, &["1kbit to 400gbit"]),
        (
            "v0 --rate 20mbit --preset diffserv3 --thresholds 1,2",
            1,
            &["2 thresholds for 3 classes"],
        ),
        (&from_file, 1, &["line 5", "treshold", "did you mean `thresholds`"]),
        ("vo --rate 20mbit", 1, &["no such interface `vo`", "did you mean `v0`"]),
    ];
    for (arguments, code, words) in cases {
        a.fsb(&format!("attach {arguments}")).fails(code, words);
    }
    a.fsb("attach v0 --ingress").fails(1, &["give a rate"]);
    a.fsb("set v0 --m 2").fails(1, &["not attached", "fsb attach v0"]);
    assert_eq!((a.devices(), a.root_qdisc("v0")), (vec!["v0".into()], "noqueue".into()));

    a.attach("v0 --rate 10mbit");
    let before = a.status();
    for (arguments, code, words) in cases {
        a.fsb(&format!("set {arguments}")).fails(code, words);
    }
    assert_eq!(a.status(), before);
}

#[test]
fn without_permission_it_says_what_is_needed() {
    let Pair { a, .. } = &Pair::new();
    for arguments in ["attach v0 --rate 1mbit", "set v0 --m 2", "status", "detach v0"] {
        let mut powerless = a.command("setpriv");
        powerless.arg("--bounding-set=-all").arg(binary()).args(arguments.split(' '));
        Outcome::of(&mut powerless).fails(1, &["no permission", "sudo"]);
    }
    assert_eq!(a.devices(), ["v0"]);
}

#[test]
fn a_configured_qdisc_goes_only_with_replace() {
    let Pair { a, .. } = &Pair::new();
    a.run("tc qdisc add dev v0 root htb");
    a.fsb(&format!("attach v0 --rate 1mbit --backend {}", backend()))
        .fails(1, &["htb", "--replace"]);
    a.fsb("detach v0").ok();
    assert_eq!((a.devices(), a.root_qdisc("v0")), (vec!["v0".into()], "htb".into()));

    a.attach("v0 --rate 1mbit --replace");
    assert_ne!(a.root_qdisc("v0"), "htb");
    assert!(a.status().attached);

    // Someone now puts their own in its place, which detach must spare.
    a.run("tc qdisc replace dev v0 root tbf rate 1mbit burst 10k limit 10k");
    a.fsb("detach v0").ok();
    assert_eq!((a.devices(), a.root_qdisc("v0")), (vec!["v0".into()], "tbf".into()));
}

#[test]
fn attachments_are_independent_on_devices_of_many_queues() {
    let Pair { a, b } = &Pair::with("numtxqueues 4 numrxqueues 4");
    a.attach("v0 --rate 20mbit --flows off");
    a.attach("v0 --ingress --rate 30mbit --preset diffserv3");
    // The other end has the same index in its own namespace.
    b.attach("v1 --rate 40mbit --flows off");
    a.fsb("set v0 --m 3").ok();

    let (sender, capture) = (Wire::sender(a, "v0"), Wire::capture(b, "v1"));
    let flows = (0..32).map(|port| {
        frames::ethernet(frames::IPV4, &frames::ipv4(DF, 17, &frames::udp(port, 9, 64, 0)))
    });
    flows.for_each(|frame| sender.send(&frame));
    assert_eq!(capture.receive_all(millis(300)).len(), 32);
    Wire::sender(b, "v1").send(&frames::numbered(EF, 100, 0));
    std::thread::sleep(millis(100));

    let summary = |status: &lab::Status| {
        (status.rate_bits_per_second.unwrap(), status.m, status.total(|c| c.sent_packets))
    };
    assert_eq!(
        a.statuses().iter().map(summary).collect::<Vec<_>>(),
        [(20_000_000, 3, 32), (30_000_000, 1, 1)]
    );
    assert_eq!(summary(&b.status()), (40_000_000, 1, 1));

    a.fsb("detach v0 --ingress").ok();
    assert_eq!(a.status().direction, "egress");
    a.fsb("detach v0").ok();
    assert_eq!((a.statuses(), a.devices()), (vec![], vec!["v0".into()]));
    assert!(b.status().attached);
}

mod old_kernel {
    use super::*;

    #[test]
    fn auto_takes_the_relay_and_says_why() {
        let Pair { a, .. } = &Pair::new();
        a.fsb("attach v0 --rate 1mbit --backend qdisc")
            .fails(1, &["no BPF qdiscs", "CONFIG_NET_SCH_BPF", "`relay`"]);
        a.fsb("attach v0").fails(1, &["relay", "needs a rate"]);
        assert!(
            a.fsb("attach v0 --rate 1mbit")
                .ok()
                .contains("relay back end: this kernel has no BPF qdiscs")
        );
    }
}

mod qdisc {
    use super::*;

    #[test]
    fn auto_takes_the_qdisc_and_attach_can_switch_back_ends() {
        let (Pair { a, .. }, baseline) = (&Pair::new(), Baseline::now());
        assert!(
            a.fsb("attach v0 --rate 1mbit")
                .ok()
                .contains("qdisc back end: this kernel has BPF qdiscs")
        );
        let kind = a.root_qdisc("v0");
        let second =
            Outcome::of(a.command("tc").args(["qdisc", "add", "dev", "lo", "root", &kind]));
        assert_ne!(second.code, Some(0), "a second qdisc would share the first one's queue");

        a.fsb("set v0 --backend relay").fails(1, &["fsb attach"]);
        a.fsb("attach v0 --rate 1mbit --backend relay").ok();
        assert_eq!((&*a.status().backend, &*a.root_qdisc("v0")), ("relay", "noqueue"));
        a.fsb("detach v0").ok();
        baseline.assert_nothing_left();
    }
}
