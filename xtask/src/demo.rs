//! `cargo xtask demo`.

use crate::lab::{self, Backend, Platform};
use crate::shell::step;
use crate::vm::Clock;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// The relay runs on any kernel, so it needs no virtual machine
    #[arg(long, default_value = "qdisc")]
    backend: Backend,
}

pub fn run(args: &Args) -> Result<()> {
    if args.backend == Backend::Relay || host_has_bpf_qdiscs() {
        return lab::run(Platform::Host(args.backend), &["demo"]);
    }
    step("This kernel has no BPF qdiscs, so the demo runs in a virtual machine");
    lab::run(Platform::Guest("7.3", Clock::Exact), &["demo"])
}

fn host_has_bpf_qdiscs() -> bool {
    let types = std::fs::read("/sys/kernel/btf/vmlinux").unwrap_or_default();
    types.split(|&byte| byte == 0).any(|name| name == b"bpf_struct_ops_Qdisc_ops")
}
