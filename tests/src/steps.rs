//! Stops `fsb` at a chosen step, through strace.
//!
//! A step is one message to the kernel or the relay. Each change that `attach` or `detach` makes
//! by other means is followed by such a message, so the steps reach every state in between.

use crate::{Host, Outcome, binary};

#[derive(Clone, Copy, Debug)]
pub struct Step {
    number: usize,
    /// Whether it changes something, instead of asking.
    pub changes: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    OutOfMemory,
}

impl Host {
    fn traced(&self, options: &[&str], arguments: &str) -> (Outcome, String) {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut strace = self.command("strace");
        strace
            .args(["--trace=sendto", "--const-print-style=raw", "--output"])
            .arg(log.path())
            .args(options);
        let outcome = Outcome::of(strace.arg(binary()).args(arguments.split_whitespace()));
        (outcome, std::fs::read_to_string(log.path()).unwrap())
    }

    /// Runs `fsb`, which must succeed, and lists its steps.
    pub fn steps(&self, arguments: &str) -> Vec<Step> {
        let (outcome, log) = self.traced(&[], arguments);
        outcome.ok();
        let step = |(index, call): (usize, &str)| {
            let kind = call
                .split_once("nlmsg_type=0x")
                .and_then(|(_, rest)| u16::from_str_radix(rest.get(..2)?, 16).ok());
            // Each kind of object has four requests: new, delete, get and set. fsb only ever asks
            // nftables, whose requests strace writes as a shift.
            let changes = kind.is_none_or(|kind| kind % 4 != 2) && !call.contains("<<8|");
            Step { number: index + 1, changes }
        };
        log.lines().filter(|line| line.starts_with("sendto(")).enumerate().map(step).collect()
    }

    pub fn fsb_with(&self, fault: Fault, step: Step, arguments: &str) -> Outcome {
        let effect = match fault {
            Fault::Kill => "signal=KILL",
            Fault::OutOfMemory => "error=ENOMEM",
        };
        self.traced(&[&format!("--inject=sendto:{effect}:when={}", step.number)], arguments).0
    }
}
