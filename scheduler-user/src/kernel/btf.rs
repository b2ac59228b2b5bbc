//! The running kernel's own description of its types.

use anyhow::{Context, Result, anyhow};
use btf_rs::{Backend, Btf, Struct, Type};
use rustix::fs::{MemfdFlags, memfd_create};
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

const PATH: &str = "/sys/kernel/btf/vmlinux";
/// The type of a map that registers a BPF qdisc. Only kernels that have such qdiscs have it.
pub(super) const QDISC_OPERATIONS: &str = "bpf_struct_ops_Qdisc_ops";

pub struct KernelTypes {
    btf: Btf,
    /// Finding a name reads through every type, so it is done once for each.
    ids: HashMap<String, Vec<u32>>,
}

/// Where a struct keeps a member.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub position: u32,
    pub offset: usize,
    /// Which bit of that byte, for a bit field.
    bit: usize,
}

impl Member {
    pub fn bit_offset(self) -> usize {
        8 * self.offset + self.bit
    }
}

impl KernelTypes {
    /// `None` on a kernel built without BTF.
    pub fn open() -> Option<Self> {
        let map = |path: &str| Btf::from_file_with_backend(path, Backend::Mmap).ok();
        // Before Linux 6.16 only a copy can be mapped. Parsing it instead takes far more memory.
        let btf = map(PATH).or_else(|| {
            let mut copy = File::from(memfd_create("btf", MemfdFlags::CLOEXEC).ok()?);
            std::io::copy(&mut File::open(PATH).ok()?, &mut copy).ok()?;
            map(&format!("/proc/self/fd/{}", copy.as_raw_fd()))
        })?;
        Some(Self { btf, ids: HashMap::new() })
    }

    /// Fails, with the reason, on a kernel that has no BPF qdiscs.
    pub fn with_bpf_qdiscs() -> Result<Self> {
        let missing = || {
            anyhow!("this kernel has no BPF qdiscs (Linux 6.16 or later with CONFIG_NET_SCH_BPF)")
        };
        // Kernels too old to map the file are too old for BPF qdiscs.
        let btf = Btf::from_file_with_backend(PATH, Backend::Mmap).map_err(|_| missing())?;
        let mut types = Self { btf, ids: HashMap::new() };
        types.structure(QDISC_OPERATIONS).map_err(|_| missing())?;
        Ok(types)
    }

    fn find<T>(&mut self, name: &str, pick: impl Fn(Type) -> Option<T>) -> Result<(u32, T)> {
        if !self.ids.contains_key(name) {
            self.ids.insert(name.into(), self.btf.resolve_ids_by_name(name)?);
        }
        let mut ids = self.ids[name].iter();
        ids.find_map(|&id| Some((id, pick(self.btf.resolve_type_by_id(id).ok()?)?)))
            .with_context(|| format!("this kernel lacks {name}"))
    }

    pub(super) fn structure(&mut self, name: &str) -> Result<(u32, Struct)> {
        self.find(name, |found| if let Type::Struct(found) = found { Some(found) } else { None })
    }

    /// `None` unless the module is loaded, has BTF and has them all.
    pub(super) fn functions_of_module<const N: usize>(
        &self,
        module: &str,
        names: [&str; N],
    ) -> Option<[u32; N]> {
        let btf = Btf::from_split_file(Path::new(PATH).with_file_name(module), &self.btf).ok()?;
        let (own, mut ids) = (btf.split()?, [0; N]);
        for (id, name) in ids.iter_mut().zip(names) {
            let is_function = |id: &u32| matches!(btf.resolve_type_by_id(*id), Ok(Type::Func(_)));
            *id = own.resolve_ids_by_name(name).ok()?.into_iter().find(is_function)?;
        }
        Some(ids)
    }

    pub(super) fn function(&mut self, name: &str) -> Result<u32> {
        Ok(self.find(name, |found| matches!(found, Type::Func(_)).then_some(()))?.0)
    }

    pub(super) fn variable(&mut self, name: &str) -> Result<u32> {
        Ok(self.find(name, |found| matches!(found, Type::Var(_)).then_some(()))?.0)
    }

    /// The member at a path such as `Qdisc.q.qlen`.
    pub(super) fn member(&mut self, path: &str) -> Result<Member> {
        let mut names = path.split('.');
        let mut parent = Some(self.structure(names.next().unwrap_or_default())?.1);
        let mut member = Member { position: 0, offset: 0, bit: 0 };
        for name in names {
            let found = parent.and_then(|parent| self.search(&parent, name));
            let (step, inner) = found.with_context(|| format!("this kernel lacks {path}"))?;
            member = Member { offset: member.offset + step.offset, ..step };
            parent = inner;
        }
        Ok(member)
    }

    /// Looks inside unnamed structs and unions too. Also gives the member's type, if it has members.
    fn search(&self, parent: &Struct, name: &str) -> Option<(Member, Option<Struct>)> {
        parent.members.iter().enumerate().find_map(|(position, member)| {
            let inner = || match self.btf.resolve_chained_type(member) {
                Ok(Type::Struct(inner) | Type::Union(inner)) => Some(inner),
                _ => None,
            };
            let bits = member.bit_offset() as usize;
            let here = Member { position: position as u32, offset: bits / 8, bit: bits % 8 };
            match self.btf.resolve_name(member).unwrap_or_default().as_str() {
                "" => {
                    let (nested, inner) = self.search(&inner()?, name)?;
                    Some((
                        Member { offset: here.offset + nested.offset, bit: nested.bit, ..here },
                        inner,
                    ))
                }
                found => (found == name).then(|| (here, inner())),
            }
        })
    }
}
