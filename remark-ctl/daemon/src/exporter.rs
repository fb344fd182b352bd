//! Serves `/metrics` over HTTP. As on the control socket, each connection has a task of its own
//! with bounds on size, time and number, and the price loop never waits for one.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::metrics::Page;
use super::server::ACCEPT_PAUSE;

/// The oldest makes room for a new one, so idle connections cannot lock a scraper out.
const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const PATIENCE: Duration = Duration::from_secs(10);

/// A request for the page, with the way back.
pub type Scrape = oneshot::Sender<Result<Arc<Page>, String>>;

/// Dropping it closes the port.
pub struct Exporter(JoinHandle<()>);

impl Exporter {
    pub fn listen(address: SocketAddr, scrapes: mpsc::Sender<Scrape>) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address}"))?;
        listener.set_nonblocking(true)?;
        tracing::info!("serving metrics at http://{}/metrics", listener.local_addr()?);
        Ok(Self(tokio::spawn(accept(TcpListener::from_std(listener)?, scrapes))))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn accept(listener: TcpListener, scrapes: mpsc::Sender<Scrape>) {
    let (mut tasks, mut by_age) = (JoinSet::new(), VecDeque::new());
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            while tasks.try_join_next().is_some() {}
            by_age.push_back(tasks.spawn(timeout(PATIENCE, serve(stream, scrapes.clone()))));
            by_age.retain(|task| !task.is_finished());
            let excess = by_age.len().saturating_sub(MAX_CONNECTIONS);
            by_age.drain(..excess).for_each(|oldest| oldest.abort());
        }
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn serve(stream: TcpStream, scrapes: mpsc::Sender<Scrape>) {
    let service = service_fn(|request| respond(request, scrapes.clone()));
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST_BYTES);
    // A connection that fails is its client's concern.
    builder.serve_connection(TokioIo::new(stream), service).await.ok();
}

async fn respond(
    request: Request<Incoming>,
    scrapes: mpsc::Sender<Scrape>,
) -> Result<Response<Answer>> {
    let words = |text: String| Arc::new(Page::new(String::new(), text, Vec::new()));
    let (status, page) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let (scrape, page) = oneshot::channel();
            scrapes.send(scrape).await.ok();
            match page.await? {
                Ok(page) => (StatusCode::OK, page),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, words(error + "\n")),
            }
        }
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, words("use GET\n".into())),
        _ => (StatusCode::NOT_FOUND, words("the metrics are at /metrics\n".into())),
    };
    let kind = format!("{}; charset=utf-8", prometheus::TEXT_FORMAT);
    Ok(Response::builder().status(status).header(CONTENT_TYPE, kind).body(Answer {
        page,
        next: 0,
        has_yielded: false,
    })?)
}

/// A page on its way to one client. A piece is written only when the client has room for it.
struct Answer {
    page: Arc<Page>,
    next: usize,
    has_yielded: bool,
}

impl Body for Answer {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut task::Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        // Other connections get their turn between two pieces.
        self.has_yielded = !self.has_yielded;
        if self.has_yielded {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.next += 1;
        Poll::Ready(self.page.piece(self.next - 1).map(|piece| Ok(Frame::data(piece.into()))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.page.bytes)
    }
}
