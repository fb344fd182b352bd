//! One direction of an interface: its program, its controller, and the period that joins them.

mod report;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use remark_common::state::Counters;
use remark_control::{Controller, Direction, Sample, Settings, Waste};
use remark_linux::bpf::{DataPlane, Variant};
use remark_linux::link::{Interface, LinkEvent, Netlink};
use remark_settings::Options;
use remark_types::units::Rate;
use remark_types::{Hook, UsageError};
use tracing::{info, warn};

use super::accounts::Accounts;
use super::circuits::Circuits;
use super::installation::{Installation, features, require_fq};
use super::nat::Nat;
use super::survey::{Reason, Survey, survey};
use crate::health::{Monitor, ProblemKind, Reading};
use crate::metrics::Metrics;

/// `input_bps` is an average over about this long.
const INPUT_MEMORY: Duration = Duration::from_millis(250);
const READING_INTERVAL: Duration = Duration::from_millis(250);

pub struct PricedLink {
    installation: Installation,
    data_plane: DataPlane,
    controller: Controller,
    /// What the interface decided at attachment; the given settings lie over it.
    found: Options,
    /// As given. For a download the controller's settings have less, by the `waste`.
    rate: Rate,
    waste: Waste,
    nat: Nat,
    reason: Reason,
    pub circuits: Circuits,
    flow_key: u64,
    accounts: Accounts,
    monitor: Monitor,
    /// The problems that the log has told of.
    logged: Vec<ProblemKind>,
    sampled_at: Instant,
    read_at: Instant,
    counters: Counters,
    backlog_bytes: f64,
    input_bytes_per_second: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    There,
    /// Its name, MTU or link may be another.
    Changed,
    Gone,
}

impl PricedLink {
    pub fn attach(interface: Interface, given: &Options) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let Survey { found, reason } = survey(given, &interface, &mut netlink)?;
        let nat = Nat::default();
        let settings = nat.resolve(&found.overridden_by(given))?;
        let (mut circuits, mut maps) = (Circuits::default(), None);
        circuits.change(&settings, |new| {
            maps = new;
            Ok(())
        })?;
        let variant = Variant { features: features(&settings, &interface), circuits: maps };
        let mut data_plane = DataPlane::load(settings.handling.hook, variant, fastrand::u64(..))?;
        let mut this = Self {
            installation: Installation::open(interface, netlink, &settings, &mut data_plane)?,
            data_plane,
            rate: settings.link.rate,
            reason,
            circuits,
            waste: Waste::default(),
            controller: Controller::new(settings),
            found,
            nat,
            flow_key: fastrand::u64(..),
            accounts: Accounts::default(),
            monitor: Monitor::default(),
            logged: Vec::new(),
            sampled_at: Instant::now(),
            read_at: Instant::now(),
            counters: Counters::default(),
            backlog_bytes: 0.0,
            input_bytes_per_second: 0.0,
        };
        this.publish()?;
        // An error drops the installation, which undoes the steps so far.
        this.reconfigure(given).map(|()| this)
    }

    /// Goes on with the interface that has taken the place of a deleted one.
    pub fn move_to(&mut self, interface: Interface, given: &Options) -> Result<()> {
        let mut netlink = Netlink::open()?;
        // A NIC reports no speed until it has a carrier again.
        let rate = given.rate.or_else(|| interface.speed()).or(self.found.rate);
        Survey { found: self.found, reason: self.reason } =
            survey(&Options { rate, ..given.clone() }, &interface, &mut netlink)?;
        let settings = self.nat.resolve(&self.found.overridden_by(given))?;
        let mut installation =
            Installation::open(interface, netlink, &settings, &mut self.data_plane)?;
        installation.circuits = self.circuits.maps();
        installation.equip(&settings, &mut self.data_plane)?;
        (self.rate, self.waste) = (settings.link.rate, Waste::default());
        (self.installation, self.controller) = (installation, Controller::new(settings));
        (self.monitor, self.sampled_at) = (Monitor::default(), Instant::now());
        self.publish()
    }

    pub fn forward_log(&mut self) -> Result<()> {
        self.data_plane.forward_log()
    }

    /// Takes all that it has off the interface.
    pub fn release(&mut self) {
        self.installation.release();
        (self.backlog_bytes, self.input_bytes_per_second) = (0.0, 0.0);
    }

    /// What the kernel lacks for the `given` settings, and a choice of queue that could surprise.
    pub fn notices(&self, given: &Options) -> impl Iterator<Item = String> {
        let is_unusual = matches!(self.reason, Reason::NoIfb | Reason::FastAndMultiQueue);
        is_unusual.then(|| self.reason.to_string()).into_iter().chain(self.nat.notice(given))
    }

    pub fn is_attached(&self) -> bool {
        !self.installation.is_gone()
    }

    pub fn interface(&self) -> &Interface {
        &self.installation.interface
    }

    pub fn name(&self) -> &str {
        &self.interface().name
    }

    pub fn settings(&self) -> &Settings {
        self.controller.settings()
    }

    /// One period: measure, compute the price, publish it.
    pub fn step(&mut self, metrics: &Metrics) -> Result<Presence> {
        let counters = self.data_plane.counters()?;
        let (now, settings) = (Instant::now(), self.controller.settings());
        let growth = counters.zip(self.counters, u64::wrapping_sub);
        let cost =
            settings.handling.cost(self.installation.interface.framing(settings.handling.hook));
        let mut sample = Sample::new(now - self.sampled_at, &growth, cost);
        (self.sampled_at, self.counters) = (now, counters);

        let event = self.installation.event();
        let measured = if event == LinkEvent::Left {
            Ok(0.0)
        } else {
            self.installation.measure(&sample, settings)
        };
        let is_due = now - self.read_at >= READING_INTERVAL;
        if event != LinkEvent::Left && (is_due || event == LinkEvent::Changed || measured.is_err())
        {
            // The interface may be deleted between two of its requests.
            self.installation.refresh(settings).or_else(|_| self.installation.refresh(settings))?;
        }
        if self.installation.is_gone() {
            return Ok(Presence::Gone);
        }
        sample.backlog_bytes = measured.context("cannot read the backlog")?;
        self.backlog_bytes = sample.backlog_bytes;
        self.input_bytes_per_second =
            sample.smooth_input(self.input_bytes_per_second, INPUT_MEMORY);
        let lateness = sample.elapsed.saturating_sub(settings.link.period);
        metrics.observe(
            settings.direction,
            settings.link.rate.seconds_for(sample.backlog_bytes),
            lateness,
        );
        self.monitor.note_period(now, sample.elapsed);
        self.controller.step(&sample);
        self.circuits.step(&sample, (self.rate, self.controller.settings()));
        if self.settings().direction == Some(Direction::Download) {
            self.waste.add(&sample, self.rate);
            self.make_room_for_waste();
        }
        self.publish()?;
        self.nat.answer(self.controller.settings().fairness, &mut self.data_plane.tables)?;
        if is_due {
            self.check_health(now);
        }
        Ok(if event == LinkEvent::Changed { Presence::Changed } else { Presence::There })
    }

    /// With no rate given, takes the speed that the NIC has now agreed with its peer.
    pub fn follow_speed(&mut self, given: &Options) -> Result<()> {
        let speed = self.interface().speed().filter(|_| given.rate.is_none());
        let Some(speed) = speed.filter(|speed| *speed != self.rate) else {
            return Ok(());
        };
        info!("{} now runs at {speed}", self.name());
        self.found.rate = Some(speed);
        self.reconfigure(given)
    }

    /// The loading of programs that `reconfigure` would otherwise wait for, if there may be any.
    pub fn preloader(&self, given: &Options) -> Option<impl FnOnce() + use<>> {
        let (old, new) =
            (self.settings(), self.nat.resolve(&self.found.overridden_by(given)).ok()?);
        let features = features(&new, self.interface());
        let is_new = features != self.data_plane.features()
            || self.circuits.must_change_for(&new)
            || new.needs_reverse() && !old.needs_reverse();
        let (prepare, load) =
            (self.circuits.preparer(&new), self.data_plane.preloader(new.needs_reverse()));
        is_new.then_some(move || _ = prepare().map(|circuits| load(Variant { features, circuits })))
    }

    /// Puts the given settings in force, or fails and leaves the old ones.
    pub fn reconfigure(&mut self, given: &Options) -> Result<()> {
        let (old, new) = (self.settings(), self.found.overridden_by(given));
        ensure!(
            new.hook() == old.handling.hook && new.queue() == old.link.queue,
            UsageError(format!(
                "{} runs with --hook {} --queue {}, which cannot change without losing \
                 packets: detach it and attach again. For both directions, attach with --upload \
                 and --download",
                self.name(),
                old.handling.hook,
                old.link.queue
            ))
        );
        let settings = self.nat.resolve(&new)?;
        let accounts = self.accounts.for_classes(&settings.classes, &self.data_plane.tables)?;
        let is_attached = self.is_attached();
        if is_attached {
            require_fq(&settings, self.interface())?;
        }
        let switch = |circuits| {
            self.installation.circuits = circuits;
            if is_attached {
                self.installation.equip(&settings, &mut self.data_plane)
            } else {
                Ok(())
            }
        };
        if let Err(error) = self.circuits.change(&settings, switch) {
            // The shaper or the program may have changed already.
            self.installation.circuits = self.circuits.maps();
            if is_attached {
                self.installation.equip(self.controller.settings(), &mut self.data_plane).ok();
            }
            return Err(error);
        }
        if settings.link.rate != self.rate {
            self.rate = settings.link.rate;
            self.monitor.forget_rates();
        }
        self.accounts = accounts;
        self.controller.retune(settings);
        self.publish()
    }

    /// A shaper that cannot be changed now is mended later, with the settings as they are then.
    fn make_room_for_waste(&mut self) {
        let rate = self.waste.leaves(self.rate);
        if rate != self.settings().link.rate {
            let mut settings = self.settings().clone();
            settings.link.rate = rate;
            self.installation.shape(&settings).ok();
            self.controller.retune(settings);
        }
    }

    fn publish(&mut self) -> Result<()> {
        let (framing, accounts) =
            (self.interface().framing(self.settings().handling.hook), self.accounts.numbers());
        let params = self.controller.params(framing, self.flow_key, accounts);
        self.data_plane.publish(params, self.controller.new_tables())
    }

    /// Takes a reading for the link's health, and acts on each problem that is new.
    fn check_health(&mut self, now: Instant) {
        let (interface, settings) = (&self.installation.interface, self.controller.settings());
        self.read_at = now;
        let (queued_bytes, waiting_bytes) = self.installation.backlog.queued_bytes();
        let is_leaving = settings.handling.hook == Hook::Egress;
        self.monitor.add(Reading {
            at: now,
            carried: interface.carried(settings.handling.hook),
            by_ports: self.installation.ports.busiest,
            seen: self.counters,
            queued_bytes: if is_leaving { queued_bytes } else { 0.0 },
            redirected_bytes: self.installation.redirected_bytes(),
            waiting_bytes,
            delay_seconds: settings.link.rate.seconds_for(self.backlog_bytes),
        });
        let problems = self.problems(self.counters);
        for problem in problems.iter().filter(|problem| !self.logged.contains(&problem.kind)) {
            if problem.kind.is_logged() {
                warn!("{}", problem.message);
            }
            if problem.kind == ProblemKind::Bypassed
                && settings.handling.hook != Hook::Xdp
                && let Err(error) = self.installation.go_first(settings, &mut self.data_plane)
            {
                warn!("{error:#}");
            }
        }
        self.logged = problems.iter().map(|problem| problem.kind).collect();
    }
}
