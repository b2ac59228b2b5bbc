//! Fetches a stock Debian kernel into the cache, without installing it.

use crate::arch::Arch;
use crate::archive::Archive;
use crate::cache;
use crate::shell::{Run, tool};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

pub struct Kernel {
    /// Holds the packages' files.
    pub root: PathBuf,
    /// The name that `uname -r` gives.
    pub release: String,
    pub image: PathBuf,
}

impl Kernel {
    /// The newest kernel of `series`, such as 6.18.
    pub fn get(series: &str, arch: Arch) -> Result<Self> {
        let suffix = if arch == Arch::HOST { "".into() } else { format!("-{}", arch.debian()) };
        let doing = format!("Fetching Debian's Linux {series}{suffix}");
        let root = cache::get_or_make(&format!("linux-{series}{suffix}"), &doing, |work| {
            let suite = if series == "6.1" { "bookworm" } else { "trixie-backports" };
            unpack(&Archive::open(work, suite, "main", arch)?, series, arch)
        });
        let root = root.with_context(|| format!("cannot fetch Debian's Linux {series}"))?;
        let release = release(&root)?;
        let images = [
            root.join(format!("boot/vmlinuz-{release}")),
            root.join(format!("lib/modules/{release}/vmlinuz")),
        ];
        let image = images
            .into_iter()
            .find(|image| image.is_file())
            .context("the kernel's packages have no image")?;
        Ok(Self { root, release, image })
    }
}

fn release(root: &Path) -> Result<String> {
    let modules = root
        .join("lib/modules")
        .read_dir()?
        .next()
        .context("the kernel's packages have no modules")??;
    Ok(modules.file_name().to_string_lossy().into())
}

fn unpack(archive: &Archive, series: &str, arch: Arch) -> Result<PathBuf> {
    let names = archive.command("apt-cache").args(["pkgnames", "linux-"]).read()?;
    let numbers = |name: &&str| {
        name.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse).collect::<Vec<u32>>()
    };
    // The plain flavour's name has a digit before the architecture; `cloud` and `rt` do not.
    let plain = |name: &&str| {
        let rest = name.strip_suffix(&format!("-{}", arch.debian()));
        rest.is_some_and(|rest| rest.ends_with(|c: char| c.is_ascii_digit()))
    };
    let images = names.lines().filter(|name| name.starts_with(&format!("linux-image-{series}.")));
    let image =
        images.filter(plain).max_by_key(numbers).context("the archive has no such kernel")?;
    // Newer releases spread the image over several packages.
    let parts = ["image", "base", "binary", "modules"].map(|part| image.replace("image", part));
    let packages = parts.iter().filter(|part| names.lines().any(|name| name == *part));

    let files = archive.unpack(packages)?;
    if !files.join("lib").exists() {
        std::os::unix::fs::symlink("usr/lib", files.join("lib"))?;
    }
    tool("depmod").arg("--basedir").arg(&files).arg(release(&files)?).run()?;
    Ok(files)
}
