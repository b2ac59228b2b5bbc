//! `fsb doctor` and `fsb check`, which only look.

use lab::kernel::Baseline;
use lab::{Host, Outcome, Pair, binary, config_file};
use std::os::unix::fs::PermissionsExt;

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "wanted {words:?}:\n{text}");
}

#[test]
fn doctor_names_the_back_end_that_attach_takes_and_changes_nothing() {
    let Pair { a, .. } = &Pair::new();
    a.run("tc qdisc add dev v0 root pfifo");
    let look = || {
        let modules = std::fs::read_to_string("/proc/modules").unwrap_or_default();
        (a.run("ip -details link"), a.run("tc qdisc"), modules.lines().count())
    };
    let (before, baseline) = (look(), Baseline::now());
    let report = a.fsb("doctor v0").ok();
    assert_has(&report, &["accepts fsb's BPF programs", "10 Gbit/s", "fsb can run on v0"]);
    assert_has(&report, &["warning  v0 has a pfifo qdisc", "fix: ", "--replace"]);
    assert_eq!(look(), before);
    baseline.assert_nothing_left();

    a.fsb("attach v0 --rate 20mbit --replace").ok();
    assert_has(&report, &[&format!("the back end is {}", a.status().backend)]);
}

mod host {
    use super::*;

    /// Runs a copy of the binary, since a checkout may be closed to other users.
    fn as_nobody(host: &Host, arguments: &[&str]) -> Outcome {
        let copy = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        std::fs::copy(binary(), &copy).unwrap();
        let mut setpriv = host.command("setpriv");
        setpriv.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        Outcome::of(setpriv.arg(&copy).args(arguments))
    }

    fn check(host: &Host, text: &str) -> Outcome {
        let file = config_file(text);
        std::fs::set_permissions(&file, std::fs::Permissions::from_mode(0o644)).unwrap();
        as_nobody(host, &["check", file.path().to_str().unwrap()])
    }

    #[test]
    fn doctor_gives_each_problem_its_fix() {
        let Pair { a, .. } = &Pair::new();
        a.run("ip link set v0 down");
        let powerless = as_nobody(a, &["doctor", "v0"]);
        powerless.fails(1, &["cannot run on v0"]);
        assert_has(&powerless.stdout, &["problem  no permission", "fix: run it as root"]);
        assert_has(&powerless.stdout, &["the back end is", "fix: ip link set v0 up"]);

        let mut confined = a.command("unshare");
        let script = "mount -t tmpfs -o ro none /run && exec \"$0\" doctor";
        let confined = Outcome::of(confined.args(["--mount", "sh", "-c", script]).arg(binary()));
        confined.fails(1, &["cannot run on this machine"]);
        assert_has(&confined.stdout, &["problem  /run/fsb cannot hold the lock", "fix: make it"]);

        a.attach("v0 --rate 20mbit");
        assert_has(&a.fsb("doctor v0").ok(), &["v0 egress is scheduled"]);
        let helper = a.devices().into_iter().find(|name| name.starts_with("fsb")).unwrap();
        let refused = a.fsb(&format!("doctor {helper}"));
        refused.fails(1, &["cannot run"]);
        assert_has(&refused.stdout, &["is a helper device", "fix: name an interface"]);
        a.fsb("doctor vo").fails(1, &["no such interface", "`v0`"]);
    }

    #[test]
    fn check_needs_no_root_and_foretells_what_attach_gives() {
        let Pair { a, .. } = &Pair::with("mtu 9000");
        let policy =
            "rate: 50mbit, classes: [{ name: call, delay: 10ms }, { name: rest, delay: 90ms }]";
        let on = |device| format!("interfaces: {{ {device}: {{ egress: {{ {policy} }} }} }}");
        let threshold = |report: &str| -> u32 {
            let row = report.lines().find(|line| line.contains("call")).unwrap();
            row.split_whitespace().nth(1).unwrap().parse().unwrap()
        };
        let (present, absent) = (check(a, &on("v0")).ok(), check(a, &on("wan0")).ok());
        assert_has(
            &present,
            &["v0 egress: 50 Mbit/s, on Ethernet with an MTU of 9000", "is valid"],
        );
        assert_has(&absent, &["no such interface here, so assuming Ethernet with an MTU of 1500"]);
        assert_eq!(a.statuses(), []);
        a.configure("attach", "v0", policy);
        assert_eq!(threshold(&present), a.status().thresholds()[0]);
        assert!(threshold(&absent) > threshold(&present));

        let slow = check(a, "interfaces: { v0: { egress: { rate: 100kbit } } }");
        assert_has(&slow.stderr, &["warning: v0 egress: on a link this slow"]);
        let unshaped = check(a, "interfaces: { wan0: { egress: {} } }").ok();
        assert_has(&unshaped, &["assuming Ethernet at 1 Gbit/s"]);

        let bad = check(a, "interfaces:\n  a: { egress: { rate: 1kbit } }\n  b: { ingress: {} }");
        bad.fails(1, &["line 3", "give a rate"]);
        assert_eq!((&*bad.stdout, bad.stderr.lines().count()), ("", 1));
    }
}

mod old_kernel {
    use super::*;

    #[test]
    fn doctor_and_check_know_what_the_relay_cannot_do() {
        let Pair { a, .. } = &Pair::new();
        a.run("tc qdisc add dev v0 ingress");
        let report = a.fsb("doctor v0");
        report.fails(1, &["cannot run on v0"]);
        assert_has(&report.stdout, &["no BPF qdiscs", "problem  v0 has an `ingress` qdisc"]);

        let file = config_file("interfaces: { v0: { egress: {} } }");
        a.fsb(&format!("check {}", file.path().display())).fails(1, &["needs a rate"]);
    }
}
