//! The instance's end of the control socket. Each connection is read in a task of its own, with
//! bounds on size, time and number, and reaches the price loop only as a whole request.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, BytesMut};
use nix::unistd::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Client;
use super::protocol::{Endpoint, Envelope, PROTOCOL, Reply, Request, encode};

const MAX_REQUEST_BYTES: usize = 64 * 1024;
const PATIENCE: Duration = Duration::from_secs(2);
/// Owners and other users each get this many, so that the latter cannot lock out the former.
const MAX_CONNECTIONS: usize = 64;
/// Bounds what a storm of connections can cost the thread that also runs the price loop.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(1);

/// A request that its sender may make, with the way back.
pub struct Call {
    pub request: Request,
    pub caller: Caller,
}

pub struct Caller(UnixStream);

impl Caller {
    pub async fn reply(mut self, reply: Reply) {
        self.send(reply).await;
    }

    /// For a reply that is not the last.
    pub async fn send(&mut self, reply: Reply) {
        // A caller that has gone, or does not read, has only itself to blame.
        if let Ok(line) = encode(&reply) {
            timeout(PATIENCE, self.0.write_all(&line)).await.ok();
        }
    }
}

/// The right to manage an interface, which one process holds at a time.
pub struct Claim(std::os::unix::net::UnixListener);

impl Claim {
    pub fn take(endpoint: Endpoint) -> Result<Self> {
        let name = endpoint.name();
        match std::os::unix::net::UnixListener::bind_addr(&endpoint.address()?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                let pid = Client::connect(endpoint)?.map(|client| format!(" (pid {})", client.pid));
                bail!(
                    "remark is already attached to {name}{}: change it with `remark-ctl set \
                     {name}`, or stop it with `remark-ctl detach {name}`. One instance manages both \
                     directions if it is attached with --upload and --download",
                    pid.unwrap_or_default()
                )
            }
            bound => Ok(Self(bound.context("cannot open the control socket")?)),
        }
    }

    pub fn serve(self, calls: mpsc::Sender<Call>) -> Result<Server> {
        self.0.set_nonblocking(true)?;
        Ok(Server(tokio::spawn(accept(UnixListener::from_std(self.0)?, calls))))
    }
}

pub struct Server(JoinHandle<()>);

impl Server {
    /// Returns once the claim is free for the next `attach`.
    pub async fn close(self) {
        self.0.abort();
        self.0.await.ok();
    }
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
    let [for_others, for_owners] = [(); 2].map(|()| Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            let is_owner =
                stream.peer_cred().is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid()));
            let places = if is_owner { &for_owners } else { &for_others };
            if let Ok(place) = places.clone().try_acquire_owned() {
                let calls = calls.clone();
                tokio::spawn(async move {
                    receive(stream, is_owner, calls).await;
                    drop(place);
                });
            }
        }
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn receive(mut stream: UnixStream, is_owner: bool, calls: mpsc::Sender<Call>) {
    let Ok(request) = timeout(PATIENCE, read_request(&mut stream)).await else { return };
    let caller = Caller(stream);
    match request {
        Ok(request) if is_owner || matches!(request, Request::Status) => {
            calls.send(Call { request, caller }).await.ok();
        }
        Ok(_) => {
            let reason = "only root or the user who attached remark can change it, or list its subscribers: use sudo";
            caller.reply(Reply::Failed(reason.into())).await;
        }
        Err(error) => caller.reply(Reply::Failed(format!("{error:#}"))).await,
    }
}

async fn read_request(stream: &mut UnixStream) -> Result<Request> {
    let mut line = BytesMut::with_capacity(512).limit(MAX_REQUEST_BYTES);
    while !line.get_ref().ends_with(b"\n") {
        ensure!(line.has_remaining_mut(), "the request is over {MAX_REQUEST_BYTES} bytes");
        ensure!(stream.read_buf(&mut line).await? > 0, "the request was cut off");
    }
    let garbled = "the request is garbled";
    let envelope: Envelope<serde_json::Value> =
        serde_json::from_slice(line.get_ref()).context(garbled)?;
    let request = serde_json::from_value(envelope.request);
    ensure!(
        envelope.protocol == PROTOCOL || matches!(request, Ok(Request::Detach)),
        "the running instance is of another version, {}: restart it, or detach it and attach again",
        env!("CARGO_PKG_VERSION")
    );
    request.context(garbled)
}
