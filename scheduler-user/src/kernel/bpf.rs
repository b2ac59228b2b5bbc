//! The few `bpf()` calls that aya does not offer. They can go once it has `struct_ops`.

#![allow(unsafe_code)]

use anyhow::{Context, Result};
use aya_obj::generated::{
    bpf_attach_type, bpf_attr, bpf_btf_info, bpf_cmd, bpf_insn, bpf_map_type, bpf_prog_type,
};
use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

const BPF_F_BEFORE: u32 = 1 << 3;
const BPF_F_LINK: u32 = 1 << 13;
/// The most programs that one tcx hook takes.
const MAX_TCX_PROGRAMS: usize = 64;
/// Before Linux 6.4 a log that does not fit loses its end, which has the reason.
const VERIFIER_LOG_BYTES: usize = 64 << 20;

/// `fill` may put pointers in the attributes; they must stay valid until this returns.
fn call(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<(i32, bpf_attr)> {
    // SAFETY: the attributes are plain integers, and the kernel wants the unused ones zero.
    let mut attributes: bpf_attr = unsafe { std::mem::zeroed() };
    fill(&mut attributes);
    // SAFETY: every caller in this module points the attributes at buffers that it borrows, and
    // gives their true lengths.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
    } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok((result as i32, attributes)),
    }
}

fn open(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<OwnedFd> {
    // SAFETY: the commands passed here return a new descriptor, which nothing else owns.
    call(command, fill).map(|(fd, _)| unsafe { OwnedFd::from_raw_fd(fd) })
}

fn number(fd: BorrowedFd) -> u32 {
    fd.as_raw_fd() as u32
}

fn object_name(name: &str) -> [libc::c_char; 16] {
    std::array::from_fn(|index| {
        name.as_bytes().get(index).filter(|_| index < 15).map_or(0, |&byte| byte as _)
    })
}

pub fn load_btf(blob: &[u8]) -> io::Result<OwnedFd> {
    open(bpf_cmd::BPF_BTF_LOAD, |attributes| {
        attributes.__bindgen_anon_7.btf = blob.as_ptr() as u64;
        attributes.__bindgen_anon_7.btf_size = blob.len() as u32;
    })
}

/// What the kernel is told of a map's values.
pub enum Values {
    /// An array whose keys and values have these types in the map's own BTF.
    Typed { entries: u32, key: u32, value: u32 },
    /// A set of operations, with this type in the kernel's BTF.
    Operations(u32),
}

pub fn create_map(
    name: &str,
    btf: BorrowedFd,
    value_size: usize,
    values: Values,
) -> io::Result<OwnedFd> {
    open(bpf_cmd::BPF_MAP_CREATE, |attributes| {
        // SAFETY: every variant of the zeroed union is valid.
        let map = unsafe { &mut attributes.__bindgen_anon_1 };
        (map.key_size, map.value_size) = (4, value_size as u32);
        (map.map_name, map.btf_fd) = (object_name(name), number(btf));
        match values {
            Values::Typed { entries, key, value } => {
                (map.map_type, map.max_entries) =
                    (bpf_map_type::BPF_MAP_TYPE_ARRAY as u32, entries);
                (map.btf_key_type_id, map.btf_value_type_id) = (key, value);
            }
            Values::Operations(value) => {
                (map.map_type, map.max_entries) = (bpf_map_type::BPF_MAP_TYPE_STRUCT_OPS as u32, 1);
                (map.btf_vmlinux_value_type_id, map.map_flags) = (value, BPF_F_LINK);
            }
        }
    })
}

/// An array of one map, which must be like `sample`. Returns its id too.
pub fn create_map_holder(name: &str, sample: BorrowedFd) -> io::Result<(OwnedFd, u32)> {
    let holder = open(bpf_cmd::BPF_MAP_CREATE, |attributes| {
        // SAFETY: every variant of the zeroed union is valid.
        let map = unsafe { &mut attributes.__bindgen_anon_1 };
        (map.map_type, map.max_entries) = (bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS as u32, 1);
        (map.key_size, map.value_size) = (4, 4);
        (map.map_name, map.inner_map_fd) = (object_name(name), number(sample));
    })?;
    let id = id_of(holder.as_fd())?;
    Ok((holder, id))
}

pub fn map_with_id(id: u32) -> io::Result<OwnedFd> {
    open(bpf_cmd::BPF_MAP_GET_FD_BY_ID, |attributes| {
        attributes.__bindgen_anon_6.__bindgen_anon_1.map_id = id;
    })
}

/// Has `program` keep `map` in being, although it may not use it.
pub fn bind_map(program: BorrowedFd, map: BorrowedFd) -> io::Result<()> {
    call(bpf_cmd::BPF_PROG_BIND_MAP, |attributes| {
        attributes.prog_bind_map.prog_fd = number(program);
        attributes.prog_bind_map.map_fd = number(map);
    })
    .map(drop)
}

/// Sets the first value of a map that was made with values of `value`'s length.
pub(super) fn set_first_value(map: BorrowedFd, value: &[u8]) -> io::Result<()> {
    let key = 0_u32;
    call(bpf_cmd::BPF_MAP_UPDATE_ELEM, |attributes| {
        attributes.__bindgen_anon_2.map_fd = number(map);
        attributes.__bindgen_anon_2.key = &raw const key as u64;
        attributes.__bindgen_anon_2.__bindgen_anon_1.value = value.as_ptr() as u64;
    })
    .map(drop)
}

pub fn freeze(map: BorrowedFd) -> io::Result<()> {
    call(bpf_cmd::BPF_MAP_FREEZE, |attributes| attributes.__bindgen_anon_2.map_fd = number(map))
        .map(drop)
}

/// Registers a map of operations for as long as the returned link is open.
pub fn register(operations: BorrowedFd) -> io::Result<OwnedFd> {
    open(bpf_cmd::BPF_LINK_CREATE, |attributes| {
        attributes.link_create.__bindgen_anon_1.map_fd = number(operations);
        attributes.link_create.attach_type = bpf_attach_type::BPF_STRUCT_OPS as u32;
    })
}

/// What a program is for.
#[derive(Clone, Copy)]
pub enum Role {
    Classifier,
    /// A member, by position, of a struct in the kernel's BTF.
    Operation {
        struct_id: u32,
        member: u32,
    },
}

/// The kernel's own copy of a module's BTF.
pub fn module_btf(module: &str) -> Option<OwnedFd> {
    let mut id = 0;
    loop {
        let set_id = |id| move |it: &mut bpf_attr| it.__bindgen_anon_6.__bindgen_anon_1.btf_id = id;
        let (_, answer) = call(bpf_cmd::BPF_BTF_GET_NEXT_ID, set_id(id)).ok()?;
        // SAFETY: an integer that the kernel has just written.
        id = unsafe { answer.__bindgen_anon_6.next_id };
        let Ok(btf) = open(bpf_cmd::BPF_BTF_GET_FD_BY_ID, set_id(id)) else { continue };
        let mut name = [0_u8; 64];
        // SAFETY: plain integers; zero asks for none of the types themselves.
        let mut info: bpf_btf_info = unsafe { std::mem::zeroed() };
        (info.name, info.name_len) = (name.as_mut_ptr() as u64, name.len() as u32);
        let described = call(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, |attributes| {
            attributes.info.bpf_fd = btf.as_raw_fd() as u32;
            attributes.info.info = &raw mut info as u64;
            attributes.info.info_len = size_of::<bpf_btf_info>() as u32;
        });
        let named = name.split(|&byte| byte == 0).next() == Some(module.as_bytes());
        if described.is_ok() && info.kernel_btf != 0 && named {
            return Some(btf);
        }
    }
}

/// A call with an offset of one is to a function of the `module` with this BTF. An error carries
/// the end of the verifier's log.
pub fn load_program(
    name: &str,
    role: Role,
    code: &[bpf_insn],
    license: &CStr,
    module: Option<BorrowedFd>,
) -> Result<OwnedFd> {
    let modules = module.map(|btf| [0, btf.as_raw_fd()]);
    let attempt = |log: &mut [u8]| {
        open(bpf_cmd::BPF_PROG_LOAD, |attributes| {
            // SAFETY: every variant of the zeroed union is valid.
            let program = unsafe { &mut attributes.__bindgen_anon_3 };
            (program.insns, program.insn_cnt) = (code.as_ptr() as u64, code.len() as u32);
            (program.prog_name, program.license) = (object_name(name), license.as_ptr() as u64);
            program.prog_type = bpf_prog_type::BPF_PROG_TYPE_SCHED_CLS as u32;
            program.fd_array = modules.as_ref().map_or(0, |modules| modules.as_ptr() as u64);
            if let Role::Operation { struct_id, member } = role {
                program.prog_type = bpf_prog_type::BPF_PROG_TYPE_STRUCT_OPS as u32;
                (program.attach_btf_id, program.expected_attach_type) = (struct_id, member);
            }
            if !log.is_empty() {
                (program.log_buf, program.log_size, program.log_level) =
                    (log.as_mut_ptr() as u64, log.len() as u32, 1);
            }
        })
    };
    // Logging slows the verifier, so it is asked for only after a failure.
    attempt(&mut []).or_else(|error| {
        if error.raw_os_error() == Some(libc::E2BIG) {
            return Err(error).with_context(|| {
                format!("the program {name} is too complex for this kernel's verifier")
            });
        }
        let mut log = vec![0; VERIFIER_LOG_BYTES];
        attempt(&mut log).map_err(|_| error).with_context(|| {
            let log = String::from_utf8_lossy(&log);
            // After the log's end come the remains of paths that the verifier has erased.
            let lines: Vec<_> = log.split('\0').next().unwrap_or_default().lines().collect();
            VerifierLog(format!(
                "the kernel refused the program {name}:\n{}\n",
                lines[lines.len().saturating_sub(40)..].join("\n")
            ))
        })
    })
}

/// Why the kernel refused a program. It is the only error that has several lines.
#[derive(Debug)]
pub struct VerifierLog(String);

impl std::fmt::Display for VerifierLog {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn program_with_id(id: u32) -> io::Result<OwnedFd> {
    open(bpf_cmd::BPF_PROG_GET_FD_BY_ID, |attributes| {
        attributes.__bindgen_anon_6.__bindgen_anon_1.prog_id = id;
    })
}

/// The id of a program or a map.
pub fn id_of(object: BorrowedFd) -> io::Result<u32> {
    // The descriptions of both start with the type and the id.
    let mut info = [0_u32; 2];
    call(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, |attributes| {
        attributes.info.bpf_fd = number(object);
        attributes.info.info = &raw mut info as u64;
        attributes.info.info_len = size_of_val(&info) as u32;
    })?;
    Ok(info[1])
}

/// A device's tcx hook. aya attaches there only through links, which end with our process.
#[derive(Clone, Copy)]
pub struct Tcx {
    pub device: u32,
    pub ingress: bool,
}

impl Tcx {
    fn attach_type(self) -> u32 {
        (if self.ingress {
            bpf_attach_type::BPF_TCX_INGRESS
        } else {
            bpf_attach_type::BPF_TCX_EGRESS
        }) as u32
    }

    fn change(self, command: bpf_cmd, program: BorrowedFd, flags: u32) -> io::Result<()> {
        call(command, |attributes| {
            attributes.__bindgen_anon_5.__bindgen_anon_1.target_ifindex = self.device;
            attributes.__bindgen_anon_5.attach_bpf_fd = number(program);
            attributes.__bindgen_anon_5.attach_type = self.attach_type();
            attributes.__bindgen_anon_5.attach_flags = flags;
        })
        .map(drop)
    }

    pub fn attach_first(self, program: BorrowedFd) -> io::Result<()> {
        self.change(bpf_cmd::BPF_PROG_ATTACH, program, BPF_F_BEFORE)
    }

    pub fn detach(self, program_id: u32) -> io::Result<()> {
        let program = program_with_id(program_id)?;
        self.change(bpf_cmd::BPF_PROG_DETACH, program.as_fd(), 0)
    }

    /// The ids of its programs, or `None` on a kernel before Linux 6.6, which has no tcx.
    pub fn programs(self) -> io::Result<Option<Vec<u32>>> {
        let mut ids = vec![0_u32; MAX_TCX_PROGRAMS];
        let answer = call(bpf_cmd::BPF_PROG_QUERY, |attributes| {
            attributes.query.__bindgen_anon_1.target_ifindex = self.device;
            attributes.query.attach_type = self.attach_type();
            attributes.query.prog_ids = ids.as_mut_ptr() as u64;
            attributes.query.__bindgen_anon_2.count = MAX_TCX_PROGRAMS as u32;
        });
        match answer {
            Ok((_, answer)) => {
                // SAFETY: an integer that the kernel has just written.
                let count = unsafe { answer.query.__bindgen_anon_2.count };
                ids.truncate(count as usize);
            }
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return Ok(None),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => ids.clear(),
            Err(error) => return Err(error),
        }
        Ok(Some(ids))
    }
}
