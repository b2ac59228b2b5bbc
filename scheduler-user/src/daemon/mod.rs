//! The daemon: keeps the kernel in line with a file, and serves metrics.
//!
//! An event says only when to look. Each pass compares the whole file with the kernel, so a missed
//! event or a restart needs no care of its own. Passes block, and so run beside the Tokio thread
//! that waits for events, answers scrapes and prints the qdiscs' logs. Packets never depend on it.

mod autorate;
mod backoff;
mod changes;
mod entry;
mod journal;
mod metrics;
mod qdisc_log;
mod reconciler;
mod vetting;

pub use autorate::guard::run as guard_rates;

use crate::config::ConfigFile;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::Events;
use crate::kernel::readable::Readable;
use crate::kernel::{device, privileges};
use anyhow::{Context, Result};
use autorate::Autorate;
use metrics::Exporter;
use reconciler::Reconciler;
use sd_notify::NotifyState;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use vetting::Occasion;

/// Events come in bursts, and one pass serves all that came in this time.
const SETTLE: Duration = Duration::from_millis(50);
/// How long a pass that is under way may delay the exit. Cutting one short is safe, only untidy.
const EXIT_GRACE: Duration = Duration::from_secs(3);
/// Neither `fsb set` nor a relay that hangs causes an event, so the attachments are looked at this often.
const WATCH: Duration = Duration::from_secs(1);

pub fn run(path: &Path) -> Result<()> {
    journal::start();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        // Before anything slow, since a signal without a handler would end us.
        let hangups = signal(SignalKind::hangup())?;
        let mut terminations = signal(SignalKind::terminate())?;
        let mut interrupts = signal(SignalKind::interrupt())?;
        tokio::select! {
            result = serve(path, hangups) => return result,
            _ = terminations.recv() => {}
            _ = interrupts.recv() => {}
        }
        tell_systemd(&[NotifyState::Stopping]);
        log::info!("stopping; what is attached stays, and `fsb detach` removes it");
        Ok(())
    });
    runtime.shutdown_timeout(EXIT_GRACE);
    result
}

async fn serve(path: &Path, mut hangups: Signal) -> Result<()> {
    let file = read(path.into(), Occasion::Start).await?;
    privileges::check()?;
    let _only_daemon = Lock::for_daemon(device::namespace_cookie()?)?.context(
        "another fsb daemon runs in this network namespace; stop it, or have it reload its file",
    )?;
    let events = Events::subscribe()?;
    let news = Readable::watch(&events)?;
    let mut exporter = Exporter::start();
    exporter.insist_on(file.metrics).await;

    let mut autorate = Autorate::default();
    let mut reconciler = pass(Reconciler::new(file), &exporter).await?;
    announce("ready", &reconciler);
    loop {
        autorate.assign(reconciler.assignments())?;
        tokio::select! {
            _ = hangups.recv() => {
                reconciler = reload(path, reconciler, &mut exporter).await?;
                continue;
            }
            woken = news.wait() => {
                woken?;
                sleep(SETTLE).await;
                events.drain().context("cannot read netlink events")?;
            }
            () = pass_is_due(&mut reconciler) => {}
        }
        reconciler = pass(reconciler, &exporter).await?;
    }
}

async fn read(path: PathBuf, occasion: Occasion) -> Result<ConfigFile> {
    spawn_blocking(move || vetting::read(&path, occasion)).await?
}

async fn pass(mut reconciler: Reconciler, exporter: &Exporter) -> Result<Reconciler> {
    exporter.expect(reconciler.expected());
    let reconciler = spawn_blocking(move || {
        reconciler.pass();
        reconciler
    })
    .await?;
    exporter.expect(reconciler.expected());
    Ok(reconciler)
}

async fn pass_is_due(reconciler: &mut Reconciler) {
    let due = reconciler.next_pass();
    while Instant::now() < due && !reconciler.sees_a_new_hang() {
        sleep(due.saturating_duration_since(Instant::now()).min(WATCH)).await;
        reconciler.log_changes();
    }
}

async fn reload(
    path: &Path,
    mut reconciler: Reconciler,
    exporter: &mut Exporter,
) -> Result<Reconciler> {
    let mut reloading = vec![NotifyState::Reloading];
    reloading.extend(NotifyState::monotonic_usec_now());
    tell_systemd(&reloading);
    let accepted = async {
        let file = read(path.into(), Occasion::Reload).await?;
        exporter.listen(file.metrics).await.map(|()| file)
    };
    match accepted.await {
        Ok(file) => {
            reconciler.reload(file);
            reconciler = pass(reconciler, exporter).await?;
            announce("reloaded", &reconciler);
        }
        Err(error) => {
            let text = format!("reload refused, and the running settings stay: {error:#}");
            log::error!("{text}");
            tell_systemd(&[NotifyState::Ready, NotifyState::Status(&text)]);
        }
    }
    Ok(reconciler)
}

fn announce(what: &str, reconciler: &Reconciler) {
    log::info!("{what}: {}", reconciler.summary());
    tell_systemd(&[NotifyState::Ready, NotifyState::Status("")]);
}

fn tell_systemd(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot reach the service manager through NOTIFY_SOCKET: {error}");
    }
}
