//! The controller's part in the fair price. The link's law says how many signals to give, and this says
//! to whom: to the flows that have sent more than the fair rate. docs/fair-price.md has the whole method.

mod choice;
mod drain;
mod leniency;
mod newcomers;
mod rate;
mod traffic;

use std::time::Duration;

use remark_common::params::Quantum;
use remark_common::params::fair::{
    COST_BITS, FairBrief, FairParams, HOST_SLOPE_BITS, LEVEL_BITS, SLOPE_BITS,
};

use crate::class::Class;
use crate::law::Period;
use crate::link::{FRAME_BYTES, Link};
use crate::overload::Drops;
use crate::sample::{Fading, Sample};
pub use choice::{Fair, Fairness, Inside, Sharing};
use drain::Drain;
use leniency::Leniency;
use newcomers::{Newcomers, idle_time};
use rate::{Capacity, FairRate};
use traffic::Traffic;

/// A flow's excess per second of debt.
const EXCESS_PER_SECOND: f64 = 4.0;
/// A debt is 31 bits of bytes, which must reach the top excess at any rate.
const LEAST_SLOPE: f64 = 2.0 / (1 << 30) as f64;
/// The most level per unit of excess.
const MAX_SCALE: f64 = 10.0;
/// The cost of a host's flows doubles this often per second of its debt.
const HOST_GAIN: f64 = 1.4;
/// The fair rate that debts are measured in is an average over this long, or over the second time
/// while senders are near.
const RATE_MEMORY: Duration = Duration::from_millis(1_500);
const NEAR_RATE_MEMORY: Duration = Duration::from_millis(500);
/// It stays within this factor of the average over the time that follows.
const RECENT_FACTOR: f64 = 2.0;
const RECENT_MEMORY: Duration = Duration::from_millis(100);

/// What a flow may send at no price, which is all of most web transfers. On a slow link it is what the
/// link carries in the first time that follows, and on a fast one what the flow earns in the second.
const CREDIT_BYTES: f64 = 96e3;
const LONGEST_CREDIT: Duration = Duration::from_millis(400);
const CREDIT_SECONDS: f64 = 0.08;
const LEAST_CREDIT_BYTES: f64 = 2.0 * FRAME_BYTES;
/// A bulk flow keeps at most so many seconds of the fair rate. With more, many slow flows would together
/// run free for long enough to make the queue swing.
const BULK_CREDIT_SECONDS: f64 = 0.2;
/// The credit shrinks once the backlog is over twice the target by this share of it.
const BEARABLE_CREDIT: f64 = 0.75;
/// The fast lane takes a frame of a flow and some short packets. The short lane takes TCP's first window,
/// unless that would keep the standing queue waiting for longer than the time that follows.
const SPARSE_BYTES: f64 = 1.5 * FRAME_BYTES;
const SHORT_BYTES: f64 = 10.25 * FRAME_BYTES;
const LONGEST_SHORT: Duration = Duration::from_millis(50);
/// A sample stands for at most so many seconds of a flow's rate, which is a thousandth of an excess.
const QUANTUM_SECONDS: f64 = 0.00025;
/// A slow flow may well have a few samples in one period, and must not lose its lane for that.
const SAMPLES_BY_CHANCE: f64 = 4.5;

/// A class's cost stays within this factor of 1.
const MAX_CLASS_COST: f64 = 64.0;
const HELD_MEMORY: Duration = Duration::from_millis(400);

pub struct FairSteering {
    traffic: Traffic,
    rate: FairRate,
    /// The fair rate's average.
    pub bytes_per_second: f64,
    recent_rate: f64,
    /// In bytes, modulo 2³².
    clock: f64,
    scale: f64,
    leniency: Leniency,
    drain: Drain,
    credit_bytes: f64,
    newcomers: Newcomers,
    held: Fading,
}

impl FairSteering {
    pub fn new(link: &Link) -> Self {
        Self {
            traffic: Traffic::default(),
            rate: FairRate::default(),
            bytes_per_second: link.rate.bytes_per_second(),
            recent_rate: link.rate.bytes_per_second(),
            clock: 0.0,
            scale: 0.0,
            leniency: Leniency::new(link),
            drain: Drain::default(),
            credit_bytes: usual_credit(link),
            newcomers: Newcomers::new(link),
            held: Fading::default(),
        }
    }

    /// `rho` is the share of the rate to fill, and `exponent` the link's price · ln φ.
    pub fn step(&mut self, period: &Period, rho: f64, exponent: f64, classes: &[Class]) {
        let (&Period { sample, link, .. }, counted) = (period, &period.sample.counted);
        self.traffic.add(sample, link);
        self.drain.step(sample, link);
        let capacity = Capacity {
            rho,
            highest_cost: highest_cost(classes),
            has_share_fallen: self.leniency.has_share_fallen(),
        };
        let rate = self.rate.step(period, &self.traffic, capacity, self.bytes_per_second);
        let memory = if self.rate.are_senders_near() { NEAR_RATE_MEMORY } else { RATE_MEMORY };
        // In logarithms, since the rate can fall a thousandfold when flows start on an idle link.
        let toward = |average: f64, memory| average * (rate / average).powf(sample.weight(memory));
        self.recent_rate = toward(self.recent_rate, RECENT_MEMORY);
        self.bytes_per_second = toward(self.bytes_per_second, memory)
            .clamp(self.recent_rate / RECENT_FACTOR, self.recent_rate * RECENT_FACTOR);
        let allowed = (rate * sample.elapsed.as_secs_f64()).min(f64::from(u32::MAX / 2));
        self.clock = (self.clock + allowed) % 32f64.exp2();
        // The flows in debt get as many signals as all would under one price.
        let Traffic { admitted, weighted, .. } = self.traffic;
        self.scale = (exponent * admitted / weighted.max(1e-9)).sqrt().min(MAX_SCALE);
        self.leniency.step(period, &self.traffic, self.held_probability());
        // It grows no faster than flows can earn it.
        self.credit_bytes = self.credit_for(sample, link).min(self.credit_bytes + allowed / 2.0);
        self.newcomers.step(period, rate, admitted / (rho * link.rate.bytes_per_second()));
        let [held, dropped] = [counted.held_bytes, counted.held_dropped_bytes]
            .map(|it| (it + counted.refused_bytes) as f64);
        // The share fades once no flow is held.
        let idle = 0.01 * link.rate.bytes_in(sample.elapsed);
        self.held.add(dropped, held.max(idle), sample.weight(HELD_MEMORY));
    }

    /// Debts cannot hold very near senders to the link's `bytes_per_second`, so its token bucket does.
    pub fn drops(&self, bytes_per_second: f64) -> Drops {
        let policed = |policer| Drops { heavy: 1.0, policer, ..Drops::default() };
        self.rate.policer(bytes_per_second).map(policed).unwrap_or_default()
    }

    /// A long queue shows that the flows cannot all have their credit.
    fn credit_for(&self, sample: &Sample, link: &Link) -> f64 {
        let (usual, capacity) = (usual_credit(link), link.rate.bytes_per_second());
        let bearable = BEARABLE_CREDIT * usual + 2.0 * link.working_target() * capacity;
        let full = usual.max(CREDIT_SECONDS * self.bytes_per_second.min(capacity));
        (full / (sample.backlog_bytes / bearable).max(1.0).powi(3)).clamp(LEAST_CREDIT_BYTES, 1e9)
    }

    /// The share of their bytes that flows lose for ignoring their price.
    pub fn held_probability(&self) -> f64 {
        self.held.ratio().filter(|share| *share > 0.01).unwrap_or(0.0)
    }

    /// The most that one packet may count for.
    pub fn bearable_quantum(&self, fairness: Fairness, classes: &[Class]) -> f64 {
        // The flows of a host that is over its share may each have any small part of the rate.
        if fairness.fair == Fair::Hosts && self.traffic.excess().is_some() {
            return 0.0;
        }
        QUANTUM_SECONDS * self.bytes_per_second / highest_cost(classes)
    }

    /// The classes get their counters from `accounts`, in order.
    pub fn params(
        &self,
        fairness: Fairness,
        link: &Link,
        quantum: Quantum,
        classes: &[Class],
        accounts: impl Iterator<Item = u32>,
    ) -> FairParams {
        let rate = self.bytes_per_second;
        let fixed = |value: f64, bits: u32| (value * f64::from(bits).exp2()) as u64;
        let has_hosts = fairness.fair == Fair::Hosts;
        let [newcomers_of_host, newcomers] = self.newcomers.budgets(link, has_hosts);
        let by_chance = SAMPLES_BY_CHANCE * f64::from(quantum.bytes());
        let mut class_costs = [0; _];
        for (class, account) in classes.iter().zip(accounts) {
            class_costs[account as usize] = fixed(cost_of(class), COST_BITS) as u32;
        }
        FairParams {
            brief: FairBrief {
                slope: fixed(
                    (EXCESS_PER_SECOND / rate / self.leniency.relief).clamp(LEAST_SLOPE, 1e-3),
                    SLOPE_BITS,
                ),
                scale: fixed(self.scale, LEVEL_BITS),
                short_bytes: (link.rate.bytes_in(LONGEST_SHORT).min(SHORT_BYTES))
                    .min(self.credit_bytes)
                    .max(2.0 * by_chance) as u32,
                sparse_bytes: SPARSE_BYTES.max(by_chance) as u32,
            },
            newcomers_of_host,
            newcomers,
            host_slope: if has_hosts {
                fixed(HOST_GAIN / rate, HOST_SLOPE_BITS).clamp(1, 1 << 31)
            } else {
                0
            },
            clock: self.clock as u32,
            credit_bytes: self.credit_bytes as u32,
            bulk_credit_bytes: (BULK_CREDIT_SECONDS * rate)
                .max(LEAST_CREDIT_BYTES)
                .min(self.credit_bytes) as u32,
            forgives: (self.leniency.has_share_fallen() || self.rate.has_least_windows).into(),
            has_large_windows: self.rate.has_large_windows.into(),
            idle_ms: idle_time(link, rate).as_millis() as u32,
            short_drain_ms: self.drain.short_ms(link),
            standing_drain_ms: self.drain.standing_ms(link),
            flows_in_debt: self.traffic.indebted_flows as u32,
            class_costs,
        }
    }
}

fn usual_credit(link: &Link) -> f64 {
    link.rate.bytes_in(LONGEST_CREDIT).clamp(LEAST_CREDIT_BYTES, CREDIT_BYTES)
}

fn highest_cost(classes: &[Class]) -> f64 {
    classes.iter().map(cost_of).fold(1.0, f64::max)
}

/// TCP's rate goes as 1/√price, so a class keeps the share that it has with one price for all.
fn cost_of(class: &Class) -> f64 {
    class.epsilon.sqrt().clamp(1.0 / MAX_CLASS_COST, MAX_CLASS_COST)
}
