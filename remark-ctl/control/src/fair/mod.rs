//! The controller's part in the fair price. It is the parent of all flows or hosts: it reads the link's
//! queue, and runs the clock by which they repay their debts. docs/fair-price.md has the whole rule.

mod choice;
mod drain;

use std::time::Duration;

use remark_common::params::CLASS_ACCOUNTS;
use remark_common::params::fair::{FairBrief, FairParams, UNIT_COST};
use remark_common::rule::{
    self, Allowance, INTERVAL_US, LEAST_TARGET_BYTES, LEVEL_BITS, LONGEST_SAMPLE_NS, Level, Load,
    PARTS_FOR_NEW_FLOWS, Parent, Reading, Tally, Timing, sparse_bytes,
};

use crate::class::Class;
use crate::law::Period;
use crate::link::{Direction, FRAME_BYTES, Link, Queue};
use crate::overload::Drops;
use crate::policer::Policer;
use crate::sample::{Fading, Sample};
use crate::settings::Settings;
use crate::subscribers::UNKNOWN_SHARE;
pub use choice::{Fair, Fairness, Inside, Sharing};
use drain::Drain;

const INTERVAL: Duration = Duration::from_micros(INTERVAL_US as u64);
/// On a download a drop wastes the line, so each flow may keep this much in the queue at no price.
const SPARED_ON_DOWNLOAD: f64 = FRAME_BYTES;
/// The packets of all sources that are new may have this share of the link, if that is more than one flow's.
const SHARE_OF_NEW_SOURCES: f64 = 0.5;
/// A class's cost stays within this factor of 1.
const MAX_CLASS_COST: f64 = 64.0;
/// The fair rate and the loss of held flows are averages over this long.
const MEMORY: Duration = Duration::from_millis(400);

pub struct FairSteering {
    link: Parent,
    queue: rule::Queue,
    /// What has been charged to accounts, over all that has passed.
    charged: Fading,
    /// In the last period no queue was kept, and no flow had a price.
    is_calm: bool,
    /// The fair rate's average.
    bytes_per_second: f64,
    drain: Drain,
    /// Tells of senders that are very near.
    near: Policer,
    held: Fading,
}

impl FairSteering {
    pub fn new(link: &Link) -> Self {
        // A new link has been idle. With no room to its name, the first period's packets would all be in debt.
        let (mut idle, room_bytes) = (Parent::default(), link.rate.bytes_in(link.period) as u32);
        idle.advance(
            Tally::default(),
            Load { room_bytes, ..Load::default() },
            0,
            &Timing::default(),
        );
        Self {
            link: idle,
            queue: rule::Queue::default(),
            charged: Fading::default(),
            is_calm: false,
            bytes_per_second: link.rate.bytes_per_second(),
            drain: Drain::default(),
            near: Policer::default(),
            held: Fading::default(),
        }
    }

    pub fn step(&mut self, &Period { sample, link, measured, .. }: &Period, settings: &Settings) {
        let counted = &sample.counted;
        self.drain.step(sample);
        let in_time = |bytes: f64| microseconds(link.rate.seconds_for(bytes));
        let owed = counted.standing_bytes + counted.l4s_queued_bytes;
        let kept_us = self.queue.step(Reading {
            elapsed_us: microseconds(sample.elapsed.as_secs_f64()),
            on_credit_us: in_time(counted.charged_bytes.saturating_sub(owed) as f64),
            backlog_us: in_time(sample.backlog_bytes),
            wait_us: microseconds(measured.delay),
        });
        self.is_calm = kept_us == 0 && counted.priced_bytes == 0;
        let load = self.load(kept_us, measured.unused, sample, link);
        let tally = Tally { bytes: counted.charged_bytes, debts: counted.debts };
        let seconds = sample.elapsed.as_secs_f64();
        self.link.advance(tally, load, microseconds(seconds), &timing(settings, measured.delay));

        let rate = f64::from(self.link.grant_bytes()) / seconds;
        self.bytes_per_second += sample.weight(MEMORY) * (rate - self.bytes_per_second);
        let (held, dropped) = (counted.held_bytes as f64, counted.held_dropped_bytes as f64);
        self.near.step(sample, f64::from(held > 0.0), link);
        // The share fades once no flow is held.
        let idle = 0.01 * link.rate.bytes_in(sample.elapsed);
        self.held.add(dropped, held.max(idle), sample.weight(MEMORY));
    }

    /// From the wait that was kept, and the seconds of the period that were `unused`.
    fn load(&mut self, kept_us: u32, unused: f64, sample: &Sample, link: &Link) -> Load {
        // Subscribers have no accounts here, and a queue of theirs must not starve the flows that do. So
        // those have room up to the share that is kept for them, and all of the wait only from twice that.
        let charged = sample.counted.charged_bytes as f64;
        self.charged.add(charged, sample.admitted_bytes(), sample.weight(MEMORY));
        let blamed = (self.charged.ratio().unwrap_or(1.0) / UNKNOWN_SHARE - 1.0).clamp(0.0, 1.0);
        let reserved = UNKNOWN_SHARE * link.rate.bytes_in(sample.elapsed) - charged;
        let room = (unused * link.rate.bytes_per_second()).max((1.0 - blamed) * reserved);
        Load::new((blamed * f64::from(kept_us)) as u32, room as u32, sample.counted.charged_bytes)
    }

    fn allowance(&self, settings: &Settings, delay: f64) -> Allowance {
        let link = &settings.link;
        Allowance {
            timing: timing(settings, delay),
            credits: self.queue.credits(&self.link, link.rate.bytes_in(INTERVAL) as u64),
            bulk_credit_bytes: 0,
            idle_ms: INTERVAL.max(3 * link.period).as_millis() as u32,
            drain_ms: self.drain.silences_ms(link),
        }
    }

    /// In bytes per second.
    pub fn fair_rate(&self, link: &Link) -> f64 {
        self.bytes_per_second.clamp(0.0, link.rate.bytes_per_second())
    }

    /// Debts cannot hold very near senders to the link's `bytes_per_second`, so its token bucket does.
    pub fn drops(&self, bytes_per_second: f64) -> Drops {
        if !self.near.is_on() {
            return Drops::default();
        }
        Drops { heavy: 1.0, policer: self.near.budget(bytes_per_second), ..Drops::default() }
    }

    /// The share of their bytes that flows lose for ignoring their price.
    pub fn held_probability(&self) -> f64 {
        self.held.ratio().filter(|share| *share > 0.01).unwrap_or(0.0)
    }

    /// The most that one packet may count for.
    pub fn bearable_quantum(&self, fairness: Fairness, classes: &[Class]) -> f64 {
        // The flows of a host that is over its share may each have any small part of the rate.
        if fairness.fair == Fair::Hosts && self.link.mean_debt() != 0 {
            return 0.0;
        }
        let bytes = LONGEST_SAMPLE_NS as f64 / 1e9 * self.bytes_per_second;
        bytes / classes.iter().map(cost_of).fold(1.0, f64::max)
    }

    /// For a queue of `delay` seconds. Flows in debt pay at least `given_level`. The classes get their
    /// counters from `accounts`, in order.
    pub fn params(
        &self,
        settings: &Settings,
        delay: f64,
        given_level: f64,
        accounts: impl Iterator<Item = u32>,
    ) -> FairParams {
        let Settings { link, fairness, classes, .. } = settings;
        let flows = link.rate.bytes_per_second() / self.fair_rate(link).max(1.0);
        let cost_for = |share: f64| fixed_cost(1.0 / (share * flows).max(1.0));
        let (mut parent, allowance) = (self.link, self.allowance(settings, delay));
        parent.least_level = Level::from_fixed((given_level * f64::from(1 << LEVEL_BITS)) as u32);
        FairParams {
            brief: FairBrief {
                link: parent,
                sparse_bytes: sparse_bytes(link.rate.bytes_in(INTERVAL) as u64),
                has_hosts: (fairness.fair == Fair::Hosts).into(),
                is_calm: (self.is_calm && given_level == 0.0 && link.queue != Queue::Shape).into(),
            },
            allowance,
            // Its flows' sawteeth take a host under its share, and it needs credit to make that up.
            host_allowance: Allowance {
                bulk_credit_bytes: allowance.credits.steady_bytes,
                ..allowance
            },
            cost_of_new_flows: cost_for(1.0 / f64::from(PARTS_FOR_NEW_FLOWS)),
            cost_of_new_sources: cost_for(SHARE_OF_NEW_SOURCES),
            flows_in_debt: flows as u32,
            class_costs: class_costs(classes, accounts),
        }
    }
}

/// For a link whose whole queue has this `delay`, in seconds.
fn timing(Settings { link, direction, .. }: &Settings, delay: f64) -> Timing {
    let [target_us, least_us, period_us, wait_us] = [
        link.target.as_secs_f64(),
        link.rate.seconds_for(LEAST_TARGET_BYTES.into()),
        link.period.as_secs_f64(),
        delay,
    ]
    .map(microseconds);
    let timing = Timing::new(target_us, least_us, period_us, wait_us);
    match direction {
        Some(Direction::Download) => Timing { spared_bytes: SPARED_ON_DOWNLOAD as u32, ..timing },
        _ => timing,
    }
}

/// By the `accounts` of the `classes`, which are in the same order.
pub fn class_costs(
    classes: &[Class],
    accounts: impl Iterator<Item = u32>,
) -> [u32; CLASS_ACCOUNTS as usize] {
    let mut costs = [0; _];
    for (class, account) in classes.iter().zip(accounts) {
        costs[account as usize] = fixed_cost(cost_of(class));
    }
    costs
}

fn fixed_cost(cost: f64) -> u32 {
    (cost * f64::from(UNIT_COST)).ceil() as u32
}

fn microseconds(seconds: f64) -> u32 {
    (seconds * 1e6) as u32
}

/// TCP's rate goes as 1/√price, so a class keeps the share that it has with one price for all.
fn cost_of(class: &Class) -> f64 {
    class.epsilon.sqrt().clamp(1.0 / MAX_CLASS_COST, MAX_CLASS_COST)
}
