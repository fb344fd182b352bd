//! A queue that exists only as a number: equation 7 of "Price Computation in REM".

use crate::link::{Link, Queue};
use crate::sample::{QueueReading, Sample};

#[derive(Clone, Copy, Debug, Default)]
pub struct VirtualQueue {
    bytes: f64,
}

impl VirtualQueue {
    pub fn bytes(self) -> f64 {
        self.bytes
    }

    /// Fills in a `sample`'s queue from the `reading` of a real one. This queue follows along: it is the link's
    /// own under `--queue virtual`, and otherwise stands in for a reading that has not come.
    pub fn fill_in(&mut self, sample: &mut Sample, reading: Option<QueueReading>, link: &Link) {
        let is_real = link.queue != Queue::Virtual;
        sample.lanes = if is_real { reading.map(|it| it.lanes) } else { Some(Default::default()) };
        sample.backlog_bytes = match reading.filter(|_| is_real) {
            Some(reading) => {
                self.bytes = reading.backlog_bytes;
                // No sender has made that queue, and only a packet that passes can wake the shaper.
                if reading.is_asleep { 0.0 } else { reading.backlog_bytes }
            }
            None => self.follow(sample, link),
        };
    }

    /// The backlog after a period on a link that serves at its rate.
    pub fn follow(&mut self, sample: &Sample, link: &Link) -> f64 {
        let served = link.rate.bytes_in(sample.elapsed);
        self.advance(sample.admitted_bytes(), served, link.buffer_bytes())
    }

    /// Returns the new backlog. Like a real buffer, it holds no more than `limit`.
    pub fn advance(&mut self, arrived: f64, served: f64, limit: f64) -> f64 {
        self.bytes = (self.bytes + arrived - served).clamp(0.0, limit);
        self.bytes
    }
}
