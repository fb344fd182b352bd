//! How long a flow must have been silent before it may move to an earlier lane. Any sooner, and it
//! could overtake its own packets.

use std::time::Duration;

use remark_common::lane::{Lane, LaneBytes};

use crate::link::Link;
use crate::sample::Sample;

#[derive(Default)]
pub struct Drain([Watch; Lane::COUNT]);

/// Waits for the packets of one reading of a lane to leave, and then for those of the reading at that time.
#[derive(Default)]
struct Watch {
    reading: LaneBytes,
    since_reading: Duration,
    /// No packet in the lane has waited for longer.
    longest_wait: Duration,
}

impl Drain {
    pub fn step(&mut self, sample: &Sample) {
        for (index, watch) in self.0.iter_mut().enumerate() {
            watch.since_reading += sample.elapsed;
            watch.longest_wait += sample.elapsed;
            let now = sample.lanes.as_ref().map(|lanes| lanes[index]);
            if let Some(reading) = now.filter(|it| it.has_cleared(watch.reading)) {
                let is_empty = reading.waiting == 0;
                let longest_wait = if is_empty { Duration::ZERO } else { watch.since_reading };
                *watch = Watch { reading, since_reading: Duration::ZERO, longest_wait };
            }
        }
    }

    /// A packet has the time of its period's start, and may have come just after the lanes were read.
    pub fn silences_ms(&self, link: &Link) -> [u32; Lane::COUNT] {
        let silence_ms = |watch: &Watch| (watch.longest_wait + link.period * 3 / 2).as_millis() + 1;
        self.0.each_ref().map(|watch| silence_ms(watch).try_into().unwrap_or(u32::MAX))
    }
}
