//! What one period brought.

use std::time::Duration;

use remark_common::lane::{Lane, LaneBytes};
use remark_common::state::Counters;
use remark_types::WireCost;

/// The longest step that `auto` integrates. One reading says little of a longer stall.
const MAX_CONTROL_STEP: Duration = Duration::from_millis(250);

/// A real queue at one moment. The default is an empty one.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueueReading {
    /// What waits for the link, as the link counts it.
    pub backlog_bytes: f64,
    /// All are empty unless the queue is remark's shaper.
    pub lanes: [LaneBytes; Lane::COUNT],
    /// The shaper had stopped, and has sent nothing since it was mended.
    pub is_asleep: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// The time that really passed, which a late timer makes longer than the period.
    pub elapsed: Duration,
    /// As the link counts them, and with those that were then dropped.
    pub arrived_bytes: f64,
    pub dropped_bytes: f64,
    pub packets: f64,
    /// Marks and drops, one for a whole offloaded packet.
    pub signals: f64,
    pub backlog_bytes: f64,
    /// `None` if a real queue was not read in this period.
    pub lanes: Option<[LaneBytes; Lane::COUNT]>,
    /// The growth of all the counters, for what only one scheme needs.
    pub counted: Counters,
}

impl Sample {
    /// From the growth of the counters over `elapsed`, with the backlog still to be filled in.
    pub fn new(elapsed: Duration, counted: &Counters, cost: WireCost) -> Self {
        Self {
            elapsed,
            arrived_bytes: cost.of(counted.bytes + counted.padding_bytes, counted.packets),
            dropped_bytes: cost.of(counted.dropped_bytes, counted.dropped),
            packets: counted.packets as f64,
            signals: counted.signals as f64,
            backlog_bytes: 0.0,
            lanes: None,
            counted: *counted,
        }
    }

    pub fn admitted_bytes(&self) -> f64 {
        self.arrived_bytes - self.dropped_bytes
    }

    /// The period's length, for a step of an integrator.
    pub(crate) fn control_seconds(&self) -> f64 {
        self.elapsed.min(MAX_CONTROL_STEP).as_secs_f64()
    }

    /// The weight of this period in an exponential average over about `memory`.
    pub(crate) fn weight(&self, memory: Duration) -> f64 {
        probability_of(self.elapsed.div_duration_f64(memory))
    }

    /// Moves an average of the input, in bytes per second, toward this period's.
    pub fn smooth_input(&self, average: f64, memory: Duration) -> f64 {
        let input = self.arrived_bytes / self.elapsed.as_secs_f64().max(1e-9);
        average + self.weight(memory) * (input - average)
    }
}

/// 1 − e^(−exponent).
pub fn probability_of(exponent: f64) -> f64 {
    -(-exponent).exp_m1()
}

/// A ratio of two sums whose past fades.
#[derive(Clone, Copy, Default)]
pub struct Fading {
    pub above: f64,
    pub below: f64,
}

impl Fading {
    pub fn add(&mut self, above: f64, below: f64, fade: f64) {
        *self = Self {
            above: self.above * (1.0 - fade) + above,
            below: self.below * (1.0 - fade) + below,
        };
    }

    pub fn ratio(self) -> Option<f64> {
        (self.below > 0.0).then(|| self.above / self.below)
    }
}
