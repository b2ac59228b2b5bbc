//! Commands that fail or are killed half way.

use lab::kernel::Baseline;
use lab::steps::Fault;
use lab::{Pair, backend, seconds, wait_for};

#[test]
fn a_failure_at_any_step_of_attach_leaves_the_interface_as_it_was() {
    let (pair, baseline) = (Pair::new(), Baseline::now());
    pair.a.run("tc qdisc add dev v0 root tbf rate 10mbit burst 10k limit 100k");
    for direction in ["--ingress", "--replace"] {
        let before = pair.a.picture();
        let attach = format!("attach v0 --rate 10mbit {direction} --backend {}", backend());
        let rehearsal = Pair::new();
        rehearsal.a.run("tc qdisc add dev v0 root tbf rate 10mbit burst 10k limit 100k");
        let steps = rehearsal.a.steps(&attach);
        rehearsal.a.fsb("detach v0").ok();
        assert!(steps.iter().filter(|step| step.changes).count() >= 3, "{steps:?}");
        for step in steps.into_iter().filter(|step| step.changes) {
            pair.a
                .fsb_with(Fault::OutOfMemory, step, &attach)
                .fails(1, &["cannot attach to v0", "Cannot allocate memory"]);
            assert_eq!(pair.a.picture(), before, "{step:?}");
            assert_eq!(pair.a.processes(), []);
        }
    }
    pair.assert_connected();
    baseline.assert_nothing_left();
}

#[test]
fn what_a_deleted_link_leaves_is_cleared_and_look_alikes_are_spared() {
    let (pair, baseline) = (Pair::new(), Baseline::now());
    pair.a.run("ip link add fsb999999i type ifb");
    pair.a.attach("v0 --rate 10mbit");
    pair.a.attach("v0 --rate 10mbit --ingress");
    pair.a.run("ip link delete v0");
    assert_eq!(pair.a.statuses(), []);

    pair.connect("");
    pair.a.fsb("detach v0").ok();
    assert_eq!(pair.a.devices(), ["fsb999999i", "v0"]);
    wait_for("the relays end", seconds(5), || pair.a.processes().is_empty());
    baseline.assert_nothing_left();
}

#[test]
fn a_link_that_moves_to_another_namespace_keeps_working_and_can_be_cleared() {
    let (Pair { a, b }, baseline) = (Pair::new(), Baseline::now());
    a.attach("v0 --rate 10mbit");
    let moved = Pair { a: lab::Host::new(), b };
    a.run(&format!("ip link set v0 netns {}", moved.a.name));
    moved.a.run("ip link set v0 up");
    wait_for("the relay ends", seconds(5), || a.processes().is_empty());
    moved.assert_connected();

    a.fsb("detach lo").ok();
    moved.a.fsb("detach v0").ok();
    assert_eq!(a.devices(), [""; 0]);
    baseline.assert_nothing_left();
}

mod host {
    use super::*;
    use lab::daemon::Daemon;

    #[test]
    fn a_leftover_device_that_cannot_be_removed_hinders_no_command() {
        let Pair { a, .. } = &Pair::new();
        // Nothing can delete the loopback device, which here passes for a helper of ours.
        a.run("ip link set lo down");
        a.run("ip link set lo name fsb999999i group 6714210");
        a.run("ip link property add dev fsb999999i altname lo");
        for command in ["attach v0 --rate 10mbit --backend relay", "set v0 --m 2", "detach v0"] {
            a.fsb(command).fails(0, &["warning: cannot remove the leftover device fsb999999i"]);
        }
        assert_eq!(a.statuses(), []);
        let daemon = Daemon::start(a, "interfaces: { v0: { egress: { rate: 20mbit } } }");
        a.run("ip link set v0 mtu 1400");
        daemon.await_log("followed a change of the link", 1);
        assert_eq!(daemon.log().matches("cannot remove the leftover").count(), 1);
    }

    #[test]
    fn an_attachment_that_cannot_be_removed_keeps_no_other() {
        let Pair { a, .. } = &Pair::new();
        let attach = || ["v0", "v0 --ingress"].map(|it| a.attach(&format!("{it} --rate 10mbit")));
        attach();
        let mut left = Vec::new();
        for step in a.steps("detach v0") {
            attach();
            a.fsb_with(Fault::OutOfMemory, step, "detach v0").fails(1, &["Cannot allocate memory"]);
            left.push(
                a.statuses().into_iter().map(|it| it.direction).collect::<Vec<_>>().join(" "),
            );
            a.fsb("detach v0").ok();
            assert_eq!((a.statuses(), a.devices()), (vec![], vec!["v0".into()]));
        }
        assert!(left.contains(&"egress".into()) && left.contains(&"ingress".into()), "{left:?}");
    }

    /// The soak test does the same to the qdisc, where each attach takes too long for this suite.
    #[test]
    fn a_kill_at_any_step_cuts_nothing_off_and_detach_clears_up() {
        let (pair, baseline) = (Pair::new(), Baseline::now());
        let (a, before) = (&pair.a, pair.a.picture());
        let attach = "attach v0 --rate 10mbit --backend relay";
        let (attach_steps, detach_steps) = (a.steps(attach), a.steps("detach v0"));
        let attaches = attach_steps.into_iter().map(|step| (step, attach));
        for (step, command) in
            attaches.chain(detach_steps.into_iter().map(|step| (step, "detach v0")))
        {
            if command != attach {
                a.fsb(attach).ok();
            }
            assert_eq!(a.fsb_with(Fault::Kill, step, command).code, None, "{step:?} of {command}");
            pair.assert_connected();
            a.fsb("detach v0").ok();
            wait_for("no relay is left", seconds(5), || a.processes().is_empty());
            assert_eq!(a.picture(), before, "{step:?} of {command}");
        }
        baseline.assert_nothing_left();
    }
}
