//! A queue that exists only as a number: equation 7 of "Price Computation in REM".

use crate::link::Link;
use crate::sample::Sample;

#[derive(Clone, Copy, Debug, Default)]
pub struct VirtualQueue {
    bytes: f64,
}

impl VirtualQueue {
    pub fn holding(bytes: f64) -> Self {
        Self { bytes }
    }

    pub fn bytes(self) -> f64 {
        self.bytes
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
