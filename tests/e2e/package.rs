//! The Debian package, installed in a throw-away system.

use lab::daemon::{METRICS_PORT, PATIENCE, Page};
use lab::frames::EF;
use lab::system::System;
use lab::traffic::Datagrams;
use lab::{Pair, http, millis, wait_for};

const USE_THE_EXAMPLE: &str = "sed s/wan0/v0/ /usr/share/fsb/example.yaml >/etc/fsb/fsb.yaml";

/// Sees all of a call's packets be scheduled and arrive, while `meanwhile` runs.
#[track_caller]
fn assert_schedules(pair: &Pair, meanwhile: impl FnOnce()) {
    let counts = || {
        let page = Page(http::ask(&pair.a, METRICS_PORT, "GET /metrics").ok()?.body);
        let total = |name| page.values(name, &[("direction", "egress")]).iter().sum::<f64>() as u64;
        (page.values("fsb_attached", &[]) == [1.0, 1.0])
            .then(|| (total("fsb_sent_packets_total"), total("fsb_bypassed_packets_total")))
    };
    wait_for("both directions are attached", PATIENCE, || counts().is_some());
    let (before, call) = (counts().unwrap(), Datagrams::light(EF).start(pair.forward()));
    meanwhile();
    std::thread::sleep(millis(200));
    let (received, after) = (call.finish(millis(300)), counts().unwrap());
    let (scheduled, bypassed) = (after.0 - before.0, after.1 - before.1);
    assert!(received.sent > 0);
    assert_eq!((scheduled, bypassed, received.lost()), (received.sent, 0, 0));
}

mod host {
    use super::*;

    #[test]
    fn the_package_installs_schedules_and_goes_without_a_trace() {
        let pair = Pair::new();
        let system = System::boot(&pair.a, &["sleep", "infinity"]);
        let run = |script| system.shell(script).ok();
        run("dpkg --install /fsb.deb");
        assert_eq!(run("dpkg --verify fsb"), "");
        assert_eq!(run("systemctl is-enabled fsb"), "enabled\n");
        assert_eq!(run("systemd-analyze verify fsb.service 2>&1"), "");
        run("systemd-analyze security --offline=true --threshold=35 fsb.service");
        assert!(run("fsb check /etc/fsb/fsb.yaml").contains("is valid"));

        assert!(run("zcat /usr/share/man/man1/fsb.1.gz").contains(r"fsb\-daemon(1)"));
        assert!(run("zcat /usr/share/man/man1/fsb-attach.1.gz").contains(r"\-\-rate"));
        let offered = run("bash -c '. /usr/share/bash-completion/completions/fsb; \
            COMP_WORDS=(fsb \"\") COMP_CWORD=1; _fsb fsb \"\" fsb; echo ${COMPREPLY[@]}'");
        assert!(offered.contains("doctor") && !offered.contains("relay"), "{offered}");

        run(USE_THE_EXAMPLE);
        let daemon = run("fsb daemon --config /etc/fsb/fsb.yaml >/dev/null 2>&1 & echo $!");
        assert_schedules(&pair, || drop(run("dpkg --install /fsb.deb")));
        assert!(run("cat /etc/fsb/fsb.yaml").contains("v0:"), "an upgrade keeps the file");

        system.shell(&format!("kill {daemon}")).ok();
        run("dpkg --purge fsb");
        assert_eq!((pair.a.devices(), &*pair.a.root_qdisc("v0")), (vec!["v0".into()], "noqueue"));
        assert_eq!(run("find /etc /usr/bin /lib/systemd -name 'fsb*'"), "");
    }
}

/// A real systemd takes over the control groups, so it runs only in a machine of our own.
mod guest {
    use super::*;

    #[test]
    fn the_service_works_in_its_sandbox_and_a_restart_loses_nothing() {
        let pair = Pair::new();
        let system = System::boot(
            &pair.a,
            &[
                "/lib/systemd/systemd",
                "--unit=sysinit.target",
                "--show-status=no",
                "--log-level=err",
            ],
        );
        let run = |script: &str| {
            system
                .shell(&format!(
                    "export DPKG_MAINTSCRIPT_PACKAGE=fsb; ({script}) || (journalctl -u fsb; false)"
                ))
                .ok()
        };
        wait_for("systemd answers", PATIENCE, || {
            system.shell("test -S /run/systemd/private").code == Some(0)
        });
        // What dpkg does, without reading its whole database through an emulated processor.
        run("dpkg-deb --fsys-tarfile /fsb.deb | tar -x --keep-directory-symlink -C / \
             && dpkg-deb --control /fsb.deb /run/control && /run/control/postinst configure \
             && systemctl is-active fsb");

        run(&format!("{USE_THE_EXAMPLE} && systemctl reload fsb"));
        assert_schedules(&pair, || drop(run("systemctl restart fsb")));
        if lab::is_relay() {
            let niceness = "cut -d' ' -f2,19 /proc/[0-9]*/stat | grep fsb-relay";
            assert_eq!(run(niceness), "(fsb-relay) -20\n".repeat(2));
        }
        system
            .shell("echo 'nonsense: 1' >>/etc/fsb/fsb.yaml; systemctl reload fsb")
            .fails(1, &["fsb.service"]);
        run("systemctl is-active fsb && fsb set v0 --m 2");

        run("/run/control/prerm remove && ! systemctl is-active fsb && test -e /run/fsb/lock");
        assert_eq!(pair.a.devices(), ["v0"]);
    }
}
