//! Other builds of `fsb`, for the tests of upgrades.

use crate::{Host, Outcome, binary};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use tempfile::{NamedTempFile, TempPath};

/// The folder of one release's `fsb`, and of the configuration files that it shipped.
#[derive(Debug)]
pub struct Release(PathBuf);

impl Release {
    /// Oldest first.
    pub fn all() -> Vec<Self> {
        let list =
            std::env::var_os("FSB_RELEASES").expect("FSB_RELEASES is set; use `cargo xtask`");
        std::env::split_paths(&list).map(Self).collect()
    }

    pub fn first() -> Self {
        Self::all().remove(0)
    }

    pub fn last() -> Self {
        Self::all().pop().unwrap()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// As [`Host::fsb`].
    pub fn fsb(&self, host: &Host, arguments: &str) -> Outcome {
        Outcome::of(host.command(self.file("fsb")).args(arguments.split_whitespace()))
    }
}

/// A copy of the binary under test that has `words` in capitals.
pub fn patched(words: &str) -> TempPath {
    let mut bytes = std::fs::read(binary()).unwrap();
    let at = bytes.windows(words.len()).position(|window| window == words.as_bytes()).unwrap();
    bytes[at..][..words.len()].make_ascii_uppercase();
    let copy = NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&copy, bytes).unwrap();
    std::fs::set_permissions(&copy, std::fs::Permissions::from_mode(0o755)).unwrap();
    copy
}
