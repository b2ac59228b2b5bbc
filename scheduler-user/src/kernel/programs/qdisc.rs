//! The qdisc's object. This adds what aya lacks for `struct_ops`.

use super::object::{self, BoundObject};
use super::sight::{Abilities, CALL};
use super::{COMPACT_QDISC, Program, QDISC};
use crate::kernel::bpf::{self, Role, Values};
use crate::kernel::btf::{KernelTypes, QDISC_OPERATIONS};
use crate::kernel::shared_map::{EngineSize, SharedMap};
use anyhow::{Context, Result};
use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};
use aya_obj::{Map, Object};
use scheduler_common::layout::linkage::{Field, Kfunc};
use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// The first is one that writes to the log, by which the daemon finds that.
const OPERATIONS: [&str; 5] = ["init", "enqueue", "dequeue", "reset", "destroy"];
const PACKETS_MAP: &str = "fsb_packets";
const LOG_MAP: &str = "AYA_LOGS";
/// The qdisc logs only rare events, so it needs far less than aya-log's 128 KiB.
const LOG_BYTES: usize = 16 * 1024;

const CLASS_MASK: u8 = 0x07;
const LOAD_AND_STORE_CLASSES: [u8; 2] = [0x01, 0x03];

/// The object with its maps made, ready to load programs from.
pub struct QdiscObject {
    object: BoundObject,
    btf: OwnedFd,
}

/// While this lives, netlink can make a qdisc of the registered kind. That qdisc then keeps the
/// programs and maps alive by itself, so they go when it does, and nothing is ever left behind.
pub struct Registration {
    _link: OwnedFd,
    /// The id of a program that has the log.
    pub log_program: u32,
}

impl QdiscObject {
    pub fn open(shared: &SharedMap, types: &mut KernelTypes, direct_reads: bool) -> Result<Self> {
        let size = shared.engine_size().context("the map is of another layout")?;
        let mut object =
            Object::parse(if size == EngineSize::Compact { COMPACT_QDISC } else { QDISC })?;
        let direct_reads = u32::from(direct_reads).to_ne_bytes();
        object.patch_map_data(HashMap::from([("DIRECT_READS", (&direct_reads[..], true))]))?;
        let btf = bpf::load_btf(&packet_slot_btf())?;
        let mut abilities = Abilities::find(Some(types))?;
        if shared.header().identity.is_ingress() {
            abilities.add_connection_lookup(types);
        }
        let object = BoundObject::new(object, shared, abilities, |name, map| {
            create_map(name, map, &btf, size)
        })?;
        Ok(Self { object, btf })
    }

    pub fn load_hook(&self, types: &mut KernelTypes, name: &str) -> Result<Program> {
        self.object.load(name, Role::Classifier, |instruction| bind(instruction, types))
    }

    /// Loads the operations and registers them as the qdisc kind `kind`, of at most 15 bytes.
    pub fn register(&self, types: &mut KernelTypes, kind: &str) -> Result<Registration> {
        let (value_id, value_type) = types.structure(QDISC_OPERATIONS)?;
        let (struct_id, _) = types.structure("Qdisc_ops")?;
        let mut value = vec![0; value_type.size()];
        let start = types.member(&format!("{QDISC_OPERATIONS}.data"))?.offset;
        value[start + types.member("Qdisc_ops.id")?.offset..][..kind.len()]
            .copy_from_slice(kind.as_bytes());

        let mut programs = Vec::new();
        for operation in OPERATIONS {
            let member = types.member(&format!("Qdisc_ops.{operation}"))?;
            let role = Role::Operation { struct_id, member: member.position };
            let program = self
                .object
                .load(&format!("fsb_{operation}"), role, |instruction| bind(instruction, types))?;
            let fd = program.as_fd().as_raw_fd() as u64;
            value[start + member.offset..][..8].copy_from_slice(&fd.to_ne_bytes());
            programs.push(program);
        }
        let map =
            bpf::create_map(kind, self.btf.as_fd(), value.len(), Values::Operations(value_id))?;
        bpf::set_first_value(map.as_fd(), &value)?;
        Ok(Registration { _link: bpf::register(map.as_fd())?, log_program: programs[0].id })
    }
}

fn create_map(name: &str, map: &Map, btf: &OwnedFd, size: EngineSize) -> Result<OwnedFd> {
    let mut map = map.clone();
    match name {
        PACKETS_MAP => {
            let values =
                Values::Typed { entries: size.slots() as u32, key: INT_TYPE, value: SLOT_TYPE };
            return Ok(bpf::create_map(name, btf.as_fd(), map.value_size() as usize, values)?);
        }
        LOG_MAP => map.set_max_entries(LOG_BYTES.max(rustix::param::page_size()) as u32),
        _ => {}
    }
    Ok(object::create_map(name, &map)?.0)
}

/// Replaces the placeholder in `instruction`, if it has one, with what this kernel says.
fn bind(instruction: &mut bpf_insn, types: &mut KernelTypes) -> Result<()> {
    let named =
        |names: &[&'static str], index: i64| names.get(usize::try_from(index).ok()?).copied();
    if instruction.code == CALL {
        if let Some(name) =
            named(Kfunc::NAMES, i64::from(instruction.imm) - i64::from(Kfunc::FIRST))
        {
            instruction.imm = types.function(name)?.try_into()?;
            instruction.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
        }
    } else if LOAD_AND_STORE_CLASSES.contains(&(instruction.code & CLASS_MASK))
        && let Some(path) =
            named(Field::NAMES, i64::from(instruction.off) - i64::from(Field::FIRST))
    {
        let (member, beyond) = path.split_once('+').unwrap_or((path, "0"));
        match types.member(member) {
            Ok(member) => {
                instruction.off = (member.offset + beyond.parse::<usize>()?).try_into()?
            }
            Err(_) if path == Field::NAMES[Field::Connection as usize] => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

const INT_TYPE: u32 = 1;
const SLOT_TYPE: u32 = 5;

/// BTF for `int` and `struct slot { struct sk_buff __kptr *packet; }`, since rustc cannot emit the
/// tag that lets a map own a packet.
fn packet_slot_btf() -> Vec<u8> {
    const MAGIC_AND_VERSION: u32 = 0x0001_eb9f;
    const HEADER_BYTES: u32 = 24;
    let (int, pointer, structure, type_tag) = (1 << 24, 2 << 24, 4 << 24, 18 << 24);
    let mut strings = vec![0];
    let mut name = |name: &str| {
        let offset = strings.len() as u32;
        strings.extend(name.bytes().chain([0]));
        offset
    };
    // Each type is its name, its kind with its number of members, and its size or target.
    let types = [
        &[name("int"), int, 4, 32][..],
        &[name("sk_buff"), structure, 0],
        &[name("kptr"), type_tag, 2],
        &[0, pointer, 3],
        &[name("slot"), structure | 1, 8, name("packet"), 4, 0],
    ]
    .concat();
    let type_bytes = size_of_val(&types[..]) as u32;
    let header = [MAGIC_AND_VERSION, HEADER_BYTES, 0, type_bytes, type_bytes, strings.len() as u32];
    header.iter().chain(&types).flat_map(|word| word.to_le_bytes()).chain(strings).collect()
}
