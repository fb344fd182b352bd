//! Bulk transfers over the kernel's TCP.

use std::io::ErrorKind::WouldBlock;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use remark_control::FRAME_BYTES;
use socket2::{Domain, Socket, Type};

use super::Namespace;
use super::deadline::Deadline;
use super::load::Group;
use super::path::Ends;
use crate::household::SEGMENT_BYTES;

/// That of the first group. The others follow.
const FIRST_PORT: u16 = 5201;
const CHUNK_BYTES: usize = 64 * 1024;

/// The flows of one group.
pub struct Flows {
    pub group: Group,
    pub port: u16,
    destination: SocketAddrV4,
    listener: Socket,
    senders: Vec<Socket>,
    /// Of each flow, in the order in which they arrived.
    received_bytes: Vec<AtomicU64>,
}

/// What the sending kernel reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct SenderView {
    pub retransmissions: u64,
    /// The flows that have started, and the sum of what their round trips have over the idle path's.
    pub started: u32,
    pub delay_seconds: f64,
}

/// It does not block.
pub fn socket(congestion: &str) -> Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_congestion(congestion.as_bytes()).with_context(|| {
        format!("this kernel has no TCP congestion control named `{congestion}`")
    })?;
    socket.set_tcp_notsent_lowat(4 * CHUNK_BYTES as u32)?;
    Ok(socket)
}

pub fn has_congestion_control(name: &str) -> bool {
    socket(name).is_ok()
}

/// What a payload of so many `bytes` takes on the wire, in full-size frames.
pub fn frame_bytes(bytes: u64) -> f64 {
    bytes as f64 * FRAME_BYTES / SEGMENT_BYTES
}

pub fn begin_connecting(socket: &Socket, destination: SocketAddrV4) -> Result<()> {
    match socket.connect(&destination.into()) {
        Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => Ok(()),
        connected => Ok(connected?),
    }
}

/// Hands the kernel as much as it takes now, up to `most` bytes, and returns how much that was.
pub fn fill(socket: &Socket, most: usize) -> Result<usize> {
    static ZEROS: [u8; 4 * CHUNK_BYTES] = [0; _];
    let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
    match socket.send_with_flags(&ZEROS[..most.min(ZEROS.len())], flags) {
        Err(error) if error.kind() == WouldBlock => Ok(0),
        sent => sent.context("a TCP flow failed"),
    }
}

/// Throws away all that has arrived, and returns its length.
pub fn discard(socket: &Socket) -> usize {
    let flags = libc::MSG_TRUNC | libc::MSG_DONTWAIT;
    // SAFETY: with MSG_TRUNC, TCP copies nothing, and so needs no buffer.
    let length = unsafe { libc::recv(socket.as_raw_fd(), std::ptr::null_mut(), 1 << 30, flags) };
    length.try_into().unwrap_or(0)
}

impl Flows {
    /// Makes the sockets of the group with this `number`; none sends before [`Self::connect`].
    pub fn open(ends: Ends, group: Group, number: u16) -> Result<Self> {
        let (listener, port) =
            (ends.receiver.enter(|| socket(&group.congestion))?, FIRST_PORT + number);
        listener.bind(&SocketAddrV4::new(ends.listener, port).into())?;
        listener.listen(group.flows as i32 + 1)?;
        if group.l4s {
            rewrite_to_ect_1(ends.sender, port)?;
        }
        let sender = |_| {
            let socket = socket(&group.congestion)?;
            socket.bind(&SocketAddrV4::new(ends.source, 0).into())?;
            Ok(socket)
        };
        let senders = ends.sender.enter(|| (0..group.flows).map(sender).collect())?;
        let received_bytes = (0..group.flows).map(|_| AtomicU64::new(0)).collect();
        let destination = SocketAddrV4::new(ends.destination, port);
        Ok(Self { group, port, destination, listener, senders, received_bytes })
    }

    /// A connection asks for ECN by its namespace's setting at that moment, which is otherwise off.
    pub fn connect(&self, host: &Namespace, is_accurate: bool) -> Result<()> {
        let asked = if is_accurate { "3" } else { "1" };
        host.configure("ipv4/tcp_ecn", if self.group.ecn { asked } else { "0" })?;
        self.senders.iter().try_for_each(|sender| begin_connecting(sender, self.destination))?;
        host.configure("ipv4/tcp_ecn", "0")
    }

    /// Keeps the flows full until the deadline.
    pub fn send(&self, deadline: &Deadline) -> Result<()> {
        while deadline.is_ahead() {
            for (_, sender) in ready(self.senders.iter(), PollFlags::POLLOUT)? {
                // At the deadline the receiver resets its connections.
                if let Err(error) = fill(sender, CHUNK_BYTES)
                    && deadline.is_ahead()
                {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn receive(&self, deadline: &Deadline) -> Result<()> {
        let mut streams = Vec::new();
        while deadline.is_ahead() {
            streams.extend(
                std::iter::from_fn(|| self.listener.accept().ok()).map(|(stream, _)| stream),
            );
            for (place, stream) in ready(streams.iter().chain([&self.listener]), PollFlags::POLLIN)?
            {
                let length = discard(stream);
                if let Some(bytes) = self.received_bytes.get(place) {
                    bytes.fetch_add(length as u64, Relaxed);
                }
            }
            // Waking for every packet would cost more than the traffic itself.
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    pub fn received_bytes(&self) -> Vec<u64> {
        self.received_bytes.iter().map(|bytes| bytes.load(Relaxed)).collect()
    }

    pub fn sender_view(&self) -> SenderView {
        let started: Vec<_> =
            self.senders.iter().map(tcp_info).filter(|info| info.tcpi_rtt > 0).collect();
        let delay = |info: &libc::tcp_info| {
            f64::from(info.tcpi_rtt) / 1e6 - self.group.round_trip.as_secs_f64()
        };
        SenderView {
            retransmissions: started.iter().map(|info| u64::from(info.tcpi_total_retrans)).sum(),
            started: started.len() as u32,
            delay_seconds: started.iter().map(delay).sum(),
        }
    }
}

fn rewrite_to_ect_1(sender: &Namespace, port: u16) -> Result<()> {
    sender.run(&format!(
        "nft add table ip l4s; add chain ip l4s out {{ type filter hook postrouting priority 0; }}; \
         add rule ip l4s out tcp dport {port} ip ecn ect0 ip ecn set ect1"
    ))
}

/// Each with its place.
fn ready<'a>(
    sockets: impl Iterator<Item = &'a Socket> + Clone,
    event: PollFlags,
) -> Result<Vec<(usize, &'a Socket)>> {
    let mut polled: Vec<_> =
        sockets.clone().map(|socket| PollFd::new(socket.as_fd(), event)).collect();
    ppoll(&mut polled, Some(Deadline::POLL.into()), None)?;
    Ok(sockets
        .enumerate()
        .zip(polled)
        .filter(|(_, fd)| fd.any() == Some(true))
        .map(|(socket, _)| socket)
        .collect())
}

pub fn tcp_info(socket: &Socket) -> libc::tcp_info {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: all zeros is a valid `tcp_info`, and the kernel writes at most `length` bytes of
    // it. If the call fails it stays zero, which reads as a flow that has not started.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let value = (&raw mut info).cast();
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, value, &mut length);
        info
    }
}
