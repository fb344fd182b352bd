//! The controller's part in the fair price. It is the parent of all flows or hosts: it reads the link's
//! queue, and runs the clock by which they repay their debts. docs/fair-price.md has the whole rule.

mod bursts;
mod choice;
mod drain;

use std::time::Duration;

use remark_common::params::fair::{FairBrief, FairParams, UNIT_COST};
use remark_common::rule::{
    Allowance, CREDIT_BYTES, INTERVAL_US, LEVEL_BITS, Level, Load, Parent, Tally, Timing,
};

use crate::class::Class;
use crate::law::Period;
use crate::link::{Direction, FRAME_BYTES, Link, Queue};
use crate::overload::Drops;
use crate::policer::Policer;
use crate::sample::{Fading, Sample};
use crate::settings::Settings;
use crate::subscribers::UNKNOWN_SHARE;
use bursts::Bursts;
pub use choice::{Fair, Fairness, Inside, Sharing};
use drain::Drain;

const INTERVAL: Duration = Duration::from_micros(INTERVAL_US as u64);
/// Debts are repaid in this many periods, or usual periods if those are longer. The clock learns of them a
/// period late, and would swing if it were much quicker.
const REPAYMENT_PERIODS: u32 = 6;
const USUAL_PERIOD: Duration = Duration::from_millis(10);
/// The queue's delay counts this many times in that time too. The debts then exceed the queue, so that a
/// long one is always owed by somebody.
const REPAYMENT_DELAYS: f64 = 2.0;
/// On a download a drop wastes the line, so each flow may keep this much in the queue at no price.
const SPARED_ON_DOWNLOAD: f64 = 1.5 * FRAME_BYTES;
/// Where a link is so slow that frames set its target, windows are a few frames, and each signal can be a
/// timeout. A flow may then keep one frame of its own waiting, which is this much on average.
const SPARED_ON_SLOW_LINK: f64 = 0.5 * FRAME_BYTES;

/// On a slow link a credit is no more than the link carries in this time, which is the longest delay that
/// ITU-T G.114 allows in planning a network.
const LONGEST_CREDIT: Duration = Duration::from_millis(400);
/// New flows keep this much of it however many of them there are: TCP's least window.
const LEAST_HEAD_START: f64 = 2.0 * FRAME_BYTES;
/// A flow of short packets is sparse up to this much in half a second, which is three times a call.
const SPARSE_BYTES: f64 = 16e3;
/// On a fast link it may send what the link carries in this time, which is far more than a sample counts for.
const SPARSE_TIME: Duration = Duration::from_millis(10);

/// The packets that start one source's flows may have this share of the link, if that is more than one
/// flow's. A server's answers are all such packets.
const SHARE_OF_NEW_FLOWS: f64 = 0.125;
/// The same for the packets of all sources that are new.
const SHARE_OF_NEW_SOURCES: f64 = 0.5;
/// A sample stands for at most so many seconds of a flow's rate, which is small beside its usual debt.
const QUANTUM_SECONDS: f64 = 0.00025;
/// A class's cost stays within this factor of 1.
const MAX_CLASS_COST: f64 = 64.0;
/// The fair rate and the loss of held flows are averages over this long.
const MEMORY: Duration = Duration::from_millis(400);

pub struct FairSteering {
    link: Parent,
    bursts: Bursts,
    /// What has been charged to accounts, over all that has passed.
    charged: Fading,
    /// How long the standing queue has not been empty.
    stood_for: Duration,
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
            bursts: Bursts::default(),
            charged: Fading::default(),
            stood_for: Duration::ZERO,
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
        self.bursts.step(sample, link);
        let standing = (measured.delay - link.rate.seconds_for(self.bursts.bytes)).max(0.0);
        self.stood_for =
            if standing > 0.0 { self.stood_for + sample.elapsed } else { Duration::ZERO };
        // A burst that clears within an interval is nobody's fault.
        let kept = if self.stood_for >= INTERVAL { standing } else { 0.0 };
        self.is_calm = kept == 0.0 && counted.priced_bytes == 0;
        let load = self.load(kept, measured.unused, sample, link);
        let tally = Tally { bytes: counted.charged_bytes, debts: counted.debts };
        let seconds = sample.elapsed.as_secs_f64();
        self.link.advance(tally, load, microseconds(seconds), &timing(settings, measured.delay));

        let rate = f64::from(self.link.grant_bytes()) / seconds;
        self.bytes_per_second += sample.weight(MEMORY) * (rate - self.bytes_per_second);
        let (held, dropped) = (counted.held_bytes as f64, counted.held_dropped_bytes as f64);
        // A silence after a drop tells nothing here: with a price for each flow, far senders have those too.
        self.near.step(sample, f64::from(held > 0.0), false, link);
        // The share fades once no flow is held.
        let idle = 0.01 * link.rate.bytes_in(sample.elapsed);
        self.held.add(dropped, held.max(idle), sample.weight(MEMORY));
    }

    /// From the seconds of queue that were `kept`, and those of the period that were `unused`.
    fn load(&mut self, kept: f64, unused: f64, sample: &Sample, link: &Link) -> Load {
        // Subscribers have no accounts here, and a queue of theirs must not starve the flows that do. So
        // those have room up to the share that is kept for them, and all of the wait only from twice that.
        let charged = sample.counted.charged_bytes as f64;
        self.charged.add(charged, sample.admitted_bytes(), sample.weight(MEMORY));
        let blamed = (self.charged.ratio().unwrap_or(1.0) / UNKNOWN_SHARE - 1.0).clamp(0.0, 1.0);
        let reserved = UNKNOWN_SHARE * link.rate.bytes_in(sample.elapsed) - charged;
        let room = (unused * link.rate.bytes_per_second()).max((1.0 - blamed) * reserved);
        Load {
            wait_us: microseconds(blamed * kept),
            room_bytes: room as u32,
            slack_us: microseconds(INTERVAL.as_secs_f64() * room / (charged + room).max(1.0)),
        }
    }

    fn allowance(&self, settings: &Settings, delay: f64) -> Allowance {
        let link = &settings.link;
        // On a fast link that is little, and a flow may be as far ahead as the bulk flows are.
        let credit = link
            .rate
            .bytes_in(LONGEST_CREDIT)
            .min(CREDIT_BYTES.into())
            .max(link.rate.bytes_in(INTERVAL).min(self.link.mean_debt().into()));
        // Head starts together keep the standing queue waiting for about an interval at most.
        let used = self.bursts.bytes / link.rate.bytes_in(INTERVAL);
        Allowance {
            timing: timing(settings, delay),
            credit_bytes: credit.max(LEAST_HEAD_START) as u32,
            head_start_bytes: (credit * (1.0 - used)).max(LEAST_HEAD_START) as u32,
            // So the queue that a bulk flow makes is at once its own.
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
        QUANTUM_SECONDS * self.bytes_per_second / classes.iter().map(cost_of).fold(1.0, f64::max)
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
        let fixed = |cost: f64| (cost * f64::from(UNIT_COST)).ceil() as u32;
        let cost_for = |share: f64| fixed(1.0 / (share * flows).max(1.0));
        let mut class_costs = [0; _];
        for (class, account) in classes.iter().zip(accounts) {
            class_costs[account as usize] = fixed(cost_of(class));
        }
        let (mut parent, allowance) = (self.link, self.allowance(settings, delay));
        parent.least_level = Level::from_fixed((given_level * f64::from(1 << LEVEL_BITS)) as u32);
        FairParams {
            brief: FairBrief {
                link: parent,
                sparse_bytes: link.rate.bytes_in(SPARSE_TIME).max(SPARSE_BYTES) as u32,
                has_hosts: (fairness.fair == Fair::Hosts).into(),
                is_calm: (self.is_calm && given_level == 0.0 && link.queue != Queue::Shape).into(),
            },
            allowance,
            // Its flows' sawteeth take a host under its share, and it needs credit to make that up.
            host_allowance: Allowance { bulk_credit_bytes: allowance.credit_bytes, ..allowance },
            cost_of_new_flows: cost_for(SHARE_OF_NEW_FLOWS),
            cost_of_new_sources: cost_for(SHARE_OF_NEW_SOURCES),
            flows_in_debt: flows as u32,
            class_costs,
        }
    }
}

/// For a link whose whole queue has this `delay`, in seconds.
fn timing(Settings { link, direction, .. }: &Settings, delay: f64) -> Timing {
    let least = REPAYMENT_PERIODS * link.period.max(USUAL_PERIOD);
    let spared_bytes = match direction {
        Some(Direction::Download) => SPARED_ON_DOWNLOAD,
        _ if link.working_target() > link.target.as_secs_f64() => SPARED_ON_SLOW_LINK,
        _ => 0.0,
    };
    Timing {
        // TCP's queue is a sawtooth, whose mean is half of its peak.
        target_us: microseconds(link.working_target() / 2.0),
        repayment_us: microseconds(least.as_secs_f64() + REPAYMENT_DELAYS * delay),
        spared_bytes: spared_bytes as u32,
    }
}

fn microseconds(seconds: f64) -> u32 {
    (seconds * 1e6) as u32
}

/// TCP's rate goes as 1/√price, so a class keeps the share that it has with one price for all.
fn cost_of(class: &Class) -> f64 {
    class.epsilon.sqrt().clamp(1.0 / MAX_CLASS_COST, MAX_CLASS_COST)
}
