//! Runs a command under another kernel, in QEMU.
//!
//! The guest has no way to this machine's network. It sees this machine's files read-only, with a fresh /run, and
//! what it writes to /run/output appears in target/output.

mod cards;
mod kernel;
mod system;

use crate::apt;
use crate::arch::Arch;
use crate::shell::{Run, project_root, tool, tool_path};
use anyhow::{Context, Result, bail};
use kernel::Kernel;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

pub const OUTPUT: &str = "target/output";
const PACKAGES: [&str; 5] = ["busybox-static", "cpio", "kmod", "xz-utils", "iproute2"];
/// What the guest needs to reach the host's files.
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];
const VERDICT: &str = "guest exit status:";

#[derive(clap::Args)]
pub struct Args {
    /// The kernel's series
    #[arg(long, default_value = "7.3")]
    kernel: String,
    /// The guest's architecture
    #[arg(long, default_value = Arch::HOST.debian())]
    arch: Arch,
    /// Run this many processors in real time, instead of one with an exact clock
    #[arg(long)]
    cpus: Option<u32>,
    /// Give it network cards, wired to each other in pairs
    #[arg(long)]
    cards: bool,
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let clock = args.cpus.map_or(Clock::Exact, |cpus| Clock::Real { cpus });
    let guest = Guest::of(args.arch, &args.kernel, clock)?;
    Guest { cards: args.cards, ..guest }.run(
        &args.command,
        Duration::from_secs(24 * 3600),
        |line| println!("{line}"),
    )
}

#[derive(Clone, Copy)]
pub enum Clock {
    /// One nanosecond an instruction, so that times repeat whatever else the host is doing.
    Exact,
    Real {
        cpus: u32,
    },
}

pub struct Guest {
    arch: Arch,
    kernel: Kernel,
    /// The guest's root folder, if it cannot use this machine's.
    system: Option<PathBuf>,
    clock: Clock,
    cards: bool,
}

/// What QEMU and the kernel must be told of an architecture.
struct Machine {
    package: &'static str,
    options: &'static [&'static str],
    console: &'static str,
}

impl Machine {
    /// Until the kernel has a seed, each random number costs it thousands of instructions, and CAKE
    /// draws one for every quantum. So x86 gets RDRAND, and QEMU gives Arm a seed by itself.
    fn of(arch: Arch) -> Self {
        let (package, options, console): (_, &[_], _) = match arch {
            Arch::Amd64 => ("qemu-system-x86", &["-cpu", "qemu64,+rdrand"], "ttyS0"),
            Arch::Arm64 => {
                ("qemu-system-arm", &["-machine", "virt", "-cpu", "cortex-a53"], "ttyAMA0")
            }
        };
        Self { package, options, console }
    }
}

impl Guest {
    pub fn new(series: &str, clock: Clock) -> Result<Self> {
        Self::of(Arch::HOST, series, clock)
    }

    pub fn of(arch: Arch, series: &str, clock: Clock) -> Result<Self> {
        apt::ensure(&[&PACKAGES[..], &[Machine::of(arch).package]].concat())?;
        let system = (arch != Arch::HOST).then(|| system::get(arch)).transpose()?;
        Ok(Self { arch, kernel: Kernel::get(series, arch)?, system, clock, cards: false })
    }

    pub fn with_cards(self) -> Self {
        Self { cards: true, ..self }
    }

    pub fn release(&self) -> &str {
        &self.kernel.release
    }

    /// Fails unless the command succeeds within `limit` and the kernel logs no warning.
    pub fn run(
        &self,
        command: &[String],
        limit: Duration,
        mut print: impl FnMut(&str),
    ) -> Result<()> {
        let work = tempfile::tempdir()?;
        let initrd = work.path().join("initrd");
        self.write_initrd(&work.path().join("files"), &initrd, command)?;
        fs::create_dir_all(OUTPUT)?;

        let mut qemu = if self.cards { cards::wired("timeout") } else { tool("timeout") };
        qemu.args([
            "--foreground",
            &limit.as_secs().to_string(),
            &format!("qemu-system-{}", self.arch.machine()),
            "-accel",
            "tcg",
            "-m",
            "2G",
        ]);
        qemu.args([
            "-nic",
            "none",
            "-display",
            "none",
            "-monitor",
            "none",
            "-serial",
            "stdio",
            "-no-reboot",
        ]);
        let Machine { options, console, .. } = Machine::of(self.arch);
        qemu.args(options);
        qemu.arg("-kernel").arg(&self.kernel.image).arg("-initrd").arg(&initrd);
        // With fixed addresses QEMU reuses its translation of a program, which then starts far sooner.
        qemu.args([
            "-append",
            &format!("console={console} quiet panic=-1 oops=panic mitigations=off norandmaps"),
        ]);
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.args([
            "-virtfs",
            &format!("local,path={OUTPUT},mount_tag=output,security_model=none"),
        ]);
        if self.cards {
            qemu.args(cards::options());
        }
        match self.clock {
            Clock::Exact => qemu.args(["-icount", "shift=0,sleep=off"]),
            Clock::Real { cpus } => qemu.args(["-smp", &cpus.to_string()]),
        };
        let mut child = qemu
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start QEMU")?;

        let mut verdict = None;
        for line in BufReader::new(child.stdout.take().context("QEMU has no output")?).split(b'\n')
        {
            let line = String::from_utf8_lossy(&line?).replace('\r', "");
            match line.split_once(VERDICT) {
                Some((_, status)) => verdict = Some(status.trim().to_owned()),
                None if verdict.is_none() => print(&line),
                None => {}
            }
        }
        child.wait()?;
        match verdict.as_deref() {
            Some("0") => Ok(()),
            Some(status) => {
                bail!("the command failed on Linux {} with status {status}", self.release())
            }
            None => bail!(
                "Linux {} crashed, or did not finish in {} s",
                self.release(),
                limit.as_secs()
            ),
        }
    }

    fn write_initrd(&self, files: &Path, initrd: &Path, command: &[String]) -> Result<()> {
        ["bin", "host", "modules"]
            .iter()
            .try_for_each(|folder| fs::create_dir_all(files.join(folder)))?;
        let system = self.system.as_deref().unwrap_or("/".as_ref());
        fs::copy(system.join("bin/busybox"), files.join("bin/busybox"))?;
        fs::write(files.join("init"), include_str!("init.sh"))?;
        fs::set_permissions(files.join("init"), fs::Permissions::from_mode(0o755))?;
        let system = self.system.as_deref().map(Path::to_string_lossy).unwrap_or_default();
        let (kernel, project) = (self.kernel.root.to_string_lossy(), project_root());
        let settings = [
            ("KERNEL_ROOT", &*kernel),
            ("SYSTEM", &system),
            ("PROJECT", &project.to_string_lossy()),
            ("VERDICT", VERDICT),
        ];
        let settings = settings.map(|(name, value)| format!("{name}={}\n", quote(value)));
        fs::write(files.join("settings"), settings.concat())?;
        let words: Vec<_> = command.iter().map(|word| quote(word)).collect();
        // The system's folders come first, since each miss is a round trip to the host.
        let (path, folder) = (
            quote(&format!("/usr/bin:/usr/sbin:/bin:{}", tool_path())),
            quote(&project_root().to_string_lossy()),
        );
        let job =
            format!("cd {folder} && export PATH={path} && exec {} </dev/null\n", words.join(" "));
        fs::write(files.join("job"), job)?;

        let mut modprobe = tool("modprobe");
        modprobe.arg("--dirname").arg(&self.kernel.root).args([
            "--set-version",
            self.release(),
            "--all",
            "--show-depends",
        ]);
        let listing =
            modprobe.args(BOOT_MODULES).args(self.system.as_ref().map(|_| "overlay")).read()?;
        let mut seen = Vec::new();
        for module in
            listing.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim_end)
        {
            if !seen.contains(&module) {
                seen.push(module);
                let unpacked =
                    fs::File::create(files.join(format!("modules/{:02}.ko", seen.len())))?;
                tool("xz")
                    .args(["--decompress", "--stdout", "--force", module])
                    .stdout(unpacked)
                    .run()?;
            }
        }
        let mut pack = tool("sh");
        pack.args(["-c", "find . | cpio --quiet --create --format=newc"]);
        pack.current_dir(files).stdout(fs::File::create(initrd)?).run()
    }
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
