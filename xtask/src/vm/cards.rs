//! Two virtio-net cards with four queues each, and two e1000e cards, each pair wired back to back.

use crate::shell::as_root;
use std::process::Command;

/// QEMU gives a card several queues only through a tap device. These two exist in a network
/// namespace that holds nothing else, and ends with QEMU.
const WIRING: &str = "set -e
    echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
    [ ! -d /proc/sys/net/bridge ] || echo 0 >/proc/sys/net/bridge/bridge-nf-call-iptables
    ip link add wire up type bridge mcast_snooping 0
    for tap in tap1 tap2; do
        ip tuntap add $tap mode tap multi_queue vnet_hdr
        ip link set $tap txqueuelen 5000 master wire up
    done
    exec \"$@\"";

/// Runs `program` beside the wires that [`options`] need.
pub fn wired(program: &str) -> Command {
    let mut command = as_root("unshare");
    command.args(["--net", "sh", "-c", WIRING, "sh", program]);
    command
}

/// The cards' addresses are 02:00:00:00:0N:0M, where N is 1 for virtio-net and M is the end.
pub fn options() -> Vec<String> {
    let end = |end| {
        // A virtio card then sends four packets a millisecond from each queue, so its ring fills.
        let pace = "tx=timer,x-txtimer=1000000,x-txburst=4";
        format!(
            "-netdev tap,id=v{end},ifname=tap{end},queues=4,script=no,downscript=no \
             -device virtio-net-pci,netdev=v{end},mac=02:00:00:00:01:0{end},mq=on,vectors=10,romfile=,{pace} \
             -netdev hubport,id=e{end},hubid=0 \
             -device e1000e,netdev=e{end},mac=02:00:00:00:02:0{end},romfile="
        )
    };
    [1, 2].map(end).join(" ").split(' ').map(String::from).collect()
}
