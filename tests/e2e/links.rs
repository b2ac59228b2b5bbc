//! Interfaces that are not as plain as a card with one name and its default qdisc.

use lab::daemon::Daemon;
use lab::{Pair, backend, config_file};

#[test]
fn a_long_alternative_name_names_the_interface_everywhere() {
    let Pair { a, .. } = &Pair::new();
    let name = format!("uplink-{}", "x".repeat(120));
    a.run(&format!("ip link property add dev v0 altname {name}"));
    a.attach(&format!("{name} --rate 10mbit --split off"));
    a.fsb(&format!("set {name} --m 2")).ok();
    assert!(a.fsb(&format!("status {name}")).ok().contains("v0 egress: 10 Mbit/s, fsb, m = 2"));
    for unknown in [&name[..16], &format!("{name}x")] {
        a.fsb(&format!("status {unknown}")).fails(1, &["no such interface"]);
    }

    let file = format!("interfaces: {{ {name}: {{ egress: {{ rate: 20mbit, split: off }} }} }}");
    let daemon = Daemon::start(a, &file);
    assert_eq!(a.status().rate_bits_per_second, Some(20_000_000));
    assert_eq!(daemon.metrics().values("fsb_attached", &[]), [1.0]);
    drop(daemon);
    assert!(a.fsb(&format!("detach {name}")).ok().contains("v0: detached"));
}

mod host {
    use super::*;

    #[test]
    fn one_link_under_two_names_is_refused_by_check_and_by_a_reload() {
        let Pair { a, .. } = &Pair::new();
        a.run("ip link property add dev v0 altname wan");
        let file = |direction| {
            format!(
                "interfaces:\n  v0: {{ egress: {{ rate: 1mbit }} }}\n  wan: {{ {direction}: {{ rate: 2mbit }} }}"
            )
        };
        let check = |direction| {
            let file = config_file(&file(direction));
            a.fsb(&format!("check {}", file.path().display()))
        };
        check("egress").fails(1, &["line 3", "v0 and wan are one interface"]);
        // The daemon can follow that, so it stays accepted.
        check("ingress").ok();

        let mut daemon = Daemon::start(a, &file("ingress"));
        assert!(daemon.reload(&file("egress")).unwrap_err().contains("are one interface"));
        assert_eq!(a.statuses().len(), 2);
    }
}

mod guest {
    use super::*;

    #[test]
    fn the_refusal_of_an_mq_root_names_its_foreign_leaves() {
        let Pair { a, .. } = &Pair::with("numtxqueues 4 numrxqueues 4");
        let attach = format!("attach v0 --rate 10mbit --split off --backend {}", backend());
        a.run("tc qdisc add dev v0 root handle 1: mq");
        a.fsb(&attach).fails(1, &["has a mq qdisc", "--replace"]);
        a.run("tc qdisc add dev v0 parent 1:3 tbf rate 1mbit burst 10k limit 10k");
        a.fsb(&attach).fails(1, &["has a tbf qdisc under mq", "--replace"]);
        assert!(a.fsb("doctor v0").ok().contains("has a tbf qdisc under mq"));
        a.fsb(&format!("{attach} --replace")).ok();
        assert!(!a.run("tc qdisc show dev v0").contains("tbf"));
    }
}

mod qdisc {
    use super::*;

    #[test]
    fn a_device_that_never_pushes_back_gets_no_bound_without_a_rate() {
        let Pair { a, .. } = &Pair::new();
        a.batch(
            "ip",
            "link add link v0 name vlan0 up type vlan id 7; link add link v0 name macvlan0 up type macvlan; \
             link add p0 type veth peer name p1; link add bond0 up type bond; link set p0 master bond0; \
             link add bridge0 up type bridge; link set p1 up master bridge0; link add dummy0 up type dummy",
        );
        let delays = "classes: [{ name: a, delay: 5ms }]";
        for (device, classes) in [
            ("vlan0", delays),
            ("macvlan0", delays),
            ("bond0", ""),
            ("bridge0", ""),
            ("dummy0", ""),
        ] {
            let policy = format!("{{ egress: {{ split: off, {classes} }} }}");
            let file = config_file(&format!("interfaces: {{ {device}: {policy} }}"));
            let check = a.fsb(&format!("check {}", file.path().display()));
            check.fails(0, &["warning", "nothing will queue"]);
            if device == "vlan0" {
                let attach = a.fsb(&format!("attach vlan0 --config {}", file.path().display()));
                attach.fails(0, &["warning", "nothing will queue"]);
            }
        }
        assert_eq!(a.status().classes[0].delay_bound_seconds, None);
        assert!(a.fsb("doctor vlan0").ok().contains("nothing will queue"));

        assert_eq!(a.fsb("set vlan0 --rate 1gbit").stderr, "");
        assert!(a.status().classes[0].delay_bound_seconds.is_some());
    }
}

mod relay {
    use super::*;

    #[test]
    fn a_qdisc_behind_a_running_relay_goes_with_replace_and_only_then() {
        let Pair { a, .. } = &Pair::new();
        lab::release::Release::first().fsb(a, "attach v0 --rate 10mbit --backend relay").ok();
        a.run("tc qdisc add dev v0 root pfifo");
        a.fsb("set v0 --m 2").ok();
        a.attach("v0 --rate 10mbit");
        let relays = a.processes();
        assert_eq!(a.root_qdisc("v0"), "pfifo");
        a.attach("v0 --rate 10mbit --replace");
        assert_eq!((&*a.root_qdisc("v0"), a.processes()), ("noqueue", relays));
    }
}
