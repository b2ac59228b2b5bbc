//! The thread that probes each interface that has `autorate`, and moves its rates.
//!
//! It runs beside the passes, which may take seconds. They only tell it which attachments there
//! are. It reads their settings itself, so `fsb set` takes effect without a pass.

pub mod guard;
mod prober;
mod uplink;

use guard::Guard;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};
use uplink::Uplink;

/// How long a command that holds the lock may delay the exit. The guard then finishes the job.
const RELEASE_GRACE: Duration = Duration::from_secs(2);

/// An interface that has `autorate` in some direction.
#[derive(Clone)]
pub struct Assignment {
    pub device: u32,
    pub name: String,
    /// The ids of its attachments, since probes pass both.
    pub attachments: Vec<u32>,
}

/// The thread starts with the first assignment. Dropping this puts the stated rates back.
#[derive(Default)]
pub struct Autorate(Option<Thread>);

struct Thread {
    orders: Sender<Vec<Assignment>>,
    /// Closes when the thread ends.
    ended: Receiver<()>,
}

impl Autorate {
    pub fn assign(&mut self, assignments: Vec<Assignment>) -> std::io::Result<()> {
        if self.0.is_none() && !assignments.is_empty() {
            let ((orders, inbox), (running, ended)) = (channel(), channel());
            std::thread::Builder::new().name("fsb-autorate".into()).spawn(move || {
                work(&inbox);
                drop(running);
            })?;
            self.0 = Some(Thread { orders, ended });
        }
        let sent = self.0.as_ref().map_or(Ok(()), |thread| thread.orders.send(assignments));
        sent.map_err(|_| std::io::Error::other("the autorate thread has ended"))
    }
}

impl Drop for Autorate {
    fn drop(&mut self) {
        if let Some(Thread { orders, ended }) = self.0.take() {
            drop(orders);
            ended.recv_timeout(RELEASE_GRACE).ok();
        }
    }
}

fn work(inbox: &Receiver<Vec<Assignment>>) {
    let identifier = SmallRng::from_os_rng().random_range(1..=u16::MAX);
    let (mut uplinks, mut guard) = (BTreeMap::<u32, Uplink>::new(), Guard::new(identifier));
    loop {
        let due = uplinks.values_mut().map(Uplink::act_if_due).min();
        let wait = due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
        let assignments = match inbox.recv_timeout(wait) {
            Ok(assignments) => assignments,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        let mut earlier = std::mem::take(&mut uplinks);
        for assignment in assignments {
            let device = assignment.device;
            let mut uplink =
                earlier.remove(&device).unwrap_or_else(|| Uplink::new(device, identifier));
            uplink.assign(assignment);
            uplinks.insert(device, uplink);
        }
        earlier.into_values().for_each(Uplink::release);
        if uplinks.is_empty() { guard.dismiss() } else { guard.keep_posted() }
    }
    uplinks.into_values().for_each(Uplink::release);
    guard.dismiss();
}
