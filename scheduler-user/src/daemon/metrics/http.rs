//! The HTTP server, with a bound on everything that a client could make it spend.

use super::Reply;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, http};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use std::collections::VecDeque;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// The request and its answer together may take this long. Prometheus gives up after as long by
/// default.
const CONNECTION_LIMIT: Duration = Duration::from_secs(10);
/// After a failed accept, which would fail again at once if descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, pages: mpsc::Sender<Reply>) {
    let mut connections = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        // The oldest makes room, so that idle clients cannot keep a scraper out.
        if connections.len() == MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        connections.push_back(tokio::spawn(converse(stream, pages.clone())).abort_handle());
        tokio::task::yield_now().await;
    }
}

async fn converse(stream: TcpStream, pages: mpsc::Sender<Reply>) {
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service_fn(|request| respond(request, &pages)));
    // A client's failure is its own affair, and logging it would let it fill the log.
    timeout(CONNECTION_LIMIT, connection).await.ok();
}

async fn respond(
    request: Request<Incoming>,
    pages: &mpsc::Sender<Reply>,
) -> http::Result<Response<Full<Bytes>>> {
    let plain = |status| Response::builder().status(status).header(CONTENT_TYPE, "text/plain");
    if request.uri().path() != "/metrics" {
        return plain(StatusCode::NOT_FOUND).body("the metrics are at /metrics\n".into());
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let refusal = plain(StatusCode::METHOD_NOT_ALLOWED).header(ALLOW, "GET, HEAD");
        return refusal.body("use GET\n".into());
    }
    let (reply, page) = oneshot::channel();
    pages.send(reply).await.ok();
    match page.await.unwrap_or_else(|_| Err("the daemon is stopping".into())) {
        Ok(page) => Response::builder()
            .header(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)
            .body(page.into()),
        Err(reason) => plain(StatusCode::INTERNAL_SERVER_ERROR).body(format!("{reason}\n").into()),
    }
}
