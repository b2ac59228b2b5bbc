//! Commands that fail or are killed half way.

use lab::frames::{self, DF};
use lab::kernel::Baseline;
use lab::steps::Fault;
use lab::wire::Wire;
use lab::{Host, Pair, backend, seconds, wait_for};

fn picture(host: &Host) -> String {
    host.run("ip -details link") + &host.run("tc qdisc")
}

fn assert_connected(pair: &Pair) {
    for (from, to) in [((&pair.a, "v0"), (&pair.b, "v1")), ((&pair.b, "v1"), (&pair.a, "v0"))] {
        let capture = Wire::capture(to.0, to.1);
        Wire::sender(from.0, from.1).send(&frames::numbered(DF, 100, 0));
        assert!(capture.receive(seconds(2)).is_some(), "the link is cut");
    }
}

#[test]
fn a_failure_at_any_step_of_attach_leaves_the_interface_as_it_was() {
    let (pair, baseline) = (Pair::new(), Baseline::now());
    pair.a.run("tc qdisc add dev v0 root tbf rate 10mbit burst 10k limit 100k");
    for direction in ["--ingress", "--replace"] {
        let before = picture(&pair.a);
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
            assert_eq!(picture(&pair.a), before, "{step:?}");
            assert_eq!(pair.a.processes(), []);
        }
    }
    assert_connected(&pair);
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

mod host {
    use super::*;

    /// The soak test does the same to the qdisc, where each attach takes too long for this suite.
    #[test]
    fn a_kill_at_any_step_cuts_nothing_off_and_detach_clears_up() {
        let (pair, baseline) = (Pair::new(), Baseline::now());
        let (a, before) = (&pair.a, picture(&pair.a));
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
            assert_connected(&pair);
            a.fsb("detach v0").ok();
            wait_for("no relay is left", seconds(5), || a.processes().is_empty());
            assert_eq!(picture(a), before, "{step:?} of {command}");
        }
        baseline.assert_nothing_left();
    }
}
