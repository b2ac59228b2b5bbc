//! Other builds of `fsb`, for the tests of upgrades.

use crate::{Host, Outcome, binary};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use tempfile::{NamedTempFile, TempPath};

/// A file of the last release: `fsb`, or a configuration file that it shipped.
pub fn file(name: &str) -> PathBuf {
    let folder = std::env::var_os("FSB_RELEASE").expect("FSB_RELEASE is set; use `cargo xtask`");
    PathBuf::from(folder).join(name)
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

impl Host {
    /// As [`Self::fsb`], with the last release.
    pub fn released_fsb(&self, arguments: &str) -> Outcome {
        Outcome::of(self.command(file("fsb")).args(arguments.split_whitespace()))
    }
}
