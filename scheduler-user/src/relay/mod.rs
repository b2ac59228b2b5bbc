//! The relay: the engine in a process of its own, for kernels that have no BPF qdisc.
//!
//! It runs on the attachment's shared memory just as the qdisc does, so settings reach it and its
//! counters are read in the same way. Packets come and go through a tap device.

mod frames;
mod holds;
mod nat;
mod outbox;
mod priority;
mod queue;
mod ring;
pub mod segments;
mod tickets;
mod wakes;
mod watch;

use crate::kernel::clock::now;
use crate::kernel::privileges;
use crate::kernel::shared_map::{RelayMemory, SharedMap};
use anyhow::{Result, ensure};
use priority::Priority;
use queue::Queue;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use scheduler_common::Nanos;
use std::io::{Read, Write};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};
use watch::{News, Watch};

/// What the relay tells the process that started it, unless it has an error to tell.
pub const READY: &str = "ready";

/// Standard input is the tap, and standard output a socket to the process that started us.
pub fn run(attachment: u32) -> Result<()> {
    let mut starter = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    serve(attachment, &mut starter).inspect_err(|error| drop(writeln!(starter, "{error:#}")))
}

fn serve(attachment: u32, starter: &mut std::fs::File) -> Result<()> {
    ensure!(
        rustix::net::sockopt::socket_type(&*starter).is_ok(),
        "only `fsb attach` and `fsb daemon` start a relay"
    );
    rustix::process::setsid()?;
    rustix::thread::set_name(c"fsb-relay")?;
    rustix::thread::set_current_timer_slack(NonZero::new(1))?;

    let map = SharedMap::open(attachment)?;
    let (mut memory, stdin) = (RelayMemory::open(&map)?, std::io::stdin());
    let (shared, rules) = memory.parts();
    let mut queue = Queue::new(shared, rules, stdin.as_fd())?;
    let priority = Priority::raise(now());
    // It is about to parse whatever anyone sends.
    privileges::keep_only_net_admin()?;
    let header = map.header();
    let watch = Watch::start(header.identity.device, header.redirect.target.id())?;
    header.relay_process.set(std::process::id().into());
    writeln!(starter, "{READY}")?;
    starter.read_exact(&mut [0])?;
    let ended = run_while_connected(&mut queue, stdin.as_fd(), watch, priority);
    header.live.set(0);
    ended
}

/// Returns when the interface is gone, or when packets can no longer get here and back. The relay
/// then ends, since while it answers the hook keeps sending it packets.
fn run_while_connected(
    queue: &mut Queue,
    tap: BorrowedFd,
    mut watch: Watch,
    mut priority: Priority,
) -> Result<()> {
    loop {
        let woke_at = now();
        let busy = queue.receive(woke_at)?;
        let until_due = queue.send().filter(|_| !busy);
        let done_at = now();
        priority.review(woke_at, done_at);
        let rest = until_due.map_or(Nanos::ZERO, |_| queue.rest_until(woke_at).since(done_at));
        let until_due = until_due.unwrap_or(Nanos::ZERO);
        let sources = [watch.as_fd(), tap, queue.as_fd()];
        let mut sources = sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
        // While it rests, packets do not wake it, which also spares their senders that work.
        let (heeded, sleep) = if rest == Nanos::ZERO { (3, until_due) } else { (1, rest) };
        match poll(&mut sources[..heeded], Some(&Timespec { tv_sec: 0, tv_nsec: sleep.0 as _ })) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if !sources[0].revents().is_empty() {
            match watch.news() {
                News::InterfaceDown => queue.discard_all(),
                News::Disconnected => return Ok(()),
            }
        }
    }
}
