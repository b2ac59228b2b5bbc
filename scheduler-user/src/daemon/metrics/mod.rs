//! `GET /metrics`. Each scrape reads the kernel afresh, and takes no lock.

mod exposition;
mod http;

use crate::attachment::Status;
use crate::config::Metrics;
use crate::kernel::netlink::Netlink;
use anyhow::{Context, Result};
use hyper::body::Bytes;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};

/// The rest between two readings, which bounds the work that any number of clients can cause.
const REST: Duration = Duration::from_millis(100);
/// An address that is taken, or that no interface has yet, is tried again this often.
const RETRY: Duration = Duration::from_secs(1);

/// An attachment that the file asks for, whether or not there is one.
#[derive(Clone, Debug)]
pub struct Expected {
    pub device: String,
    pub direction: &'static str,
    pub repairs: u64,
}

/// Where a request wants its page, or the reason that there is none.
type Reply = oneshot::Sender<Result<Bytes, String>>;

pub struct Exporter {
    expected: watch::Sender<Vec<Expected>>,
    requests: mpsc::Sender<Reply>,
    server: Option<(SocketAddr, JoinHandle<()>)>,
}

impl Exporter {
    /// It listens nowhere yet.
    pub fn start() -> Self {
        let (expected, latest) = watch::channel(Vec::new());
        let (requests, waiting) = mpsc::channel(http::MAX_CONNECTIONS);
        tokio::spawn(answer(waiting, latest));
        Self { expected, requests, server: None }
    }

    pub fn expect(&self, attachments: Vec<Expected>) {
        self.expected.send_replace(attachments);
    }

    /// Moves to the address in `wanted`. If that fails, it stays where it was.
    pub async fn listen(&mut self, Metrics(wanted): Metrics) -> Result<()> {
        let earlier = self.server.as_ref().map(|&(address, _)| address);
        if wanted == earlier {
            return Ok(());
        }
        // The old socket goes first, since the two may overlap, as 0.0.0.0 and 127.0.0.1 do.
        if let Some((_, server)) = self.server.take() {
            server.abort();
            server.await.ok();
        }
        let Some(address) = wanted else { return Ok(()) };
        match bind(address).await {
            Ok(listener) => {
                self.server =
                    Some((address, tokio::spawn(http::serve(listener, self.requests.clone()))));
                Ok(())
            }
            Err(error) => {
                self.insist_on(Metrics(earlier)).await;
                Err(error)
            }
        }
    }

    /// Starts to listen on the address in `wanted`, now or else as soon as that is possible.
    pub async fn insist_on(&mut self, Metrics(wanted): Metrics) {
        let Some(address) = wanted else { return };
        let mut bound = bind(address).await;
        if let Err(error) = &bound {
            log::error!("{error:#}; scheduling goes on, and the address is tried every second");
        }
        let requests = self.requests.clone();
        let server = async move {
            loop {
                if let Ok(listener) = bound {
                    return http::serve(listener, requests).await;
                }
                tokio::time::sleep(RETRY).await;
                bound = bind(address).await;
            }
        };
        self.server = Some((address, tokio::spawn(server)));
    }
}

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await.with_context(|| {
        format!("cannot serve metrics on {address}; give `metrics:` a free address of this machine, or `off`")
    })?;
    log::info!("serving http://{}/metrics", listener.local_addr()?);
    Ok(listener)
}

/// All the requests that are waiting share one reading, taken after each of them came.
async fn answer(mut requests: mpsc::Receiver<Reply>, expected: watch::Receiver<Vec<Expected>>) {
    let mut waiting = Vec::new();
    while requests.recv_many(&mut waiting, usize::MAX).await != 0 {
        let expected = expected.borrow().clone();
        let page = spawn_blocking(|| read(expected)).await.unwrap_or_else(|end| Err(end.into()));
        let page = page.map_err(|error| format!("{error:#}"));
        for reply in waiting.drain(..) {
            reply.send(page.clone()).ok();
        }
        drop(page);
        tokio::time::sleep(REST).await;
    }
}

fn read(expected: Vec<Expected>) -> Result<Bytes> {
    let statuses = Status::readable(&mut Netlink::open()?)?;
    Ok(exposition::render(statuses, expected)?.into())
}
