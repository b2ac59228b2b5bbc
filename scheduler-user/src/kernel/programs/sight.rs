//! Finds out what the tc hooks can see on this kernel.

use super::conntrack::ConnectionLookup;
use crate::kernel::bpf::{self, Role};
use crate::kernel::{KernelTypes, failed_with};
use anyhow::Result;
use aya_obj::generated::{BPF_PSEUDO_BTF_ID, BPF_PSEUDO_KFUNC_CALL, bpf_insn};
use bytemuck::Zeroable;
use scheduler_common::layout::linkage::{Kfunc, Member, Sight};
use std::os::fd::{AsFd, BorrowedFd};

pub const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const LOAD_WIDE: u8 = 0x18;
const SET: u8 = 0xb7;
const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const LOAD: u8 = 0x79;
const FRAME_POINTER: u8 = 10;

const GET_XFRM_STATE: i32 = 66;
const PROBE_READ_KERNEL: i32 = 113;
const THIS_CPU_PTR: i32 = 154;
const READ_ONLY_CAST: i32 = Kfunc::FIRST + Kfunc::ReadOnlyCast as i32;
const XFRM_STATE_BYTES: i32 = 28;

pub struct Abilities {
    pub sight: Sight,
    /// The id of [`Sight::PER_CPU_VARIABLE`] in the kernel's BTF, if programs may take its address.
    variable: Option<i32>,
    /// The call of [`Kfunc::ReadOnlyCast`], if programs may read through what it returns.
    read_only_cast: Option<bpf_insn>,
    connection_lookup: Option<ConnectionLookup>,
}

impl Abilities {
    pub fn find(types: Option<&mut KernelTypes>) -> Result<Self> {
        let get_state = [set(2, 0), set(4, XFRM_STATE_BYTES), set(5, 0), call(GET_XFRM_STATE)];
        let ipsec = accepts(&[&point_at_stack(3)[..], &get_state].concat())?;
        let mut found = Self {
            sight: Sight { ipsec: ipsec.into(), ..Sight::zeroed() },
            variable: None,
            read_only_cast: None,
            connection_lookup: None,
        };
        let Some(types) = types else { return Ok(found) };
        if !reads_structs(types)? {
            return Ok(found);
        }
        found.sight.structs = 1;
        for (offset, path) in found.sight.members.iter_mut().zip(Member::NAMES) {
            *offset = types.member(path).map_or(0, |member| member.bit_offset() as u32 + 1);
        }
        if found.sight.members[Member::Tuples as usize] != 0 {
            found.sight.connection_tuple_bytes =
                types.structure("nf_conntrack_tuple_hash")?.1.size() as u32;
        }
        found.read_only_cast = read_only_cast(types);
        found.sight.direct_loads = found.read_only_cast.is_some().into();
        found.variable = types.variable(Sight::PER_CPU_VARIABLE).ok().map(u32::cast_signed);
        let mut address = instruction(LOAD_WIDE, 1, 0, Sight::PER_CPU_PLACEHOLDER);
        found.bind(&mut address);
        // It takes CONFIG_KALLSYMS_ALL besides.
        if !accepts(&[address, instruction(0, 0, 0, 0), call(THIS_CPU_PTR)])? {
            (found.variable, found.sight.members[Member::Depth as usize]) = (None, 0);
        }
        Ok(found)
    }

    /// Lets the hooks look up connections too, if this kernel can.
    pub fn add_connection_lookup(&mut self, types: &mut KernelTypes) {
        if self.sight.connection_tuple_bytes != 0 {
            self.connection_lookup = ConnectionLookup::find(types);
        }
        self.sight.connection_lookup = self.connection_lookup.is_some().into();
    }

    /// The BTF of the module whose functions the hooks may call.
    pub fn module(&self) -> Option<BorrowedFd<'_>> {
        self.connection_lookup.as_ref()?.module.as_ref().map(AsFd::as_fd)
    }

    /// Replaces the placeholder in `instruction`, if it is for something that not all kernels have.
    pub fn bind(&self, instruction: &mut bpf_insn) {
        ConnectionLookup::bind(self.connection_lookup.as_ref(), instruction);
        if (instruction.code, instruction.imm) == (CALL, READ_ONLY_CAST) {
            // Without BTF or a JIT, a kernel refuses even a call that is never reached.
            *instruction = self.read_only_cast.unwrap_or(set(0, 0));
        }
        if let Some(variable) = self.variable
            && (instruction.code, instruction.imm) == (LOAD_WIDE, Sight::PER_CPU_PLACEHOLDER)
        {
            instruction.imm = variable;
            instruction.set_src_reg(BPF_PSEUDO_BTF_ID as u8);
        }
    }
}

/// Whether hooks loaded now would see more of a packet than the helpers show. A process that may
/// load no program goes by the BTF alone.
pub fn hooks_read_structs() -> bool {
    KernelTypes::open().is_some_and(|mut types| reads_structs(&mut types).unwrap_or(true))
}

/// Whether the hooks may read the structs that `types` describes. They know 64-bit kernels only,
/// and a kernel that is locked down lets no program read its memory.
fn reads_structs(types: &mut KernelTypes) -> Result<bool> {
    let mut offset = |path| types.member(path).map(|member| member.offset);
    let pointer_bytes = offset("sk_buff.prev").ok().zip(offset("sk_buff.next").ok());
    let read = [set(2, 8), set(3, 0), call(PROBE_READ_KERNEL)];
    Ok(pointer_bytes.is_some_and(|(second, first)| second == first + 8)
        && accepts(&[&point_at_stack(1)[..], &read].concat())?)
}

/// Older kernels have the function too, but cast only to their own structs.
fn read_only_cast(types: &mut KernelTypes) -> Option<bpf_insn> {
    let id = types.function(Kfunc::NAMES[Kfunc::ReadOnlyCast as usize]).ok()?;
    let cast = instruction(CALL, 0, BPF_PSEUDO_KFUNC_CALL as u8, id.cast_signed());
    accepts(&[set(1, 0), set(2, 0), cast, instruction(LOAD, 0, 0, 0)]).ok()?.then_some(cast)
}

/// Whether the kernel loads a tc program that starts with `code`.
fn accepts(code: &[bpf_insn]) -> Result<bool> {
    let code = [code, &[set(0, 0), instruction(EXIT, 0, 0, 0)]].concat();
    match bpf::load_program("fsb_trial", Role::Classifier, &code, c"Dual MIT/GPL", None) {
        Ok(_) => Ok(true),
        Err(error) if failed_with(&error, &[libc::EINVAL, libc::ENOENT, libc::EACCES]) => Ok(false),
        Err(error) => Err(error),
    }
}

fn instruction(code: u8, target: u8, source: u8, imm: i32) -> bpf_insn {
    let _bitfield_1 = bpf_insn::new_bitfield_1(target, source);
    bpf_insn { code, _bitfield_align_1: [], _bitfield_1, off: 0, imm }
}

fn set(register: u8, value: i32) -> bpf_insn {
    instruction(SET, register, 0, value)
}

fn call(helper: i32) -> bpf_insn {
    instruction(CALL, 0, 0, helper)
}

fn point_at_stack(register: u8) -> [bpf_insn; 2] {
    [instruction(COPY, register, FRAME_POINTER, 0), instruction(ADD, register, 0, -32)]
}
