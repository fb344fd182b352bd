//! How long a flow must have been silent before it may move to an earlier lane. Any sooner, and it
//! could overtake its own packets.

use std::collections::VecDeque;
use std::time::Duration;

use crate::link::{Link, Queue};
use crate::sample::Sample;

/// The periods to remember. A packet that has waited for longer keeps its flow where it is.
const MAX_PERIODS: usize = 1_000;

#[derive(Default)]
pub struct Drain {
    /// The periods from which the standing queue may still hold packets: their lengths, and what
    /// joined it in them. The newest is last.
    periods: VecDeque<(Duration, f64)>,
    time: Duration,
    bytes: f64,
    is_unknown: bool,
    /// The most that the lanes ahead of it can hold from before the last period, and with that period.
    ahead_bytes: [f64; 2],
}

impl Drain {
    pub fn step(&mut self, sample: &Sample, link: &Link) {
        let joined = sample.counted.standing_bytes as f64;
        self.periods.push_back((sample.elapsed, joined));
        (self.time, self.bytes) = (self.time + sample.elapsed, self.bytes + joined);
        // The queue keeps its order. So once what came after a period accounts for the whole backlog,
        // that period's packets have left. A full buffer loses some of what came, which spoils the sum.
        let is_full = sample.backlog_bytes > 0.9 * link.buffer_bytes();
        while let Some(&(time, bytes)) = self.periods.front() {
            let has_left = !is_full && self.bytes - bytes >= sample.backlog_bytes;
            if !has_left && self.periods.len() <= MAX_PERIODS {
                break;
            }
            self.periods.pop_front();
            (self.time, self.bytes, self.is_unknown) =
                (self.time - time, self.bytes - bytes, !has_left);
        }
        let ahead = (sample.admitted_bytes() - joined).max(0.0);
        let left = (self.ahead_bytes[1] + ahead - link.rate.bytes_in(sample.elapsed)).max(0.0);
        self.ahead_bytes = [left, (left + ahead).min(sample.backlog_bytes)];
    }

    pub fn standing_ms(&self, link: &Link) -> u32 {
        if self.is_unknown && link.queue == Queue::Shape {
            u32::MAX
        } else {
            silence_ms(self.time, link)
        }
    }

    pub fn ahead_ms(&self, link: &Link) -> u32 {
        if self.ahead_bytes[0] == 0.0 {
            silence_ms(Duration::ZERO, link)
        } else {
            self.standing_ms(link)
        }
    }
}

/// A packet has the time of its period's start, and may have come just after the backlog was read.
fn silence_ms(waited: Duration, link: &Link) -> u32 {
    (waited + link.period * 3 / 2).as_millis() as u32 + 1
}
