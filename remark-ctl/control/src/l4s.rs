//! The controller's part in L4S. docs/l4s.md has the whole method.

use std::ops::Range;
use std::time::Duration;

use remark_common::bucket::Budget;
use remark_common::lane::L4S_SHARE;
use remark_common::params::l4s::{CREDIT_BITS, L4S_LIMIT, L4sParams};
use remark_common::rule::LEVEL_BITS;
use remark_types::choice;

use crate::class::Class;
use crate::link::{FRAME_BYTES, Link, Queue};
use crate::sample::{Fading, Sample};

choice! {
    /// How ECT(1) is treated.
    L4s {
        /// ECT(1) gets frequent marks, and goes ahead of the standing queue
        On,
        /// ECT(1) is treated as ECT(0)
        Classic,
        /// ECT(1) is treated as Not-ECT
        Off,
    }
}

/// The lane is taken to drain at this share of the rate. Any less, and its mirror would fill on a full
/// link with no queue, which on a long path ends in a deep cut.
const SERVICE_SHARE: f64 = 0.9995;
/// It is this much less where the real queue cannot be read, or has run ahead by the seconds that follow.
const MARGIN: f64 = 0.01;
const RUN_AHEAD_SECONDS: f64 = 0.0005;
/// Marks are certain from this wait, less the frames by which growing windows overshoot, and start at
/// half of that. Without such a ramp whole windows are marked.
const RAMP_END_SECONDS: f64 = 0.0017;
const OVERSHOOT_FRAMES: f64 = 3.0;
/// On a slow link they are a step, at this part of a frame's time.
const LEAST_THRESHOLD_FRAMES: f64 = 0.4;
/// A link is idle under the first load, and busy over the second.
const LOADS: [f64; 2] = [0.5, 0.8];
const MEMORY: Duration = Duration::from_millis(500);

/// Recent averages.
#[derive(Default)]
pub struct L4sTraffic {
    /// The shares of the rate that have joined the L4S queue, and the others.
    pub share: f64,
    classic_share: f64,
    /// The seconds that packets have waited in it, over their number.
    waits: Fading,
}

impl L4sTraffic {
    pub fn add(&mut self, sample: &Sample, link: &Link) {
        let (counted, weight) = (&sample.counted, sample.weight(MEMORY));
        let share = |bytes: f64| (bytes / link.rate.bytes_in(sample.elapsed)).clamp(0.0, 2.0);
        let queued = counted.l4s_queued_bytes as f64;
        self.share += weight * (share(queued) - self.share);
        self.classic_share +=
            weight * (share(sample.admitted_bytes() - queued) - self.classic_share);
        // The floor lets the ratio fade once no packet comes.
        let packets = (counted.l4s_queued_packets as f64).max(0.01);
        self.waits.add(counted.l4s_waited_ns as f64 / 1e9, packets, weight);
    }

    /// In seconds, as is the next.
    pub fn mean_wait(&self) -> f64 {
        self.waits.ratio().filter(|wait| *wait > 1e-7).unwrap_or(0.0)
    }

    /// The part of a backlog that the lane's own marks look after. A price on it would only add noise to those.
    pub fn usual_backlog(&self, link: &Link) -> f64 {
        self.share.min(1.0).powi(2) * (ramp(link).end + frames(link, OVERSHOOT_FRAMES))
    }

    /// `delay` is the backlog past the usual one, `level` is √(price · ln φ), and `credit_bytes` is all that
    /// a bulk flow can have. The classes get their counters from `accounts`, in order.
    pub fn params(
        &self,
        link: &Link,
        classes: &[Class],
        delay: f64,
        level: f64,
        credit_bytes: u32,
        accounts: impl Iterator<Item = u32>,
    ) -> L4sParams {
        let fixed = |level: f64| (level.min(1.0) * f64::from(1 << LEVEL_BITS)) as u32;
        let mut class_levels = [0; _];
        for (class, account) in classes.iter().zip(accounts) {
            class_levels[account as usize] = fixed(level * class.epsilon.sqrt());
        }
        let (Range { start, end }, [idle, busy]) = (ramp(link), LOADS);
        // On an idle link every flow bears as much as one with all its credit.
        let (limit_ns, limit_frames) = L4S_LIMIT;
        let rise = frames(link, limit_frames.into()).max(limit_ns as f64 / 1e9) - start;
        let idleness = ((busy - self.share - self.classic_share) / (busy - idle)).clamp(0.0, 1.0);
        L4sParams {
            service: self.service(link, delay),
            ramp_ns: ((end - start) * 1e9) as u64,
            threshold_ns: ((start + idleness * rise) * 1e9) as u32,
            ns_per_credit: (rise * 1e9 / f64::from(credit_bytes >> CREDIT_BITS).max(1.0)) as u32,
            limit_ns: ((start + rise) * 1e9) as u32,
            level: fixed(level),
            class_levels,
        }
    }

    /// What a shaper lets through at once waits for nothing, so the mirror has such a bucket too. It keeps
    /// half where other traffic empties the real one, lest every pair of packets be marked on a slow link.
    fn service(&self, link: &Link, delay: f64) -> Budget {
        let (withheld, fullness) = if link.queue == Queue::Shape {
            // The other lanes get what they send, up to the share that this one leaves them. Once they
            // want far more, the price makes room for them.
            let (left, wanted) = (1.0 - L4S_SHARE, self.classic_share);
            let others = wanted.min(2.0 * left - wanted).max(0.0);
            let doubt = (delay / RUN_AHEAD_SECONDS).min(1.0);
            (others + doubt * MARGIN, 1.0 - 0.5 * (wanted / left).min(1.0))
        } else {
            (MARGIN, 1.0)
        };
        let bucket = link.rate.seconds_for(link.rate.burst_bytes(FRAME_BYTES));
        Budget::new(
            (SERVICE_SHARE - withheld) * link.rate.bytes_per_second(),
            Duration::from_secs_f64(fullness * bucket),
        )
    }
}

/// The waits, in seconds, over which the chance of a mark rises from 0 to 1.
fn ramp(link: &Link) -> Range<f64> {
    let end = RAMP_END_SECONDS - frames(link, OVERSHOOT_FRAMES);
    let start = frames(link, LEAST_THRESHOLD_FRAMES).max(end / 2.0);
    start..end.max(start)
}

/// In seconds.
fn frames(link: &Link, count: f64) -> f64 {
    link.rate.seconds_for(count * FRAME_BYTES)
}
