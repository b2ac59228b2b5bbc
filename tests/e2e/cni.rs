//! fsb as a chained CNI plugin.

use lab::cni::Pod;
use lab::frames::DF;
use lab::traffic::Datagrams;
use lab::{Host, Outcome, millis, seconds};
use serde_json::{Value, json};

/// Each attachment's device, direction and rate.
fn shapers(node: &Host) -> Vec<String> {
    let describe = |it: lab::Status| {
        format!("{} {} {}", it.device, it.direction, it.rate_bits_per_second.unwrap())
    };
    node.statuses().into_iter().map(describe).collect()
}

fn answer(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"))
}

#[test]
fn a_pods_traffic_is_scheduled_both_ways_from_add_until_del() {
    let node = Host::new();
    let pod = Pod::new(&node, 1);
    // These keys are spelled as containerd spells them.
    let config = pod.config(
        json!({ "IngressRate": 4_000_000, "EgressRate": 2_000_000, "EgressBurst": u32::MAX }),
    );
    assert_eq!(answer(&pod.call("ADD", &config)), config["prevResult"]);
    assert_eq!(shapers(&node), ["veth1 egress 4000000", "veth1 ingress 2000000"]);
    assert_eq!(pod.call("CHECK", &config).ok(), "");

    for (side, incoming) in [true, false].into_iter().enumerate() {
        let flow = Datagrams::light(DF).start(pod.route(incoming));
        std::thread::sleep(millis(300));
        let flow = flow.finish(seconds(1));
        let sent = node.statuses()[side].total(|class| class.sent_packets);
        assert!(flow.count() > 0 && flow.lost() == 0 && sent >= flow.count(), "{sent} sent");
    }
    for _ in 0..2 {
        assert_eq!(pod.call("DEL", &config).ok(), "");
    }
    assert_eq!((node.statuses(), node.devices()), (vec![], vec![pod.veth()]));
}

mod host {
    use super::*;
    use lab::cni::STANDARD_PLUGINS;
    use lab::daemon::Daemon;
    use lab::{backend, binary};
    use std::fs;

    fn with(config: &Value, changes: Value) -> Value {
        let mut config = config.clone();
        config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        config
    }

    #[track_caller]
    fn assert_fails(outcome: &Outcome, code: u32, words: &str) {
        let error = answer(outcome);
        assert!(outcome.code == Some(1) && error["cniVersion"].is_string(), "{outcome:?}");
        assert!(error["code"] == code && error["msg"].as_str().unwrap().contains(words), "{error}");
    }

    #[test]
    fn a_call_that_cannot_be_served_gets_its_code_and_changes_nothing() {
        let node = Host::new();
        let pod = Pod::new(&node, 1);
        let config = pod.config(json!({ "ingressRate": 100_000_000, "egressRate": 100_000 }));
        let tight = json!({ "classes": [{ "name": "all", "delay": "5ms" }] });
        let before = node.picture();
        for (command, changes, code, words) in [
            ("ADD", json!({ "cniVersion": "0.2.0" }), 1, "from 0.3.0 to 1.1.0"),
            ("CHECK", json!({ "cniVersion": "0.3.1" }), 1, "from 0.4.0"),
            ("GC", json!({}), 1, "from 1.1.0"),
            ("ADD", json!({ "unshapedSubnets": ["10.0.0.0/8"] }), 2, "10.0.0.0/8"),
            ("MEND", json!({}), 4, "CNI_COMMAND"),
            ("ADD", json!({ "prevResult": null }), 7, "after the plugin"),
            ("ADD", json!({ "ingressRate": "10M" }), 7, "bits a second"),
            ("ADD", json!({ "egressRate": 20 }), 7, "bits a second"),
            ("ADD", json!({ "settings": { "rat": "1mbit" } }), 7, "`rat`"),
            ("ADD", json!({ "settings": { "rate": "1mbit" } }), 7, "ingressRate"),
            (
                "GC",
                json!({ "cniVersion": "1.1.0", "cni.dev/valid-attachments": 1 }),
                7,
                "cni.dev/valid-attachments",
            ),
            // The first direction can meet this delay, and the second cannot.
            ("ADD", json!({ "settings": tight }), 7, "delay"),
            ("CHECK", json!({}), 101, "nothing is attached"),
        ] {
            assert_fails(&pod.call(command, &with(&config, changes)), code, words);
        }
        assert_eq!(answer(&pod.call("ADD", &pod.config(Value::Null))), config["prevResult"]);
        assert_eq!(node.picture(), before);

        let versions = answer(&pod.call("VERSION", &json!({ "cniVersion": "0.4.0" })));
        assert_eq!(
            (&versions["cniVersion"], &versions["supportedVersions"][4]),
            (&json!("0.4.0"), &json!("1.1.0"))
        );
        assert_eq!(pod.call("STATUS", &with(&config, json!({ "cniVersion": "1.1.0" }))).ok(), "");
        node.run("ip link delete veth1");
        assert_fails(&pod.call("ADD", &config), 100, "has no interface eth0");
        pod.inside.run("ip link add eth0 type veth peer name loose");
        assert_fails(&pod.call("ADD", &config), 100, "not one end of a veth pair to the host");

        // A pair on the host has the same two indexes as one that leads elsewhere.
        node.run("ip link add hA index 501 type veth peer name hB index 502");
        pod.inside.batch(
            "ip",
            "link delete eth0; link add eth0 index 502 type veth peer name far index 501",
        );
        assert_fails(&pod.call("ADD", &config), 100, "not one end of a veth pair to the host");
    }

    #[test]
    fn a_second_add_changes_both_directions_or_neither() {
        let node = Host::new();
        let pod = Pod::new(&node, 1);
        let settings = json!({ "settings": { "m": 2, "wash": true, "classes": [{ "name": "all", "delay": "5ms" }] } });
        let limits = |ingress: u64, egress: u64| {
            let rates =
                json!({ "ingressRate": ingress * 1_000_000, "egressRate": egress * 1_000_000 });
            with(&pod.config(rates), settings.clone())
        };
        let rates = || {
            Vec::from_iter(
                node.statuses().iter().map(|it| it.rate_bits_per_second.unwrap() / 1_000_000),
            )
        };
        pod.call("ADD", &limits(20, 30)).ok();
        assert_fails(&pod.call("ADD", &limits(40, 1)), 7, "delay");
        assert_eq!(rates(), [20, 30]);
        assert_fails(&pod.call("CHECK", &limits(20, 0)), 101, "should have no limit");
        pod.call("ADD", &limits(40, 0)).ok();
        assert_eq!(rates(), [40]);
        pod.call("ADD", &limits(0, 0)).ok();
        assert!(rates().is_empty());

        pod.call("ADD", &limits(20, 0)).ok();
        pod.call("GC", &with(&limits(0, 0), json!({ "cniVersion": "1.1.0" }))).ok();
        assert!(rates().is_empty(), "no list is an empty one");
    }

    #[test]
    fn del_succeeds_and_status_fails_where_nothing_could_have_been_attached() {
        let node = Host::new();
        let call = |command: &str| {
            let script = r#"echo '{"cniVersion":"1.1.0","name":"net"}' | setpriv --bounding-set -all --inh-caps -all "$0""#;
            let mut shell = node.command("sh");
            shell.args(["-c", script]).arg(lab::binary());
            Outcome::of(shell.envs([
                ("CNI_COMMAND", command),
                ("CNI_CONTAINERID", "c"),
                ("CNI_IFNAME", "eth0"),
            ]))
        };
        assert_eq!([call("DEL").ok(), call("GC").ok()], ["", ""]);
        assert_fails(&call("STATUS"), 50, "no permission");
    }

    #[test]
    fn pods_are_named_in_the_metrics_and_go_only_with_their_own_del_or_gc() {
        let node = Host::new();
        let pods = [1, 2, 3, 4].map(|number| Pod::new(&node, number));
        let config = |pod: &Pod, network| {
            with(&pod.config(json!({ "ingressRate": 5_000_000 })), json!({ "name": network }))
        };
        for (pod, network) in pods.iter().zip(["pods", "pods", "pods", "other"]) {
            pod.call("ADD", &config(pod, network)).ok();
        }
        let daemon = Daemon::start(&node, "interfaces: {}");
        node.fsb("set veth1 --rate 6mbit").ok();
        assert_fails(&pods[0].call("CHECK", &config(&pods[0], "pods")), 101, "another rate");
        let labels = [("device", "veth1"), ("namespace", "shop"), ("pod", "web-1")];
        assert_eq!(daemon.metrics().values("fsb_attached", &labels), [1.0]);
        assert_eq!(daemon.metrics().values("fsb_overflows_total", &labels), [0.0; 4]);
        assert!(node.fsb("status veth1").ok().contains("for the pod shop/web-1"));

        pods[3].call("DEL", &config(&pods[3], "pods")).ok();
        let valid = json!([{ "containerID": "container1", "ifname": "eth0" }, { "containerID": "container2", "ifname": "net1" }, { "containerID": "container3", "ifname": "eth0" }]);
        let gc =
            json!({ "cniVersion": "1.1.0", "name": "pods", "cni.dev/valid-attachments": valid });
        assert_eq!(pods[0].call("GC", &gc).ok(), "");
        node.run("ip link delete veth3");
        pods[2].call("DEL", &config(&pods[2], "pods")).ok();
        assert_eq!(shapers(&node), ["veth1 egress 6000000", "veth4 egress 5000000"]);
        assert_eq!(node.devices().len(), 3 + 2, "three veths, and a tap for each relay");
    }

    #[test]
    fn podman_gives_a_container_its_shapers_and_takes_them_away() {
        let (node, folder) = (Host::new(), tempfile::tempdir().unwrap());
        let path = |name: &str| folder.path().join(name).display().to_string();
        for name in ["image/bin", "networks", "plugins"] {
            fs::create_dir_all(path(name)).unwrap();
        }
        fs::copy("/bin/busybox", path("image/bin/busybox")).unwrap();
        std::os::unix::fs::symlink(binary(), path("plugins/fsb")).unwrap();
        let addresses =
            json!({ "type": "host-local", "subnet": "192.0.2.0/24", "dataDir": path("leases") });
        let network = json!({ "cniVersion": "0.4.0", "name": "shaped", "plugins": [
            { "type": "ptp", "ipam": addresses },
            { "type": "fsb", "ingressRate": 4_000_000, "egressRate": 2_000_000, "settings": { "backend": backend() } },
        ]});
        fs::write(path("networks/shaped.conflist"), network.to_string()).unwrap();
        let settings = format!(
            "[containers]\ndefault_ulimits = ['nofile=256:256', 'nproc=256:256']\n\
             [engine]\nevents_logger = 'none'\ncgroup_manager = 'cgroupfs'\nlock_type = 'file'\n\
             [network]\nnetwork_backend = 'cni'\nnetwork_config_dir = '{}'\ncni_plugin_dirs = ['{}', '{STANDARD_PLUGINS}']\n",
            path("networks"),
            path("plugins")
        );
        fs::write(path("containers.conf"), settings).unwrap();
        let podman = |arguments: &str| {
            node.run(&format!(
                "env CONTAINERS_CONF={} podman --runtime runc --storage-driver vfs --root {} --runroot {} --tmpdir {} {arguments}",
                path("containers.conf"),
                path("root"),
                path("run"),
                path("tmp")
            ))
        };
        node.run(&format!(
            "tar --create --file {} --directory {} .",
            path("image.tar"),
            path("image")
        ));
        podman(&format!("import {} localhost/busybox", path("image.tar")));
        podman(
            "run --detach --name web --pull never --cap-add NET_RAW --network shaped \
             localhost/busybox /bin/busybox ping -i 0.1 -w 120 192.0.2.1",
        );
        let is_used = |status: &lab::Status| status.total(|class| class.sent_packets) > 5;
        lab::wait_for("pings pass both shapers", seconds(60), || {
            node.statuses().iter().filter(|it| is_used(it)).count() == 2
        });
        let status = node.fsb("status").ok();
        podman("rm --force --time 0 web");
        assert!(status.contains("for the container web"), "{status}");
        assert_eq!((node.statuses(), node.devices()), (vec![], vec![]));
    }
}
