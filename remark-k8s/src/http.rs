//! Serves the probes and the metrics.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::sync::watch::Receiver;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::health::{Health, Part};
use crate::pod::Pods;
use crate::{instance, metrics};

/// The oldest makes room for a new one, so idle connections cannot fail a probe.
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const PATIENCE: Duration = Duration::from_secs(10);
/// An instance that takes longer has let its price expire. The probes' timeout is longer still.
const INSTANCE_PATIENCE: Duration = Duration::from_secs(2);

struct Site {
    node: String,
    health: Health,
    pods: Receiver<Option<Pods>>,
    /// A page has half a megabyte, so the instance is asked for one at a time.
    turn: Mutex<()>,
}

pub async fn listen(
    address: SocketAddr,
    node: String,
    health: Health,
    pods: Receiver<Option<Pods>>,
) -> Result<()> {
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    tokio::spawn(accept(listener, Arc::new(Site { node, health, pods, turn: Mutex::new(()) })));
    Ok(())
}

async fn accept(listener: TcpListener, site: Arc<Site>) {
    let mut by_age = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        by_age.retain(|task| !task.is_finished());
        if by_age.len() >= MAX_CONNECTIONS {
            by_age.pop_front().inspect(JoinHandle::abort);
        }
        let site = site.clone();
        let service = service_fn(move |request| site.clone().respond(request));
        let connection = (http1::Builder::new().keep_alive(false).half_close(true))
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        by_age.push_back(tokio::spawn(timeout(PATIENCE, connection)));
    }
}

impl Site {
    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<String>, Infallible> {
        let (status, text) = match request.uri().path() {
            path @ ("/metrics" | "/livez" | "/readyz") => self.answer(path).await,
            _ => (StatusCode::NOT_FOUND, "there are /metrics, /livez and /readyz\n".into()),
        };
        let mut response = Response::new(text);
        *response.status_mut() = status;
        let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, kind);
        Ok(response)
    }

    async fn answer(&self, path: &str) -> (StatusCode, String) {
        let page = self.scrape().await;
        let mut report = self.health.report();
        let is_attached = |line: &str| line.starts_with("remark_attached{") && line.ends_with(" 1");
        let problem = match &page {
            Err(error) => Some(format!("{error:#}")),
            Ok(page) if page.lines().any(is_attached) => None,
            Ok(_) => Some("remark waits for its interface".into()),
        };
        if let Some(problem) = problem {
            report.problems.entry(Part::Instance).or_insert(problem);
        }
        let problems: String = match path {
            "/metrics" => {
                let (page, pods) = (page.unwrap_or_default(), self.pods.borrow());
                return (
                    StatusCode::OK,
                    metrics::render(&self.node, &page, &report, pods.as_ref()),
                );
            }
            // A restart mends only an instance that hangs.
            "/livez" => page.err().map(|error| format!("{error:#}\n")).unwrap_or_default(),
            _ => (report.problems.iter())
                .map(|(part, cause)| format!("{}: {cause}\n", part.name()))
                .collect(),
        };
        if problems.is_empty() {
            (StatusCode::OK, "ok\n".into())
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, problems)
        }
    }

    /// Empty while no instance runs.
    async fn scrape(&self) -> Result<String> {
        let Some(address) = self.health.report().instance else { return Ok(String::new()) };
        let in_turn = async {
            let _turn = self.turn.lock().await;
            instance::scrape(address).await
        };
        let page = timeout(INSTANCE_PATIENCE, in_turn).await;
        page.unwrap_or_else(|_| Err(anyhow!("it hangs"))).context("remark-ctl does not answer")
    }
}
