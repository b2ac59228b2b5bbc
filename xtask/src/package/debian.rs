//! The Debian package.

use super::{LICENCES, VERSION, copy_into, install_program, set_modes};
use crate::arch::Arch;
use crate::shell::{Run, project_root, step, tool};
use crate::{apt, cargo};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

const OUTPUT: &str = "target/debian";
const DOCS: &str = "usr/share/doc/fsb";

/// Each file of packaging/, with the folder that it goes to.
const FILES: [(&str, &str); 10] = [
    ("fsb.yaml", "etc/fsb"),
    ("fsb.service", "lib/systemd/system"),
    ("example.yaml", "usr/share/fsb"),
    ("alerts.yaml", "usr/share/fsb"),
    ("dashboard.json", "usr/share/fsb"),
    ("debian/copyright", DOCS),
    ("debian/conffiles", "DEBIAN"),
    ("debian/postinst", "DEBIAN"),
    ("debian/prerm", "DEBIAN"),
    ("debian/postrm", "DEBIAN"),
];
const EXECUTABLES: [&str; 4] = ["usr/bin/fsb", "DEBIAN/postinst", "DEBIAN/prerm", "DEBIAN/postrm"];

/// Returns the package's path. For another architecture than this machine's, the binary is static.
pub fn build(arch: Arch) -> Result<PathBuf> {
    let own = cargo::fsb()?;
    let fsb = if arch == Arch::HOST { own.clone() } else { cargo::static_fsb(arch)? };
    apt::ensure(&["dpkg-dev"])?;
    step("Building the Debian package");
    let work = tempfile::tempdir()?;
    let root = work.path().join("debian/fsb");
    install_program(&fsb, arch, &root.join("usr/bin"))?;
    lay_out(&own, &root)?;

    let architecture = arch.debian();
    let libraries = match arch {
        Arch::HOST => libraries(work.path(), &root.join("usr/bin/fsb"))? + ", ",
        _ => String::new(),
    };
    let kibibytes = tool("du").args(["-sk", "--apparent-size", "."]).current_dir(&root).read()?;
    let control = fs::read_to_string("packaging/debian/control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@SIZE@", kibibytes.split_whitespace().next().unwrap_or_default())
        .replace("@LIBRARIES@, ", &libraries);
    fs::write(root.join("DEBIAN/control"), control)?;
    let sums = "find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums";
    tool("sh").args(["-c", sums]).current_dir(&root).run()?;

    set_modes(&root, &EXECUTABLES)?;
    fs::create_dir_all(OUTPUT)?;
    let package = project_root().join(format!("{OUTPUT}/fsb_{VERSION}_{architecture}.deb"));
    tool("dpkg-deb")
        .args(["--root-owner-group", "-z2", "--build"])
        .args([&root, &package])
        .read()?;
    Ok(package)
}

/// All but the program. `fsb` writes the manuals, and so must run here.
fn lay_out(fsb: &Path, root: &Path) -> Result<()> {
    let place = |file: &Path, folder: &str| copy_into(file, &root.join(folder));
    for (file, folder) in FILES {
        place(&Path::new("packaging").join(file), folder)?;
    }
    for licence in LICENCES {
        place(Path::new(licence), DOCS)?;
    }
    tool("cp").args(["--recursive", "docs/."]).arg(root.join(DOCS)).run()?;
    tool(fsb).arg("manuals").arg(root.join("usr/share")).run()?;
    tool("gzip").args(["-9", "--no-name", "--recursive"]).arg(root.join("usr/share/man")).run()
}

/// The packages that the binary links to, with the least versions that have its symbols.
fn libraries(work: &Path, binary: &Path) -> Result<String> {
    // The tool runs only in what looks like a source package.
    fs::write(work.join("debian/control"), "Source: fsb\n\nPackage: fsb\nArchitecture: any\n")?;
    let found = tool("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(work).read()?;
    let libraries = found.trim().strip_prefix("shlibs:Depends=");
    libraries.map(String::from).context("dpkg-shlibdeps found no libraries")
}
