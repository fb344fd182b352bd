//! The time that the program takes per packet, beside an empty program.
//!
//! The kernel's test run reuses its buffer, so a small program in front restores the header
//! before every run. Its own cost is measured in front of the empty program, and taken off.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use remark_common::state::Counters;
use remark_control::subscribers::{
    Both, Circuit, Plan, Steering, SubscriberTable, Subscribers, flatten,
};
use remark_control::{Controller, Fair, Inside, Sample, Scheme};
use remark_linux::bpf::{CircuitMaps, Stopwatch, Subject, Variant};
use remark_linux::cpu::{allowed_cpus, pin_to};
use remark_settings::Options;
use remark_types::units::Rate;
use remark_types::{Framing, Hook, WireCost};
use serde::Serialize;

use super::{frame, typical};
use crate::testbed::join;

/// What the seventeen bits of the packets' counter make.
const MANY_FLOWS: u32 = 1 << 17;
/// The reference value takes several spans to come down to that of such small packets.
const WARM_UP: Duration = Duration::from_secs(1);
const ROUNDS: usize = 16;
/// Long beside the skew between two threads, and well within a price's lifetime.
const RUN: Duration = Duration::from_millis(15);
/// With remark's own time this comes to just under a span. Every slot ends one in each run, so
/// a shorter run would overstate their share of continuous traffic, and a longer one understate it.
const CROWD_RUN: Duration = Duration::from_millis(70);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Case {
    pub hook: Hook,
    pub scheme: Scheme,
    pub fair: Fair,
    pub ip_version: u8,
    /// On each core.
    pub flows: u32,
    pub cores: usize,
    /// With a number, each flow has an address of its own, and so many of those have a circuit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub circuits: Option<u32>,
}

#[derive(Debug, Serialize)]
pub struct Cost {
    #[serde(flatten)]
    pub case: Case,
    pub empty_ns: f64,
    pub remark_ns: f64,
    pub ratio: f64,
    /// As counted by the program, which shows that the packets were fresh.
    pub marked_share: f64,
}

/// The hooks and schemes that `options` name, or all. Both tc hooks run one program.
pub fn cases(options: &Options) -> Result<Vec<Case>> {
    let most_cores = allowed_cpus()?.len().min(2);
    let mut cases = Vec::new();
    let schemes =
        options.scheme.map_or(<Scheme as clap::ValueEnum>::value_variants().into(), |it| vec![it]);
    // The fair price is last, and only with the default scheme, unless it is asked for.
    let by_default = (options.fair.is_none() && schemes.contains(&Scheme::Rem))
        .then_some((Scheme::Rem, Fair::Flows));
    let named = schemes.iter().map(|scheme| (*scheme, options.fair.unwrap_or(Fair::Off)));
    for (scheme, fair) in named.chain(by_default) {
        for hook in options.hook.map_or(vec![Hook::Egress, Hook::Xdp], |hook| vec![hook]) {
            for ip_version in [4, 6] {
                for &flows in
                    if scheme == Scheme::Value || scheme == Scheme::Rem && fair != Fair::Off {
                        &[1, MANY_FLOWS][..]
                    } else {
                        &[1]
                    }
                {
                    cases.extend((1..=most_cores).map(|cores| Case {
                        hook,
                        scheme,
                        fair,
                        ip_version,
                        flows,
                        cores,
                        circuits: None,
                    }));
                }
            }
        }
    }
    // A price above 1, for one, leaves out MLP.
    cases.retain(|case| Options { scheme: Some(case.scheme), ..options.clone() }.check().is_ok());
    Ok(cases)
}

/// Pairs of cases that differ only in whether there are subscribers.
pub fn with_and_without_circuits(options: &Options) -> Result<Vec<Case>> {
    let mut cases = cases(&Options::of("scheme=rem fair=flows").overridden_by(options))?;
    cases.retain(|case| case.flows > 1);
    Ok(cases
        .into_iter()
        .flat_map(|case| [0, MANY_FLOWS].map(|count| Case { circuits: Some(count), ..case }))
        .collect())
}

/// A circuit for each source that the counter makes, in an order that no cache can foresee.
fn subscribers(first: IpAddr) -> SubscriberTable {
    let mut addresses: Vec<IpAddr> = (0..MANY_FLOWS)
        .map(|n| match first {
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() >> 17 << 17 | n).into(),
            IpAddr::V6(first) => {
                Ipv6Addr::from_bits(first.to_bits() >> 17 << 17 | u128::from(n)).into()
            }
        })
        .collect();
    fastrand::shuffle(&mut addresses);
    let [min, max] = [0, 100_000_000].map(Rate::from_bits_per_second);
    let plans = Both { download: Plan { min, max }, upload: Plan { min, max } };
    let circuits = addresses
        .iter()
        .map(|_| Circuit { id: "".into(), name: "".into(), node: None, plans })
        .collect();
    let ranges = flatten(addresses.into_iter().map(Into::into).zip(0..));
    SubscriberTable(Arc::new(Subscribers { circuits, nodes: Vec::new(), ranges }))
}

/// The `cases` take turns, so that they can be compared with each other too.
pub fn measure(cases: &[Case], options: &Options) -> Result<Vec<Cost>> {
    let mut rigs: Vec<_> =
        cases.iter().map(|case| Rig::new(*case, options)).collect::<Result<_>>()?;
    for _ in 0..ROUNDS {
        rigs.iter_mut().try_for_each(Rig::round)?;
    }
    rigs.iter().map(Rig::cost).collect()
}

/// One case, loaded and warm.
struct Rig {
    case: Case,
    controller: Controller,
    flow_key: u64,
    stopwatch: Stopwatch,
    /// About what a packet takes with no program.
    each: Duration,
    counted: (Counters, Instant),
    /// The counters after the warm-up.
    opening: Counters,
    /// The nanoseconds of the empty program, and of remark.
    rounds: Vec<(f64, f64)>,
}

impl Rig {
    fn new(case: Case, options: &Options) -> Result<Self> {
        let mut settings =
            Options { scheme: Some(case.scheme), fair: Some(case.fair), ..options.clone() }
                .resolve()?;
        let address: IpAddr = match case.ip_version {
            4 => Ipv4Addr::new(192, 0, 2, 1).into(),
            _ => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        };
        let mut circuits = None;
        if case.circuits.is_some_and(|count| count > 0) {
            let table = settings.subscribers.insert(subscribers(address));
            let maps = circuits
                .insert(Arc::new(CircuitMaps::create(&table.ranges, table.circuits.len())?));
            settings.fairness.inside = Inside::Source;
            Steering::new(table.clone(), Inside::Source, &mut &**maps);
        }
        let controller = Controller::new(settings);
        // The packet's id, so that every probe type comes in turn, its destination port, or the end of its source.
        let counter = match (case.scheme, case.ip_version) {
            (Scheme::Mlp, 4) => 18,
            (Scheme::Mlp, _) => 64,
            _ if case.flows == 1 => 0,
            (_, 4) if case.circuits.is_some() => 28,
            _ if case.circuits.is_some() => 36,
            (_, 4) => 36,
            _ => 56,
        };
        let features = Controller::features_for(controller.settings(), Framing::ETHERNET);
        let mut stopwatch = Stopwatch::new(
            case.hook,
            Variant { features, circuits },
            frame([2; 6], address, address)?,
            counter,
        )?;
        stopwatch.select(Subject::RefreshedEmpty)?;
        let mut this = Self {
            case,
            controller,
            flow_key: fastrand::u64(..),
            each: stopwatch.time(100_000, 0)?.max(Duration::from_nanos(1)),
            stopwatch,
            counted: (Counters::default(), Instant::now()),
            opening: Counters::default(),
            rounds: Vec::new(),
        };
        let warm_at = Instant::now() + if case.scheme == Scheme::Value { WARM_UP } else { RUN };
        while Instant::now() < warm_at {
            this.time(Subject::RefreshedRemark)?;
        }
        Ok(Self { opening: this.stopwatch.plane.counters()?, ..this })
    }

    fn time(&mut self, subject: Subject) -> Result<f64> {
        let Self { case, controller, stopwatch, .. } = self;
        let is_crowd = subject == Subject::RefreshedRemark && case.flows > 1;
        let repeat = if is_crowd { CROWD_RUN } else { RUN }.div_duration_f64(self.each) as u32;
        stopwatch.select(subject)?;
        // Keeps the reference value and the sampling current, as the daemon does.
        let counters = stopwatch.plane.counters()?;
        let (before, at) = std::mem::replace(&mut self.counted, (counters, Instant::now()));
        controller.step(&Sample::new(
            at.elapsed(),
            &counters.zip(before, u64::wrapping_sub),
            WireCost::default(),
        ));
        stopwatch.plane.publish(
            controller.params(Framing::ETHERNET, self.flow_key, 0..),
            controller.new_tables(),
        )?;
        nanoseconds_on(&allowed_cpus()?[..case.cores], stopwatch, repeat)
    }

    fn round(&mut self) -> Result<()> {
        let empty = self.time(Subject::Empty)?;
        let remark =
            empty - self.time(Subject::RefreshedEmpty)? + self.time(Subject::RefreshedRemark)?;
        self.rounds.push((empty, remark));
        Ok(())
    }

    fn cost(&self) -> Result<Cost> {
        let empty_ns = typical(self.rounds.iter().map(|(empty, _)| *empty));
        let remark_ns =
            empty_ns + typical(self.rounds.iter().map(|(empty, remark)| remark - empty));
        let counters = self.stopwatch.plane.counters()?.zip(self.opening, u64::wrapping_sub);
        let marked_share = counters.raised() as f64 / counters.packets as f64;
        Ok(Cost { case: self.case, empty_ns, remark_ns, ratio: remark_ns / empty_ns, marked_share })
    }
}

/// The mean time per packet, with all the CPUs running at once.
fn nanoseconds_on(cpus: &[usize], stopwatch: &Stopwatch, repeat: u32) -> Result<f64> {
    let start = Barrier::new(cpus.len());
    let run = |cpu| {
        let pinned = pin_to(cpu);
        start.wait();
        pinned.and_then(|()| stopwatch.time(repeat, cpu as u8))
    };
    let total = thread::scope(|scope| {
        let threads: Vec<_> = cpus.iter().map(|cpu| scope.spawn(|| run(*cpu))).collect();
        threads.into_iter().map(join).sum::<Result<Duration>>()
    })?;
    Ok(total.as_nanos() as f64 / cpus.len() as f64)
}
