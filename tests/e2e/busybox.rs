//! The tarball, on a system that has nothing else but BusyBox.

mod guest {
    use lab::daemon::{METRICS_PORT, PATIENCE};
    use lab::frames::DF;
    use lab::traffic::Datagrams;
    use lab::{Outcome, Pair, millis, wait_for};
    use std::process::Command;

    /// Stands in for OpenWrt's rc.common and procd, as far as our script uses them. As there, the status of
    /// `start_service` is lost, and a signal to no instance succeeds.
    const RC_COMMON: &str = r#"
        procd_open_instance() { :; }
        procd_set_param() { if [ "$1" = command ]; then shift; command="$*"; fi; }
        procd_close_instance() { :; }
        procd_running() { [ -e /pid ] && [ -e "/proc/$(cat /pid)/exe" ]; }
        procd_send_signal() { if procd_running; then kill -HUP "$(cat /pid)"; fi; }
        start() {
            start_service
            if [ -n "$command" ] && ! procd_running; then $command </dev/null >/log 2>&1 & echo $! >/pid; fi
            if type service_started >/dev/null 2>&1; then service_started; fi
        }
        reload() { reload_service; }
        . "$1"
        "$2"
    "#;

    #[test]
    fn the_static_binary_needs_no_library_no_systemd_and_no_btf() {
        let (pair, folder) = (Pair::new(), tempfile::tempdir().unwrap());
        let (root, tarball) = (folder.path(), std::env::var("FSB_TARBALL").unwrap());
        let unpack = format!(
            "mkdir -p bin dev proc etc/fsb etc/init.d usr/bin && cp /bin/busybox bin/ \
             && busybox tar -xzf {tarball} --strip-components=1 && mv fsb usr/bin/ && mv fsb.init etc/init.d/fsb \
             && busybox sed s/wan0/v0/ example.yaml >etc/fsb/fsb.yaml && /usr/sbin/chroot . /bin/busybox --install -s /bin"
        );
        Outcome::of(Command::new("sh").args(["-c", &unpack]).current_dir(root)).ok();
        std::fs::write(root.join("etc/rc.common"), RC_COMMON).unwrap();
        // `ip netns exec` keeps these mounts to itself. There is no /sys at all.
        let enter = r#"mount -t proc proc proc && mount --bind /dev dev && exec chroot . env -i PATH=/bin:/usr/bin sh -c "$0""#;
        let shell = |script: &str| {
            Outcome::of(pair.a.command("sh").args(["-c", enter, script]).current_dir(root))
        };

        let said = shell("fsb attach v0 --rate 2mbit").ok();
        assert!(said.contains("with the relay back end"), "{said}");
        shell("mv /etc/fsb/fsb.yaml /kept; /etc/init.d/fsb start")
            .fails(1, &["fsb.yaml", "not running"]);
        shell("mv /kept /etc/fsb/fsb.yaml; /etc/init.d/fsb reload").ok();
        let metrics = format!("wget -q -O - http://127.0.0.1:{METRICS_PORT}/metrics");
        wait_for("both directions are attached", PATIENCE, || {
            let page = shell(&metrics).stdout;
            page.lines().filter(|it| it.starts_with("fsb_attached{") && it.ends_with(" 1")).count()
                == 2
        });

        shell("echo 'nonsense: 1' >>/etc/fsb/fsb.yaml; /etc/init.d/fsb reload")
            .fails(1, &["nonsense"]);
        shell("echo 'interfaces: { v0: { egress: { rate: 3mbit } } }' >/etc/fsb/fsb.yaml").ok();
        shell("/etc/init.d/fsb reload").ok();
        wait_for("the file is in force", PATIENCE, || {
            let status = shell("fsb status").stdout;
            status.contains("3 Mbit/s") && !status.contains("ingress")
        });
        let flood = Datagrams::heavy(DF, 6_000_000).start(pair.forward());
        std::thread::sleep(millis(600));
        let flood = flood.finish(millis(600));
        let times = [0, 100].map(|number| flood.packets[number].arrived);
        let rate = 100.0 * 1514.0 * 8.0 / (times[1] - times[0]).as_secs_f64();
        assert!(flood.in_order() && (rate / 3e6 - 1.0).abs() < 0.02, "{rate} bits a second");

        shell("kill $(cat /pid); while [ -e /proc/$(cat /pid)/exe ]; do sleep 0.1; done; fsb detach v0").ok();
        assert_eq!((pair.a.devices(), pair.a.processes()), (vec!["v0".into()], vec![]));
    }
}
