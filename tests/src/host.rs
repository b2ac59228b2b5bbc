//! A host: a network namespace that we made, and remove when done.

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

pub struct Host {
    pub name: String,
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Its standard output, given that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "the command failed:\n{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Checks that it ended with `code` and a message that holds all of `words`.
    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) {
        assert!(
            self.code == Some(code) && words.iter().all(|word| self.stderr.contains(word)),
            "wanted {words:?}: {self:#?}"
        );
    }
}

impl Host {
    /// Its devices have no IPv6, so that nothing is sent unless a test sends it.
    #[expect(clippy::new_without_default, reason = "it makes a namespace")]
    pub fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name =
            format!("fsb-lab-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Outcome::of(Command::new("ip").args(["netns", "add", &name])).ok();
        let host = Self { name };
        host.sysctl("net/ipv6/conf/default/disable_ipv6", "1");
        host
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(
                File::open(format!("/run/netns/{}", self.name)).unwrap(),
                CloneFlags::CLONE_NEWNET,
            )
            .unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn sysctl(&self, path: &str, value: &str) {
        self.enter(|| std::fs::write(format!("/proc/sys/{path}"), value)).unwrap();
    }

    /// `program` under `ip netns exec`, as users run it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program).stdin(Stdio::null());
        command
    }

    /// Runs a line of words, which must succeed, and returns its output.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a program"));
        self.enter(|| Outcome::of(command.args(words))).ok()
    }

    /// Runs `ip` or `tc` on several commands, one to a line or parted by semicolons.
    #[track_caller]
    pub fn batch(&self, program: &str, commands: &str) {
        let mut script = tempfile::NamedTempFile::new().unwrap();
        writeln!(script, "{}", commands.replace(';', "\n")).unwrap();
        self.run(&format!("{program} -batch {}", script.path().display()));
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(line)).unwrap()
    }

    /// The names of its devices, but for the loopback one and the tunnel drivers' own.
    pub fn devices(&self) -> Vec<String> {
        let links = self.json("ip -json link");
        let own = links
            .as_array()
            .unwrap()
            .iter()
            .filter(|link| matches!(link["link_type"].as_str(), Some("ether" | "none")));
        let names = own.map(|link| link["ifname"].as_str().unwrap());
        names.filter(|name| !["gretap0", "erspan0"].contains(name)).map(String::from).collect()
    }

    /// The kind of a device's root qdisc.
    pub fn root_qdisc(&self, device: &str) -> String {
        self.json(&format!("ip -json link show dev {device}"))[0]["qdisc"].as_str().unwrap().into()
    }

    /// All that fsb might change of its devices, to compare before and after.
    pub fn picture(&self) -> String {
        let mut links = String::new();
        // The kernel takes up to a second to act on a new carrier.
        crate::wait_for("the links have settled", crate::seconds(10), || {
            links = self.run("ip -details link");
            !links.lines().any(|line| line.contains("NO-CARRIER") && line.contains("LOWER_UP"))
        });
        links + &self.run("tc qdisc")
    }

    /// The bytes that the kernel still holds of what its packet sockets have sent.
    pub fn held_bytes(&self) -> u64 {
        let sockets = self.run("ss --packet --memory --no-header");
        sockets
            .split([',', '('])
            .filter_map(|field| field.strip_prefix('t')?.parse::<u64>().ok())
            .sum()
    }

    /// The processes inside it, all of which we started or fsb did for us.
    pub fn processes(&self) -> Vec<Pid> {
        let listing = Outcome::of(Command::new("ip").args(["netns", "pids", &self.name])).stdout;
        listing.lines().flat_map(str::parse).map(Pid::from_raw).collect()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        for process in self.processes() {
            kill(process, Signal::SIGKILL).ok();
        }
        Command::new("ip").args(["netns", "delete", &self.name]).status().ok();
    }
}
