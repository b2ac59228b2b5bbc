//! Talks to the kernel. All of this crate's `unsafe` is in these modules.

mod bpf;
mod btf;
pub mod clock;
pub mod device;
pub mod hook;
pub mod icmp;
pub mod lock;
pub mod netlink;
pub mod priority;
pub mod privileges;
pub mod programs;
pub mod readable;
pub mod shared_map;

pub use bpf::VerifierLog;
pub use btf::KernelTypes;

/// Whether `error` came from a system call that failed with one of `codes`.
pub fn failed_with(error: &anyhow::Error, codes: &[i32]) -> bool {
    let code =
        error.chain().find_map(|cause| cause.downcast_ref::<std::io::Error>()?.raw_os_error());
    code.is_some_and(|code| codes.contains(&code))
}

/// Lets a removal succeed if the thing is gone already.
pub fn allow_gone(result: anyhow::Result<()>) -> anyhow::Result<()> {
    result.or_else(|error| {
        if failed_with(&error, &[libc::ENOENT, libc::ENODEV]) { Ok(()) } else { Err(error) }
    })
}
