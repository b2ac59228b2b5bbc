//! Prints the records that a qdisc writes through aya-log.

use super::journal;
use crate::kernel::readable::Readable;
use anyhow::Result;
use aya_log::EbpfLogger;
use log::{Log, Metadata, Record};
use tokio::task::AbortHandle;

/// Prints until it is dropped, and then lets the qdisc's ring buffer go.
pub struct QdiscLog(AbortHandle);

impl QdiscLog {
    /// Each line starts with `title`. Records from before the call are printed too.
    pub fn follow(program: u32, title: String) -> Result<Self> {
        let mut logger = EbpfLogger::init_from_id_with_logger(program, Titled(title))?;
        let records = Readable::watch(&logger)?;
        let task = tokio::spawn(async move {
            while records.wait().await.is_ok() {
                logger.flush();
            }
        });
        Ok(Self(task.abort_handle()))
    }
}

impl Drop for QdiscLog {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Titled(String);

impl Log for Titled {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        journal::write(record.level(), &format!("{}: {}", self.0, record.args()));
    }

    fn flush(&self) {}
}
