//! Binds the programs to conntrack, which most kernels have as a module.

use super::sight::CALL;
use crate::kernel::netlink::Conntrack;
use crate::kernel::{KernelTypes, bpf};
use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};
use scheduler_common::layout::linkage::Kfunc;
use std::os::fd::OwnedFd;

const MODULE: &str = "nf_conntrack";
const FUNCTIONS: [Kfunc; 2] = [Kfunc::ConnectionLookup, Kfunc::ConnectionRelease];

/// The kernel's functions with which a hook looks up a connection.
pub struct ConnectionLookup {
    /// The BTF ids of the [`FUNCTIONS`], in their order.
    ids: [u32; 2],
    /// The BTF that has them, unless they are built in.
    pub module: Option<OwnedFd>,
}

impl ConnectionLookup {
    /// Has the kernel load the module, since a firewall may start after us. It tracks nothing until
    /// a rule asks for that.
    pub fn find(types: &mut KernelTypes) -> Option<Self> {
        let names = FUNCTIONS.map(|function| Kfunc::NAMES[function as usize]);
        if let [Ok(lookup), Ok(release)] = names.map(|name| types.function(name)) {
            return Some(Self { ids: [lookup, release], module: None });
        }
        let ids = types.functions_of_module(MODULE, names).or_else(|| {
            Conntrack::open().ok()?;
            types.functions_of_module(MODULE, names)
        })?;
        Some(Self { ids, module: Some(bpf::module_btf(MODULE)?) })
    }

    /// Replaces a placeholder for one of the functions. Without them the verifier never reaches the
    /// call, and takes an id of zero to say so.
    pub fn bind(found: Option<&Self>, instruction: &mut bpf_insn) {
        let called = |function: &Kfunc| instruction.imm == Kfunc::FIRST + *function as i32;
        let Some(at) = FUNCTIONS.iter().position(called).filter(|_| instruction.code == CALL)
        else {
            return;
        };
        instruction.imm = found.map_or(0, |found| found.ids[at].cast_signed());
        instruction.off = found.is_some_and(|found| found.module.is_some()).into();
        instruction.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
    }
}
