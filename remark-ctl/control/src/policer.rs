//! A token bucket, for senders that are too near for a price to hold.
//!
//! A virtual queue delays nothing. With no real one on the path either, and a round trip of
//! microseconds, even TCP's least window is many times the rate. A drop then sends a flow into a
//! timeout of 200 ms, after which it passes a second's worth of bytes within one period. So the
//! packet path counts the bytes itself, and the time that the timeouts leave unused is given back.

use std::time::Duration;

use remark_common::bucket::Budget;

use crate::link::{Link, Queue};
use crate::sample::Sample;

/// A period with this many times the rate is a burst. Senders that a real queue clocks stay under it.
const BURST_LOAD: f64 = 3.0;
/// From this level of the `auto` law on, windows are too small for a burst over any long path.
const LEAST_LEVEL: f64 = 0.3;
/// Senders have timed out if overload protection drops under this share of the link, and a load
/// under the second follows within the time. A flood or BBR loses far more before it pauses.
const FEW_DROPS: f64 = 0.03;
const SILENT_LOAD: f64 = 0.25;
const DROP_MEMORY: Duration = Duration::from_millis(100);
/// The policer stays for this long after a burst or a timeout.
const MEMORY: Duration = Duration::from_secs(3);
/// Arrivals that stay over the rate for this long do not time out. They are a flood, which random
/// drops hold with a far shorter queue.
const FLOOD: Duration = Duration::from_millis(300);
/// Covers a timeout, and most of a second one that follows it.
const DEPTH: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Policer {
    left: Duration,
    /// Only time that went unused under the policer is given back.
    age: Duration,
    over_rate: Duration,
    /// The share of the link that was lately dropped, and how much longer a silence would follow
    /// on few drops.
    dropped: f64,
    drop_left: Duration,
    has_timed_out: bool,
}

impl Policer {
    /// Before [`Self::step`], looks for the silence of a timeout. `is_overload` tells that the period's drops
    /// are those of overload protection. Under the fair price far senders fall silent too, so it is not used there.
    pub fn watch_drops(&mut self, sample: &Sample, is_overload: bool, link: &Link) {
        let capacity = link.rate.bytes_in(sample.elapsed);
        self.dropped +=
            sample.weight(DROP_MEMORY) * (sample.dropped_bytes / capacity - self.dropped);
        self.has_timed_out =
            !self.drop_left.is_zero() && sample.arrived_bytes < SILENT_LOAD * capacity;
        self.drop_left = match is_overload {
            true if self.dropped < FEW_DROPS => DROP_MEMORY,
            true => Duration::ZERO,
            false => self.drop_left.saturating_sub(sample.elapsed),
        };
    }

    /// `level` is the base of the `auto` law.
    pub fn step(&mut self, sample: &Sample, level: f64, link: &Link) {
        let (elapsed, capacity) = (sample.elapsed, link.rate.bytes_in(sample.elapsed));
        let is_over = sample.arrived_bytes > capacity;
        self.over_rate = if is_over { self.over_rate + elapsed } else { Duration::ZERO };
        let overflows = sample.backlog_bytes >= link.buffer_bytes();
        let has_burst = sample.admitted_bytes() > BURST_LOAD * capacity
            && (self.is_on() || overflows || level >= LEAST_LEVEL);

        let is_flood = self.over_rate > FLOOD.max(4 * link.period);
        self.left = if link.queue != Queue::Virtual || is_flood {
            Duration::ZERO
        } else if has_burst || self.has_timed_out {
            MEMORY
        } else {
            self.left.saturating_sub(elapsed)
        };
        self.age = if self.is_on() { self.age + elapsed } else { Duration::ZERO };
    }

    pub fn is_on(&self) -> bool {
        !self.left.is_zero()
    }

    pub fn budget(&self, bytes_per_second: f64) -> Budget {
        Budget::new(bytes_per_second, self.age.min(DEPTH))
    }
}
