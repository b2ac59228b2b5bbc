//! Where downloads and old builds are kept between runs and checkouts.

use crate::shell::step;
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// The cache's folder `name`. If that is missing, `make` is given an empty folder to work in, and
/// returns the one to keep. That is moved last, so a half-made one is never taken for whole.
pub fn get_or_make(
    name: &str,
    doing: &str,
    make: impl FnOnce(&Path) -> Result<PathBuf>,
) -> Result<PathBuf> {
    let (cache, folder) = (root()?, root()?.join(name));
    if folder.exists() {
        return Ok(folder);
    }
    step(&format!("{doing}, once"));
    fs::create_dir_all(&cache)?;
    let work = tempfile::tempdir_in(cache)?;
    match fs::rename(make(work.path())?, &folder) {
        Err(error) if !folder.exists() => Err(error.into()),
        // Another checkout may have got there first.
        _ => Ok(folder),
    }
}

fn root() -> Result<PathBuf> {
    let home = || std::env::home_dir().map(|home| home.join(".cache"));
    let base = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home);
    Ok(base.context("set HOME or XDG_CACHE_HOME")?.join("fsb"))
}
