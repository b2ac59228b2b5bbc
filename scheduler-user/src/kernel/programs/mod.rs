//! Loads the compiled kernel programs, which `cargo xtask build-ebpf` keeps in `bpf/`.

mod conntrack;
mod object;
mod qdisc;
mod relay;
mod sight;

pub use qdisc::QdiscObject;
pub use relay::RelayHooks;
pub use sight::hooks_read_structs;

use scheduler_common::layout::Backend;
use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

static QDISC: &[u8] = aya::include_bytes_aligned!("../../../bpf/qdisc.o");
static COMPACT_QDISC: &[u8] = aya::include_bytes_aligned!("../../../bpf/qdisc-compact.o");
static RELAY: &[u8] = aya::include_bytes_aligned!("../../../bpf/relay.o");

/// Tells the code that this binary would run on packets from another's. For the relay that is the
/// whole binary, with its libraries.
pub fn build(backend: Backend) -> u64 {
    static OF_QDISC: LazyLock<u64> =
        LazyLock::new(|| stable_hash(QDISC.iter().chain(COMPACT_QDISC)));
    // A binary that cannot be read cannot start a relay either.
    static OF_RELAY: LazyLock<u64> = LazyLock::new(|| hash_of_binary().unwrap_or(0));
    if backend == Backend::RELAY { *OF_RELAY } else { *OF_QDISC }
}

/// The standard hasher is the faster, and one binary always has the same.
fn hash_of_binary() -> io::Result<u64> {
    let (mut binary, mut hasher) = (File::open("/proc/self/exe")?, DefaultHasher::new());
    let mut chunk = vec![0; 64 * 1024];
    loop {
        match binary.read(&mut chunk)? {
            0 => return Ok(hasher.finish()),
            length => hasher.write(&chunk[..length]),
        }
    }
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
    fn new(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self { id: super::bpf::id_of(fd.as_fd())?, fd })
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
