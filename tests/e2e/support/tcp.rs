//! Bulk transfers between two namespaces, with the kernel's default offloads.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::{Chain, Family, Node};

const MAX_TIME: Duration = Duration::from_secs(600);
const CHUNK_BYTES: usize = 1 << 16;

/// The transfers end when it is dropped.
pub struct Bulk {
    received: Arc<AtomicU64>,
    sockets: Vec<TcpStream>,
    threads: Vec<JoinHandle<()>>,
}

impl Chain {
    /// Flows with classic ECN.
    pub fn bulk(&self, flows: usize, congestion: &str) -> Bulk {
        self.sender().run("echo 1 >/proc/sys/net/ipv4/tcp_ecn");
        let far_end = self.address(self.nodes.len() - 1, Family::V4);
        Bulk::start(self.sender(), (self.receiver(), far_end), flows, congestion, false)
    }
}

impl Bulk {
    /// The `client` opens each connection, and sends unless it `is_download`.
    pub fn start(
        client: &Node,
        (server, address): (&Node, IpAddr),
        flows: usize,
        congestion: &str,
        is_download: bool,
    ) -> Self {
        let listener = server.enter(|| TcpListener::bind((address, 0)).unwrap());
        let connect = |_| {
            let opened =
                client.enter(|| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
            let mut ends = [opened, listener.accept().unwrap().0];
            ends.rotate_left(is_download.into());
            SockRef::from(&ends[0]).set_tcp_congestion(congestion.as_bytes()).unwrap();
            ends
        };
        let sockets: Vec<_> = (0..flows).flat_map(connect).collect();
        let (received, end) = (Arc::new(AtomicU64::new(0)), Instant::now() + MAX_TIME);
        let run = |(place, socket): (usize, &TcpStream)| {
            let (mut socket, received) = (socket.try_clone().unwrap(), received.clone());
            spawn(move || {
                let mut chunk = vec![0; CHUNK_BYTES];
                while Instant::now() < end {
                    match if place % 2 == 0 {
                        socket.write(&chunk)
                    } else {
                        socket.read(&mut chunk)
                    } {
                        Ok(0) | Err(_) => return,
                        Ok(bytes) => received.fetch_add((place % 2 * bytes) as u64, Relaxed),
                    };
                }
            })
        };
        let threads = sockets.iter().enumerate().map(run).collect();
        Self { received, sockets, threads }
    }

    pub fn received_bytes(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Over the next `time`, in bits per second of full frames.
    pub fn rate(&self, time: Duration) -> f64 {
        let (before, start) = (self.received_bytes(), Instant::now());
        sleep(time);
        (self.received_bytes() - before) as f64 * 8.0 * 1514.0
            / 1448.0
            / start.elapsed().as_secs_f64()
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        for socket in &self.sockets {
            SockRef::from(socket).set_linger(Some(Duration::ZERO)).ok();
            socket.shutdown(std::net::Shutdown::Both).ok();
        }
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
