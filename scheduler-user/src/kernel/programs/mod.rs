//! Loads the compiled kernel programs, which `cargo xtask build-ebpf` keeps in `bpf/`.

mod qdisc;
mod relay;

pub use qdisc::QdiscObject;
pub use relay::RelayHooks;

use scheduler_common::layout::Backend;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

static QDISC: &[u8] = aya::include_bytes_aligned!("../../../bpf/qdisc.o");
static RELAY: &[u8] = aya::include_bytes_aligned!("../../../bpf/relay.o");

/// Tells this binary's programs from those of another. The relay's engine is part of the binary,
/// but is built from the same source as the qdisc, so that object stands for it.
pub fn build(backend: Backend) -> u64 {
    static OF_QDISC: LazyLock<u64> = LazyLock::new(|| stable_hash(QDISC.iter()));
    static OF_RELAY: LazyLock<u64> = LazyLock::new(|| stable_hash(QDISC.iter().chain(RELAY)));
    if backend == Backend::RELAY { *OF_RELAY } else { *OF_QDISC }
}

/// FNV-1a, which unlike the standard hasher is the same in every release of Rust.
pub fn stable_hash<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// A program that the kernel has accepted.
pub struct Program {
    fd: OwnedFd,
    pub id: u32,
}

impl Program {
    fn new(fd: OwnedFd) -> std::io::Result<Self> {
        Ok(Self { id: super::bpf::program_id(fd.as_fd())?, fd })
    }

    fn with_id(id: u32) -> std::io::Result<Self> {
        Ok(Self { fd: super::bpf::program_with_id(id)?, id })
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
