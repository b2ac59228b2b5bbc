//! What the kernel has loaded.

use aya::maps::{MapInfo, loaded_maps};
use aya::programs::{ProgramInfo, loaded_programs};

/// A moment to compare with, so that what others have loaded does not count.
pub struct Baseline {
    map: u32,
    program: u32,
}

impl Baseline {
    pub fn now() -> Self {
        Self {
            map: loaded_maps().flatten().map(|map| map.id()).max().unwrap_or(0),
            program: loaded_programs().flatten().map(|program| program.id()).max().unwrap_or(0),
        }
    }

    pub fn new_maps(&self) -> Vec<MapInfo> {
        loaded_maps().flatten().filter(|map| map.id() > self.map).collect()
    }

    pub fn new_programs(&self) -> Vec<ProgramInfo> {
        loaded_programs().flatten().filter(|program| program.id() > self.program).collect()
    }

    /// The kernel frees things a little after their last use.
    #[track_caller]
    pub fn assert_nothing_left(&self) {
        crate::wait_for("no program or map is left", crate::seconds(20), || {
            self.new_maps().is_empty() && self.new_programs().is_empty()
        });
    }

    /// The bytes that the kernel has set aside for the new maps and programs.
    pub fn new_memory(&self) -> u64 {
        use std::os::fd::{AsFd, AsRawFd};
        let of_map = |map: &MapInfo| {
            let fd = map.fd().unwrap();
            let info =
                std::fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_fd().as_raw_fd()))
                    .unwrap();
            info.lines()
                .find_map(|line| line.strip_prefix("memlock:"))
                .unwrap()
                .trim()
                .parse::<u64>()
                .unwrap()
        };
        let of_program = |program: &ProgramInfo| {
            u64::from(program.memory_locked().unwrap() + program.size_jitted())
        };
        self.new_maps().iter().map(of_map).chain(self.new_programs().iter().map(of_program)).sum()
    }
}
