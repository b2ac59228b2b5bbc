//! `cargo xtask package`: the Debian package, from the release build and packaging/.

use crate::shell::{Run, project_root, step, tool};
use crate::{apt, cargo};
use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const VERSION: &str = env!("CARGO_PKG_VERSION");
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
const LICENCES: [&str; 2] = ["LICENSE-MIT", "LICENSE-GPL-2.0"];
const EXECUTABLES: [&str; 4] = ["usr/bin/fsb", "DEBIAN/postinst", "DEBIAN/prerm", "DEBIAN/postrm"];

pub fn run() -> Result<()> {
    println!("{}", build(&cargo::fsb()?)?.display());
    Ok(())
}

/// Returns the package's path.
pub fn build(fsb: &Path) -> Result<PathBuf> {
    apt::ensure(&["dpkg-dev"])?;
    step("Building the Debian package");
    let work = tempfile::tempdir()?;
    let root = work.path().join("debian/fsb");
    lay_out(fsb, &root)?;

    let architecture = tool("dpkg").arg("--print-architecture").read()?.trim().to_owned();
    let kibibytes = tool("du").args(["-sk", "--apparent-size", "."]).current_dir(&root).read()?;
    let control = fs::read_to_string("packaging/debian/control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@SIZE@", kibibytes.split_whitespace().next().unwrap_or_default())
        .replace("@LIBRARIES@", &libraries(work.path(), &root.join("usr/bin/fsb"))?);
    fs::write(root.join("DEBIAN/control"), control)?;
    let sums = "find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums";
    tool("sh").args(["-c", sums]).current_dir(&root).run()?;

    // Whatever the builder's umask was.
    tool("chmod").args(["-R", "a=rX,u+w"]).arg(&root).run()?;
    for path in EXECUTABLES {
        fs::set_permissions(root.join(path), Permissions::from_mode(0o755))?;
    }
    fs::create_dir_all(OUTPUT)?;
    let package = project_root().join(format!("{OUTPUT}/fsb_{VERSION}_{architecture}.deb"));
    tool("dpkg-deb")
        .args(["--root-owner-group", "-z2", "--build"])
        .args([&root, &package])
        .read()?;
    Ok(package)
}

fn lay_out(fsb: &Path, root: &Path) -> Result<()> {
    let place = |file: &Path, folder: &str| {
        let folder = root.join(folder);
        fs::create_dir_all(&folder)?;
        fs::copy(file, folder.join(file.file_name().unwrap_or_default()))
            .with_context(|| format!("cannot copy {}", file.display()))
    };
    place(fsb, "usr/bin")?;
    tool("strip").arg(root.join("usr/bin/fsb")).run()?;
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
