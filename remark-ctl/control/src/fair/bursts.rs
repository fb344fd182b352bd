//! The part of the queue that the flows in debt have not made. A page's transfers and a video's frames come
//! in bursts, on credit. They are served first, so what is left waiting is mostly the bulk flows' packets.

use std::time::Duration;

use crate::link::Link;
use crate::sample::Sample;

/// The usual load on credit is an average over this long, which is far longer than a burst.
const MEMORY: Duration = Duration::from_secs(2);
/// A burst is taken to clear at this share of what that load leaves of the link. The rest goes to the bulk
/// flows, which need a round trip to slow down.
const CLEARING_SHARE: f64 = 1.0 / 3.0;

#[derive(Default)]
pub struct Bursts {
    /// What they have added to the backlog.
    pub bytes: f64,
    /// The share of the link that is usually sent on credit.
    usual_share: f64,
}

impl Bursts {
    pub fn step(&mut self, sample: &Sample, link: &Link) {
        let (counted, capacity) = (&sample.counted, link.rate.bytes_in(sample.elapsed));
        let owed = (counted.standing_bytes + counted.l4s_queued_bytes) as f64;
        let share = (counted.charged_bytes as f64 - owed).max(0.0) / capacity;
        let cleared = self.usual_share + CLEARING_SHARE * (1.0 - self.usual_share);
        self.bytes = (self.bytes + (share - cleared) * capacity).clamp(0.0, sample.backlog_bytes);
        self.usual_share += sample.weight(MEMORY) * (share.min(1.0) - self.usual_share);
    }
}
