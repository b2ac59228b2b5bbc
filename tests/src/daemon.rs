//! Running `fsb daemon` on a host, as a service manager would.

use crate::{Host, backend, binary, http, seconds, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;
use tempfile::TempDir;

pub const METRICS_PORT: u16 = 9473;
/// Far more than anything takes. How fast the daemon is, the benchmarks say.
pub const PATIENCE: Duration = seconds(30);

/// Killed when dropped. Its log is printed if a test fails.
pub struct Daemon<'a> {
    host: &'a Host,
    process: Child,
    folder: TempDir,
    notices: UnixDatagram,
}

impl<'a> Daemon<'a> {
    /// Returns once it is ready. Each direction in `file` must be written in flow style, as
    /// `egress: { … }`, and gets the back end under test.
    #[track_caller]
    pub fn start(host: &'a Host, file: &str) -> Self {
        Self::start_binary(host, &binary(), file)
    }

    #[track_caller]
    pub fn start_binary(host: &'a Host, binary: &Path, file: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let path = |name| folder.path().join(name);
        write_file(&path("fsb.yaml"), file);
        let notices = UnixDatagram::bind(path("notify")).unwrap();
        notices.set_read_timeout(Some(seconds(1))).unwrap();
        host.run("ip link set lo up");
        let mut command = host.command(binary);
        command.args(["daemon", "--config"]).arg(path("fsb.yaml"));
        command.env("NOTIFY_SOCKET", path("notify")).env_remove("JOURNAL_STREAM");
        let process = command.stderr(File::create(path("log")).unwrap()).spawn().unwrap();
        let mut daemon = Self { host, process, folder, notices };
        daemon.await_notice("READY=1");
        daemon
    }

    /// The next notice, which must hold `word`. A large file may take an emulated machine minutes.
    #[track_caller]
    fn await_notice(&mut self, word: &str) -> String {
        let (mut buffer, mut length) = ([0; 4096], None);
        wait_for("the daemon gives notice", 20 * PATIENCE, || {
            assert_eq!(self.process.try_wait().unwrap(), None, "the daemon ended");
            length = self.notices.recv(&mut buffer).ok();
            length.is_some()
        });
        let notice = String::from_utf8_lossy(&buffer[..length.unwrap()]).into_owned();
        assert!(notice.contains(word), "wanted {word}: {notice}");
        notice
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("fsb.yaml")
    }

    /// Has it read `file`, and returns the reason if it refuses.
    #[track_caller]
    pub fn reload(&mut self, file: &str) -> Result<(), String> {
        write_file(&self.file(), file);
        kill(self.pid(), Signal::SIGHUP).unwrap();
        self.await_notice("RELOADING=1");
        let notice = self.await_notice("READY=1");
        if notice.contains("refused") { Err(notice) } else { Ok(()) }
    }

    /// Returns its exit code, or `None` if the signal ended it.
    pub fn stop(mut self, signal: Signal) -> Option<i32> {
        kill(self.pid(), signal).unwrap();
        self.process.wait().unwrap().code()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id().cast_signed())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Waits until the log has `words` at least `times` times.
    #[track_caller]
    pub fn await_log(&self, words: &str, times: usize) {
        let what = format!("the log has {words:?} {times} times");
        wait_for(&what, PATIENCE, || self.log().matches(words).count() >= times);
    }

    #[track_caller]
    pub fn metrics(&self) -> Page {
        let answer = http::ask(self.host, METRICS_PORT, "GET /metrics").unwrap();
        assert_eq!(answer.status, 200, "{}", answer.body);
        Page(answer.body)
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

fn write_file(path: &Path, text: &str) {
    fs::write(path, text.replace("gress: {", &format!("gress: {{ backend: {},", backend())))
        .unwrap();
}

/// What `/metrics` gave.
pub struct Page(pub String);

impl Page {
    /// The values of the series called `name` that have all of `labels`.
    pub fn values(&self, name: &str, labels: &[(&str, &str)]) -> Vec<f64> {
        let has_all = |line: &&str| {
            labels.iter().all(|(label, value)| line.contains(&format!("{label}=\"{value}\"")))
        };
        let series = self.0.lines().filter(|line| line.starts_with(&format!("{name}{{")));
        series
            .filter(has_all)
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
            .collect()
    }
}
