//! A model of the shaper's lanes, which are served as htb serves them.

use std::collections::VecDeque;

use remark_common::lane::{Lane, LaneBytes};
use remark_control::QueueReading;

/// A full queue grows by this part of its size. Doubling could leave half of it unused.
pub const GROWTH_PART: usize = 8;

/// What waits in a lane.
pub trait Queued {
    fn bytes(&self) -> u32;
}

pub struct Lanes<T> {
    fifos: [VecDeque<T>; Lane::COUNT],
    bytes: [LaneBytes; Lane::COUNT],
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { fifos: Default::default(), bytes: Default::default() }
    }
}

pub fn push_sparingly<T>(fifo: &mut VecDeque<T>, packet: T) {
    if fifo.len() == fifo.capacity() {
        fifo.reserve_exact((fifo.len() / GROWTH_PART).max(64));
    }
    fifo.push_back(packet);
}

impl<T: Queued> Lanes<T> {
    pub fn packets(&self) -> usize {
        self.fifos.iter().map(VecDeque::len).sum()
    }

    pub fn waiting_bytes(&self) -> u64 {
        self.bytes.iter().map(|lane| lane.waiting).sum()
    }

    pub fn reading(&self, backlog_bytes: f64) -> QueueReading {
        QueueReading { backlog_bytes, lanes: self.bytes, is_asleep: false }
    }

    pub fn push(&mut self, lane: Lane, packet: T) {
        self.bytes[lane as usize].waiting += u64::from(packet.bytes());
        push_sparingly(&mut self.fifos[lane as usize], packet);
    }

    /// The next packet, with its lane. That of L4S comes last unless it `has_share` left.
    pub fn pop(&mut self, has_share: bool) -> Option<(Lane, T)> {
        let is_ready = |lane: &Lane| {
            !self.fifos[*lane as usize].is_empty() && (*lane != Lane::L4s || has_share)
        };
        let lane = Lane::ALL.into_iter().find(is_ready).unwrap_or(Lane::L4s);
        let packet = self.fifos[lane as usize].pop_front()?;
        let (counted, bytes) = (&mut self.bytes[lane as usize], u64::from(packet.bytes()));
        *counted = LaneBytes { sent: counted.sent + bytes, waiting: counted.waiting - bytes };
        Some((lane, packet))
    }
}
