//! `cargo xtask`: builds, tests, demonstrates and measures fsb. Each task installs what it needs.

mod apt;
mod arch;
mod archive;
mod bench;
mod cache;
mod cargo;
mod cross;
mod demo;
mod ebpf;
mod figures;
mod fuzz;
mod lab;
mod lint;
mod package;
mod prometheus;
mod release;
mod shell;
mod soak;
mod test;
mod vm;

use clap::Parser;
use std::process::ExitCode;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run traffic through fsb between two network namespaces, beside FIFO and strict priority
    Demo(demo::Args),
    /// Run the lints and every test, the kernel ones in virtual machines
    Test(test::Args),
    /// Run rustfmt and clippy on all the code
    Lint,
    /// Measure fsb beside other qdiscs
    Bench(bench::Args),
    /// Run traffic under constant change and every kind of fault
    Soak(soak::Args),
    /// Feed the parsers with generated input
    Fuzz(fuzz::Args),
    /// Rebuild the compiled kernel programs in scheduler-user/bpf
    BuildEbpf,
    /// Redraw the figures in docs/figures
    Figures,
    /// Build the Debian package, in target/debian, and a tarball with a static binary, in target/tarball
    Package(package::Args),
    /// Run a command as root in a virtual machine with a stock Debian kernel
    Vm(vm::Args),
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run() -> anyhow::Result<()> {
    std::env::set_current_dir(shell::project_root())?;
    match Task::parse() {
        Task::Demo(args) => demo::run(&args),
        Task::Bench(args) => bench::run(&args),
        Task::Test(args) => test::run(&args),
        Task::Lint => lint::run(),
        Task::Soak(args) => soak::run(&args),
        Task::Fuzz(args) => fuzz::run(&args),
        Task::BuildEbpf => ebpf::build(),
        Task::Figures => figures::draw(),
        Task::Package(args) => package::run(&args),
        Task::Vm(args) => vm::run(&args),
    }
}
