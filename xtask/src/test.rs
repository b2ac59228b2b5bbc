//! `cargo xtask test`.

use crate::arch::Arch;
use crate::cargo::{self, cargo};
use crate::shell::{Run, as_root, step, tool};
use crate::vm::{Clock, Guest};
use crate::{apt, lab, lint, package, prometheus, release, soak};
use anyhow::{Context, Error, Result, ensure};
use clap::ValueEnum;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// What the end-to-end tests run, besides what the laboratory does.
const TOOLS: [&str; 8] = [
    "busybox-static",
    "containernetworking-plugins",
    "runc",
    "podman",
    "systemd",
    "tmux",
    "util-linux",
    "wireguard-tools",
];
const GUEST_LIMIT: Duration = Duration::from_secs(30 * 60);
/// What runs on arm64, where the guest has only the laboratory's own tools.
const ARM_TESTS: [&str; 9] = [
    "busybox::",
    "changes::",
    "classes::",
    "fast_path::",
    "flows::",
    "memory::",
    "no_program",
    "offloads::",
    "order::",
];
/// A platform, the words that pick its tests, and those that leave some out.
type Batch = (Platform, &'static [&'static str], &'static [&'static str]);

/// What the usual run does in a real kernel: the qdisc's order, its guarantee and its fair queues.
const QUICK_ON_QDISC: &[&str] =
    &["order::", "guarantee::", "no_program", "hosts_behind_nat", "a_scalable"];
/// The host's tests that need the released binaries or the packages, which take minutes to build.
const WITH_RELEASES: &[&str] =
    &["upgrades::", "package::", "each_release", "behind_a_running_relay"];
const QUICK_RUN: [Batch; 2] =
    [(Platform::Linux7_3, QUICK_ON_QDISC, &[]), (Platform::Host, &[], WITH_RELEASES)];

/// The rest of Linux 7.3's and the host's tests, and on the older kernels what depends on the kernel's version. The
/// longest come first, so that two processors finish together.
const FULL_RUN: [Batch; 7] = [
    (
        Platform::Linux7_3,
        &[],
        &[
            "commands::",
            "daemon::",
            "failures::",
            "upgrades::",
            "order::",
            "guarantee::",
            "no_program",
            "hosts_behind_nat",
            "a_scalable",
        ],
    ),
    (
        Platform::Linux6_1,
        &[
            "every_wrapping",
            "failures::",
            "guest::",
            "hosts_behind_nat",
            "memory::",
            "neighbours::",
            "old_kernel::",
            "upgrades::",
        ],
        &["autorate::", "busybox::", "daemon::", "guarantee::", "order::"],
    ),
    (Platform::Linux7_3, &["commands::", "daemon::", "failures::"], &[]),
    (Platform::Linux7_3, &["upgrades::"], &[]),
    (
        Platform::Linux6_18,
        &["no_program", "shapes::", "classes::every_wrapping", "the_first_rules", "its_segments"],
        &[],
    ),
    (Platform::Cards, &["cards::"], &[]),
    (Platform::Host, WITH_RELEASES, &[]),
];

#[derive(clap::Args)]
pub struct Args {
    /// Run what the usual run leaves out: the other kernel tests, older kernels, upgrades, packages and the soak
    #[arg(long, conflicts_with_all = ["on", "filters"])]
    full: bool,
    /// Run only the end-to-end tests, and only here
    #[arg(long, value_name = "PLATFORM", value_delimiter = ',')]
    on: Vec<Platform>,
    /// Run only the end-to-end tests whose names contain one of these
    filters: Vec<String>,
}

/// Where the end-to-end suite runs. The slowest come first.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Platform {
    #[value(name = "7.3")]
    Linux7_3,
    #[value(name = "6.18")]
    Linux6_18,
    #[value(name = "6.1")]
    Linux6_1,
    /// Linux 7.3 with network cards.
    Cards,
    /// Linux 7.3 on arm64.
    Arm64,
    /// Linux 7.3 on arm64, with the relay.
    Arm64Relay,
    Host,
}

impl Platform {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    fn arch(self) -> Arch {
        if matches!(self, Self::Arm64 | Self::Arm64Relay) { Arch::Arm64 } else { Arch::HOST }
    }

    /// Fetches the guest's kernel and tools if they are missing.
    fn guest(self) -> Result<Option<Guest>> {
        Ok(Some(match self {
            Self::Host => return Ok(None),
            Self::Cards => Guest::new("7.3", Clock::Exact)?.with_cards(),
            Self::Arm64 | Self::Arm64Relay => Guest::of(Arch::Arm64, "7.3", Clock::Exact)?,
            _ => Guest::new(&self.name(), Clock::Exact)?,
        }))
    }

    /// The platform's back end, and the modules of the suite that are meant for other platforms.
    fn plan(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Linux7_3 | Self::Linux6_18 | Self::Arm64 => {
                ("qdisc", &["relay::", "host::", "old_kernel::", "cards::"])
            }
            Self::Linux6_1 => ("relay", &["qdisc::", "host::", "cards::"]),
            Self::Arm64Relay => ("relay", &["qdisc::", "host::", "old_kernel::", "cards::"]),
            Self::Cards => ("qdisc", &[]),
            Self::Host => ("relay", &["qdisc::", "guest::", "old_kernel::", "cards::"]),
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let is_chosen = !args.on.is_empty() || !args.filters.is_empty();
    let is_usual = !is_chosen && !args.full;
    let runs = if is_chosen {
        chosen_runs(args)
    } else {
        planned(if args.full { &FULL_RUN } else { &QUICK_RUN })
    };
    if is_usual {
        lint::check_format()?;
        let (tested, fetched) = side_by_side(test_without_kernel, || fetch_tools(&runs));
        tested.and(fetched)?;
    } else {
        fetch_tools(&runs)?;
    }

    let jobs = jobs(&runs, !is_usual)?;
    let (host, guests): (Vec<_>, Vec<_>) =
        jobs.iter().partition(|job| job.platform == Platform::Host);
    // The usual run has one guest, which leaves a processor for the lints.
    let lints = || if is_usual { lint::run_when_idle() } else { Ok(()) };
    let (mut failures, linted) = side_by_side(
        || {
            // The host's tests run in real time, so they go after the guests have stopped loading it.
            let mut failures = run_in_parallel(guests);
            failures.extend(run_in_parallel(host));
            failures
        },
        lints,
    );
    failures.extend(linted.err());
    if args.full {
        failures.extend(short_soak().context("soak").err());
    }
    let failures = Vec::from_iter(failures.iter().map(|error| format!("{error:#}")));
    ensure!(failures.is_empty(), "these failed\n{}", failures.join("\n"));
    Ok(())
}

fn side_by_side<A, B: Send>(
    first: impl FnOnce() -> A,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    std::thread::scope(|scope| {
        let second = scope.spawn(second);
        (first(), second.join().expect("no task panics"))
    })
}

fn test_without_kernel() -> Result<()> {
    step("Running the tests that need no kernel");
    cargo().args(["test", "--release", "--locked", "--workspace"]).run()
}

fn fetch_tools(runs: &[(Platform, Vec<String>)]) -> Result<()> {
    apt::ensure(&[&lab::TOOLS[..], &TOOLS].concat())?;
    runs.iter().try_for_each(|(platform, _)| platform.guest().map(drop))
}

fn jobs(runs: &[(Platform, Vec<String>)], with_releases: bool) -> Result<Vec<Job>> {
    let mut jobs = Vec::new();
    for arch in [Arch::Amd64, Arch::Arm64] {
        let mut runs = runs.iter().filter(|(platform, _)| platform.arch() == arch).peekable();
        if runs.peek().is_some() {
            let (inputs, suite) =
                (inputs(arch, with_releases)?, cargo::build(arch, "--test=e2e", "e2e")?);
            for (platform, filters) in runs {
                if arch == Arch::HOST {
                    check_filters(&suite, filters)?;
                }
                jobs.push(Job::new(*platform, &inputs, &suite, filters.clone())?);
            }
        }
    }
    Ok(jobs)
}

/// A word that picks no test would let a run pass without it.
fn check_filters(suite: &Path, filters: &[String]) -> Result<()> {
    let tests = tool(suite).arg("--list").read()?;
    for word in filters.iter().filter(|word| !word.starts_with("--")) {
        ensure!(tests.contains(word), "no test has `{word}` in its name; see those in tests/e2e");
    }
    Ok(())
}

/// Runs a job on each processor until none is left, and returns their failures.
fn run_in_parallel(jobs: Vec<&Job>) -> Vec<Error> {
    let (queue, failures) = (Mutex::new(jobs.into_iter()), Mutex::new(Vec::new()));
    let run = |job: &Job| {
        let failure = job.run().context(job.platform.name()).err();
        failures.lock().expect("no job panics").extend(failure);
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                std::iter::from_fn(|| queue.lock().expect("no job panics").next()).for_each(run)
            });
        }
    });
    failures.into_inner().expect("no job panics")
}

fn short_soak() -> Result<()> {
    step("Running a short soak test");
    soak::run(&soak::Args {
        seed: 1,
        packets: 100_000,
        cycles: 10,
        backend: None,
        kernel: "7.3".into(),
    })
}

/// The suite's variables, and the files that they name.
fn inputs(arch: Arch, with_releases: bool) -> Result<Vec<(&'static str, PathBuf)>> {
    let mut inputs = vec![("FSB", cargo::build(arch, "--bins", "fsb")?)];
    if with_releases {
        inputs.push(("FSB_TARBALL", package::tarball::build(arch)?));
    }
    if arch == Arch::HOST {
        inputs.push(("PROMETHEUS_BIN", prometheus::get()?));
    }
    if arch == Arch::HOST && with_releases {
        inputs.extend([
            ("FSB_PACKAGE", package::debian::build(arch)?),
            ("FSB_RELEASES", release::for_tests()?),
        ]);
    }
    Ok(inputs)
}

/// Each platform, with the arguments that pick its tests.
fn planned(batches: &[Batch]) -> Vec<(Platform, Vec<String>)> {
    let run = |&(platform, picked, skipped): &Batch| {
        let skips = skipped.iter().map(|word| format!("--skip={word}"));
        (platform, picked.iter().map(|&word| word.into()).chain(skips).collect())
    };
    batches.iter().map(run).collect()
}

fn chosen_runs(args: &Args) -> Vec<(Platform, Vec<String>)> {
    let platforms = Platform::value_variants()
        .iter()
        .filter(|platform| args.on.is_empty() || args.on.contains(platform))
        // These have tests of their own choosing, so they run only when asked for.
        .filter(|&&platform| {
            !args.on.is_empty() || platform != Platform::Cards && platform.arch() == Arch::HOST
        });
    let filters = |platform: Platform| match platform {
        Platform::Cards => vec!["cards::".into()],
        Platform::Arm64 | Platform::Arm64Relay if args.filters.is_empty() => {
            ARM_TESTS.map(String::from).into()
        }
        _ => args.filters.clone(),
    };
    platforms.map(|&platform| (platform, filters(platform))).collect()
}

struct Job {
    platform: Platform,
    guest: Option<Guest>,
    /// The arguments of `env`.
    command: Vec<String>,
}

impl Job {
    fn new(
        platform: Platform,
        inputs: &[(&str, PathBuf)],
        suite: &Path,
        filters: Vec<String>,
    ) -> Result<Self> {
        let (backend, elsewhere) = platform.plan();
        let mut command = vec![format!("FSB_BACKEND={backend}")];
        command.extend(inputs.iter().map(|(name, path)| format!("{name}={}", path.display())));
        command.extend(
            [&suite.to_string_lossy(), "--test-threads=1", "--color=never", "--nocapture"]
                .map(String::from),
        );
        command.extend(elsewhere.iter().map(|module| format!("--skip={module}")));
        command.extend(filters);
        Ok(Self { platform, guest: platform.guest()?, command })
    }

    fn run(&self) -> Result<()> {
        let (name, start) = (self.platform.name(), Instant::now());
        step(&format!(
            "Running the end-to-end tests on {}",
            self.guest.as_ref().map_or("the host", Guest::release)
        ));
        let Some(guest) = &self.guest else { return as_root("env").args(&self.command).run() };
        let command = [&["env".into()], &self.command[..]].concat();
        guest.run(&command, GUEST_LIMIT, |line| {
            println!("[{name:>4} {:>3} s] {line}", start.elapsed().as_secs())
        })
    }
}
