//! The daemon's log: one line a record on standard error.

use crate::human::printable;
use log::{Level, LevelFilter, Log, Metadata, Record};
use std::io::Write;
use std::sync::LazyLock;

struct Journal;

pub fn start() {
    if log::set_logger(&Journal).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// Writes whatever the level. A log that nobody reads any more is no reason to stop.
pub fn write(level: Level, message: &str) {
    static UNDER_SYSTEMD: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("JOURNAL_STREAM").is_some());
    let (priority, word) = match level {
        Level::Error => ("<3>", "error: "),
        Level::Warn => ("<4>", "warning: "),
        Level::Info => ("<6>", ""),
        Level::Debug | Level::Trace => ("<7>", ""),
    };
    let priority = if *UNDER_SYSTEMD { priority } else { "" };
    let line = format!("{priority}{word}{}\n", printable(message));
    std::io::stderr().write_all(line.as_bytes()).ok();
}

impl Log for Journal {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        write(record.level(), &record.args().to_string());
    }

    fn flush(&self) {}
}
