//! The relay: the engine in a process of its own, for kernels that have no BPF qdisc.
//!
//! It runs on the attachment's shared memory just as the qdisc does, so settings reach it and its
//! counters are read in the same way. Packets come and go through a tap device.

mod clock;
mod frames;
mod nat;
mod tickets;
mod watch;

pub use clock::now;

use crate::kernel::privileges;
use crate::kernel::shared_map::SharedMap;
use anyhow::{Result, ensure};
use frames::Diverted;
use nat::{BehindNat, Nat};
use rand::{RngCore, SeedableRng, rngs::SmallRng};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use scheduler_common::classify::{LinkLayer, classify};
use scheduler_common::layout::{Shared, Word, wake_time};
use scheduler_common::{Departure, Host, Nanos, SLOTS, SlotId};
use std::cell::RefCell;
use std::io::{Read, Write};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use tickets::Tickets;
use watch::{News, Watch};

/// What the relay tells the process that started it, unless it has an error to tell.
pub const READY: &str = "ready";

/// The longest sleep. Waking answers the hook, which otherwise takes us for hung if a packet was
/// lost before it reached the tap.
const IDLE_SLEEP: Nanos = Nanos::from_millis(200);
/// The most packets read, or written, before the other side gets a turn.
const BATCH: usize = 64;
/// More than any packet that the hook can divert.
const READ_BYTES: usize = 128 * 1024;
const NICENESS: i32 = -20;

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
    // It works without, only less punctually.
    rustix::process::setpriority_process(None, NICENESS).ok();

    let mut view = SharedMap::open(attachment)?.view()?;
    let stdin = std::io::stdin();
    let mut relay = Relay::new(view.datapath(), stdin.as_fd())?;
    // It is about to parse whatever anyone sends.
    privileges::keep_only_net_admin()?;
    let header = &relay.shared.header;
    let watch = Watch::start(header.identity.device, header.detour.target.id())?;
    writeln!(starter, "{READY}")?;
    starter.read_exact(&mut [0])?;
    let ended = run_while_connected(&mut relay, watch);
    relay.shared.header.live.set(0);
    ended
}

/// Returns when the interface is gone, or when packets can no longer get here and back. The relay
/// then ends, since while it answers the hook keeps sending it packets.
fn run_while_connected(relay: &mut Relay, mut watch: Watch) -> Result<()> {
    let tap = relay.tap;
    loop {
        let busy = relay.receive()?;
        let sleep = relay.send();
        let sleep = if busy { Nanos::ZERO } else { sleep };
        let mut sources = [PollFd::new(&tap, PollFlags::IN), PollFd::new(&watch, PollFlags::IN)];
        match poll(&mut sources, Some(&Timespec { tv_sec: 0, tv_nsec: sleep.0 as _ })) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if !sources[1].revents().is_empty() {
            match watch.news() {
                News::InterfaceDown => while relay.shared.scheduler.discard().is_some() {},
                News::Disconnected => return Ok(()),
            }
        }
    }
}

/// What the engine borrows from this process.
struct Process {
    random: SmallRng,
    /// Whether the packet that is leaving is to be marked.
    marking: bool,
}

impl Host for Process {
    fn random(&mut self) -> u32 {
        self.random.next_u32()
    }

    fn mark(&mut self) -> bool {
        self.marking = true;
        true
    }
}

struct Relay<'a> {
    shared: &'a mut Shared,
    tap: BorrowedFd<'a>,
    tickets: Tickets,
    link_layer: LinkLayer,
    /// What to write back, by slot. A slot keeps its allocation from packet to packet.
    packets: Vec<Vec<u8>>,
    incoming: Vec<u8>,
    host: Process,
    nat: RefCell<Nat>,
}

impl<'a> Relay<'a> {
    /// A relay before this one may have been killed in the middle of anything.
    fn new(shared: &'a mut Shared, tap: BorrowedFd<'a>) -> Result<Self> {
        let tickets = Tickets::open(shared.header.passage.tickets.id())?;
        shared.scheduler.clear();
        let mut host = Process { random: SmallRng::from_os_rng(), marking: false };
        let settings = &shared.header.exchange().in_use().of(&shared.banks).settings;
        shared.scheduler.configure(settings, now(), &mut host);
        shared.header.relay_process.set(std::process::id().into());
        let link_layer = shared.header.identity.link_layer();
        let (packets, incoming) = (Vec::new(), vec![0; READ_BYTES]);
        let nat = Nat::new(shared.header.identity.direction).into();
        Ok(Self { shared, tap, tickets, link_layer, packets, incoming, host, nat })
    }

    fn follow_changes(&mut self) {
        while self.shared.header.exchange().is_pending() {
            let exchange = |word: &Word, old, new| {
                word.atomic().compare_exchange(old, new, SeqCst, SeqCst).is_ok()
            };
            self.shared.take_up_change(now(), &mut self.host, exchange);
        }
    }

    /// Queues what the tap has. Returns whether it may have more.
    fn receive(&mut self) -> Result<bool> {
        self.shared.header.detour.unanswered_since.set(0);
        let start = now();
        for _ in 0..BATCH {
            self.follow_changes();
            let length = match rustix::io::read(self.tap, &mut self.incoming) {
                Err(Errno::AGAIN) => {
                    self.tickets.make_room(start);
                    return Ok(false);
                }
                Err(Errno::INTR) => break,
                // Any other error means that the tap was deleted.
                length => length?,
            };
            self.enqueue(length);
        }
        Ok(true)
    }

    fn enqueue(&mut self, length: usize) {
        let mut incoming = std::mem::take(&mut self.incoming);
        if let Some(packet) =
            Diverted::parse(&mut incoming[..length], self.link_layer, &mut self.tickets)
        {
            let received = &self.shared.header.detour.received;
            received.set(received.get() + 1);
            // Its time on the way here counts toward its delay. What was due to leave before it
            // came leaves first, so that a slow read does not make it meet a fuller queue.
            while let Departure::Send(_) = self.depart(packet.seen_at()) {}
            let shared = &mut *self.shared;
            let facts = BehindNat { facts: packet.facts, nat: &self.nat, now: packet.seen_at() };
            let offer =
                classify(packet.frame, &facts, shared.scheduler.settings(), || shared.rules());
            if let Some(slot) = shared.scheduler.arrive(&offer, packet.seen_at()).queued {
                let washes = shared.scheduler.settings().washes;
                let stored = self.storage(slot);
                packet.write_back(stored);
                if washes {
                    frames::wash(stored);
                }
            }
        }
        self.incoming = incoming;
    }

    fn storage(&mut self, slot: SlotId) -> &mut Vec<u8> {
        if self.packets.len() <= slot.index() {
            self.packets.resize_with((2 * slot.index()).min(SLOTS), Vec::new);
        }
        &mut self.packets[slot.index()]
    }

    /// Sends what is due. Returns how long there is until more is.
    fn send(&mut self) -> Nanos {
        for _ in 0..BATCH {
            match self.depart(Nanos::NEVER) {
                Departure::Send(_) => {}
                Departure::Wait(until) => {
                    let now = now();
                    return wake_time(until, now).since(now);
                }
                Departure::Empty => return IDLE_SLEEP,
            }
        }
        Nanos::ZERO
    }

    /// Sends the next packet if it is due both now and by `horizon`.
    fn depart(&mut self, horizon: Nanos) -> Departure {
        let scheduler = &mut self.shared.scheduler;
        if scheduler.link_free_at() > horizon {
            return Departure::Wait(scheduler.link_free_at());
        }
        let now = now();
        let departure = scheduler.depart(now, &mut self.host);
        if let Departure::Send(slot) = departure {
            let written = &mut self.packets[slot.index()];
            if std::mem::take(&mut self.host.marking) {
                frames::mark(written);
            }
            // It fails only if the tap is down or gone, and then the relay is about to end.
            rustix::io::write(self.tap, written).ok();
            self.shared.pay_debt(now);
        }
        departure
    }
}
