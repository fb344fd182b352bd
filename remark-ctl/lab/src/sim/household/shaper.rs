//! remark on one direction of a line: its pipeline and controller, and a model of tbf over the lanes.

use fastrand::Rng;
use remark_common::runtime::Verdict;
use remark_control::{Direction, FRAME_BYTES, Settings};
use remark_types::Framing;
use remark_types::units::Rate;

use super::manager::{Frame, Manager};
use crate::emulator::Emulator;
use crate::emulator::lanes::{Lanes, Queued};
use crate::sim::frame::{Headers, Identity};
use crate::sim::packets::{Picos, duration, picos};

const INSIDE: [u8; 4] = [10, 0, 1, 0];
const SERVER: [u8; 4] = [10, 0, 3, 1];

pub struct Shaper {
    remark: Emulator,
    /// The headers of each host's packets.
    headers: Vec<Headers>,
    lanes: Lanes<Frame>,
    /// tbf takes the next frame from its lane before it has the tokens for it, and nothing passes that one.
    head: Option<Frame>,
    /// The time at which the bucket was, or will be, empty.
    spent_until: Picos,
}

impl Shaper {
    pub fn new(settings: Settings, direction: Direction, hosts: u8, random: &mut Rng) -> Self {
        let headers = |host| {
            let inside = (u32::from_be_bytes(INSIDE) + u32::from(host)).to_be_bytes();
            let (source, destination) =
                if direction == Direction::Upload { (inside, SERVER) } else { (SERVER, inside) };
            let identity = Identity { source, destination, is_tcp: true, port: 443, dscp: 0 };
            Headers::new(identity, FRAME_BYTES as u32)
        };
        Self {
            remark: Emulator::new(settings, Framing::ETHERNET, random),
            headers: (0..hosts).map(headers).collect(),
            lanes: Default::default(),
            head: None,
            spent_until: 0,
        }
    }

    fn rate(&self) -> Rate {
        self.remark.controller().settings().link.rate
    }

    fn backlog_bytes(&self) -> f64 {
        (self.lanes.waiting_bytes() + self.head.map_or(0, |frame| frame.bytes.into())) as f64
    }

    fn time_for(&self, bytes: f64) -> Picos {
        (self.rate().seconds_for(bytes) * 1e12) as Picos
    }

    fn head_leaves_at(&self) -> Option<Picos> {
        self.head.map(|frame| self.spent_until + self.time_for(frame.bytes.into()))
    }
}

impl Queued for Frame {
    fn bytes(&self) -> u32 {
        self.bytes.into()
    }
}

impl Manager for Shaper {
    fn enqueue(&mut self, now: Picos, mut frame: Frame) {
        let headers = self.headers[usize::from(frame.host)];
        let mut headers = headers.with(0, frame.field).with_source_port(frame.flow as u16);
        headers.length = frame.bytes.into();
        let decision = self.remark.pass(duration(now), headers.frame());
        let buffer_bytes = self.remark.controller().settings().link.buffer_bytes();
        if decision.verdict != Verdict::Drop && self.backlog_bytes() < buffer_bytes {
            frame.field = headers.field();
            self.lanes.push(decision.lane, frame);
        }
    }

    fn dequeue(&mut self, now: Picos) -> Option<Frame> {
        if now >= picos(self.remark.due()) {
            let rate = self.rate();
            self.remark.step(duration(now), self.lanes.reading(self.backlog_bytes()));
            if self.rate() != rate {
                // The kernel fills the bucket at every change.
                self.spent_until = now.saturating_sub(self.time_for(rate.burst_bytes(FRAME_BYTES)));
            }
        }
        if self.head.is_none() {
            let bucket = self.rate().burst_bytes(FRAME_BYTES);
            // No household sends L4S, so that lane never runs out of its share.
            self.head = self.lanes.pop(true).map(|(_, frame)| frame);
            self.spent_until = self.spent_until.max(now.saturating_sub(self.time_for(bucket)));
        }
        self.spent_until = self.head_leaves_at().filter(|at| *at <= now)?;
        self.head.take()
    }

    fn due(&self) -> Picos {
        let without_head = if self.backlog_bytes() > 0.0 { 0 } else { Picos::MAX };
        self.head_leaves_at().unwrap_or(without_head).min(picos(self.remark.due()))
    }
}
