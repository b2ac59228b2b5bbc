//! The kernel, and this process's rights.

use super::modules::{Module, Modules};
use super::{Finding, Verdict};
use crate::attachment::preview::{try_programs, why_no_qdisc};
use crate::kernel::{device, lock, privileges};
use rustix::fs::{Access, access};
use scheduler_common::layout::Backend;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

const TUN: &str = "/dev/net/tun";

const IFB: Module = Module { name: "ifb", option: "CONFIG_IFB", symbol: "ifb_xmit" };
const MACVLAN: Module =
    Module { name: "macvlan", option: "CONFIG_MACVLAN", symbol: "macvlan_start_xmit" };
const TAP: Module = Module { name: "tun", option: "CONFIG_TUN", symbol: "tun_net_xmit" };
const CLSACT: Module =
    Module { name: "sch_ingress", option: "CONFIG_NET_SCH_INGRESS", symbol: "clsact_init" };
const BPF_FILTER: Module =
    Module { name: "cls_bpf", option: "CONFIG_NET_CLS_BPF", symbol: "cls_bpf_classify" };

pub fn examine() -> Vec<Finding> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut findings = vec![match device::namespace_cookie() {
        Ok(_) => Finding::ok(format!("Linux {release} is new enough")),
        Err(_) => {
            Verdict::Problem.with(format!("Linux {release} is too old"), "boot Linux 5.14 or later")
        }
    }];
    let backend = if why_no_qdisc().is_none() { Backend::QDISC } else { Backend::RELAY };
    findings.push(Finding::ok(match why_no_qdisc() {
        None => "the back end is qdisc, as this kernel has BPF qdiscs".into(),
        Some(reason) => format!("the back end is relay, which needs a rate, as {reason}"),
    }));
    match privileges::check() {
        Ok(()) => {
            findings.push(Finding::ok("this process has CAP_NET_ADMIN and CAP_SYS_ADMIN"));
            findings.extend([lock_directory(), programs(backend)]);
            findings.extend((backend == Backend::RELAY).then(tun_device));
        }
        Err(error) => findings.push(Finding::of_error(Verdict::Problem, &error)),
    }
    let modules = Modules::of(&release);
    let needs = needs(backend, &release);
    findings.extend(needs.iter().map(|(module, purpose, lack)| match modules.has(module) {
        Some(true) => Finding::ok(format!("the kernel has {}, for {purpose}", module.name)),
        Some(false) => lack.with(
            format!("the kernel lacks {}, for {purpose}", module.name),
            format!("install this kernel's modules, or boot one built with {}", module.option),
        ),
        None => Verdict::Warning.with(
            format!("cannot tell whether the kernel has {}, for {purpose}", module.name),
            format!("run `modprobe {}` on the host, and ask again", module.name),
        ),
    }));
    findings
}

/// The modules that the back end uses, what for, and how bad it is to lack each.
fn needs(backend: Backend, release: &str) -> Vec<(Module, &'static str, Verdict)> {
    if backend == Backend::QDISC {
        return vec![
            (IFB, "--ingress and for all but --split off", Verdict::Warning),
            (MACVLAN, "--ingress and for all but --split off", Verdict::Warning),
        ];
    }
    let mut needs = vec![(TAP, "the relay's tap device", Verdict::Problem)];
    if !has_tcx(release) {
        needs.extend([CLSACT, BPF_FILTER].map(|it| (it, "the relay's hooks", Verdict::Problem)));
    }
    needs
}

/// Linux 6.6 brought the hook that needs no qdisc. Asking the kernel itself takes privileges.
pub(super) fn has_tcx(release: &str) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit()).take(2).flat_map(str::parse::<u32>);
    numbers.ge([6, 6])
}

fn lock_directory() -> Finding {
    let nearest = Path::new(lock::DIRECTORY).ancestors().find(|path| path.exists());
    match access(nearest.unwrap_or(Path::new("/")), Access::WRITE_OK) {
        Ok(()) => Finding::ok(format!("{} can hold the lock", lock::DIRECTORY)),
        Err(error) => Verdict::Problem.with(
            format!("{} cannot hold the lock: {error}", lock::DIRECTORY),
            "make it a writable folder, the same for every fsb on this machine",
        ),
    }
}

fn programs(backend: Backend) -> Finding {
    match try_programs(backend) {
        Ok(()) => Finding::ok("the kernel accepts fsb's BPF programs"),
        Err(error) => Verdict::Problem.with(
            // A verifier's log may follow, which `fsb attach` prints whole.
            format!(
                "the kernel refuses fsb's BPF programs: {}",
                format!("{error:#}").lines().next().unwrap_or_default()
            ),
            "allow the bpf system call in any seccomp filter or security module, \
             and use a kernel built with CONFIG_BPF_SYSCALL and CONFIG_BPF_JIT",
        ),
    }
}

fn tun_device() -> Finding {
    // Opening it would load the module, so that is tried only once the module is there.
    let loaded = Path::new("/sys/class/misc/tun").exists();
    let usable = if loaded {
        File::options().read(true).write(true).open(TUN).map(drop)
    } else {
        std::fs::metadata(TUN).map(drop)
    };
    match usable {
        Ok(()) => Finding::ok(format!("{TUN} is there for the relay")),
        Err(error) => Verdict::Problem.with(
            format!("the relay cannot open {TUN}: {error}"),
            if error.kind() == ErrorKind::NotFound {
                "run `modprobe tun`, or pass the device to this container"
            } else {
                "allow this service or container to read and write the device"
            },
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_number() {
        let releases = ["5.15.0-91-generic", "6.1.0-40-amd64", "6.6.0", "6.12+deb13", "7.0-rc1"];
        assert_eq!(releases.map(has_tcx), [false, false, true, true, true]);
    }
}
