//! The daemon's loop: the price's period, requests, signals, and an interface that comes and goes.

mod change;

use std::time::Duration;

use anyhow::{Context, Result};
use remark_linux::link::{Interface, Netlink};
use remark_settings::{Options, Sources};
use remark_types::UsageError;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::exporter::{Exporter, Scrape};
use crate::instance::{Instance, Presence};
use crate::listing::Query;
use crate::metrics::{Metrics, Snapshot};
use crate::protocol::{Endpoint, Reply, Request};
use crate::server::{Call, Caller, Claim, Server};
use crate::ticker::Ticker;

/// How often a missing interface is looked for.
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);

/// New settings, on their way to being put in force.
enum Change {
    /// They lie over those that are then in force.
    Set(Options, Caller),
    Reload(Options),
}

/// What another thread has done for a change.
enum Progress {
    Read(Change),
    Loaded(Change),
}

struct Service {
    /// The name that the interface is looked for by: the one given, for as long as it has that.
    name: String,
    /// `--wait` was given.
    waits: bool,
    netlink: Netlink,
    given: Options,
    /// From the first attachment on. It outlasts its interface, so that the totals go on.
    instance: Option<Instance>,
    server: Option<Server>,
    calls: mpsc::Sender<Call>,
    exporter: Option<Exporter>,
    scrapes: mpsc::Sender<Scrape>,
    metrics: Metrics,
    loaded: mpsc::Sender<Progress>,
}

pub async fn run(
    name: &str,
    waits: bool,
    netlink: Netlink,
    given: Options,
    sources: &Sources,
) -> Result<()> {
    // Caught before anything changes, so that no signal can skip the clean-up.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut ticker = Ticker::new()?;
    let (call_sender, mut calls) = mpsc::channel(1);
    let (scrape_sender, mut scrapes) = mpsc::channel(1);
    let (change_sender, mut loaded) = mpsc::channel(1);
    let mut service = Service {
        name: name.into(),
        waits,
        netlink,
        given,
        instance: None,
        server: None,
        calls: call_sender,
        exporter: None,
        scrapes: scrape_sender,
        metrics: Metrics::new()?,
        loaded: change_sender,
    };
    service.start().await?;

    let detacher: Option<Caller> = loop {
        let period = service.attached().map_or(SEARCH_INTERVAL, Instance::period);
        tokio::select! {
            _ = interrupt.recv() => break None,
            _ = terminate.recv() => break None,
            _ = hangup.recv() => service.reload(sources),
            Some(Call { request, caller }) = calls.recv() => match request {
                Request::Detach => break Some(caller),
                Request::Status => answer(caller, service.status()),
                Request::Subscribers(query) => answer(caller, service.subscribers(&query)),
                Request::Set(entries) => match Options::from_entries(entries) {
                    Ok(changes) => service.begin(Change::Set(changes, caller)),
                    Err(error) => answer(caller, Ok(Reply::Refused(error.to_string()))),
                },
            },
            Some(progress) = loaded.recv() => match progress {
                Progress::Read(change) => service.load(change),
                Progress::Loaded(change) => service.finish(change),
            },
            Some(scrape) = scrapes.recv() => service.render_metrics(scrape),
            tick = ticker.tick(period) => {
                tick?;
                service.tick().await?;
            }
        }
    };

    notify(&[NotifyState::Stopping]);
    let name = service.shown_name().to_owned();
    service.instance = None;
    service.close_server().await;
    info!("detached from {name}");
    if let Some(caller) = detacher {
        caller.reply(Reply::Done { notices: Vec::new() }).await;
    }
    Ok(())
}

impl Service {
    async fn start(&mut self) -> Result<()> {
        // The claim comes first, so that a second `attach` hears of the first and not of its port.
        let interface = self.netlink.find(&self.name);
        for endpoint in interface.iter().map(Endpoint::On).chain([Endpoint::Awaiting(&self.name)]) {
            Claim::take(endpoint)?;
        }
        self.exporter = self.exporter_for(&self.given)?;
        self.search().await?;
        if self.attached().is_none() {
            let cause = if interface.is_some() {
                "has no link yet, and so no speed"
            } else {
                "is not there"
            };
            self.await_interface(cause).await?;
        }
        notify(&[NotifyState::Ready]);
        Ok(())
    }

    fn attached(&self) -> Option<&Instance> {
        self.instance.as_ref().filter(|instance| instance.is_attached())
    }

    /// The interface's own name, and not an alternative one, from when that is known.
    fn shown_name(&self) -> &str {
        self.instance.as_ref().map_or(&self.name, Instance::name)
    }

    async fn tick(&mut self) -> Result<()> {
        let Some(instance) = self.instance.as_mut().filter(|it| it.is_attached()) else {
            return self.search().await;
        };
        let presence = instance.step(&self.metrics)?;
        if !instance.interface().is_called(&self.name) {
            info!("{} is now called {}", self.name, instance.name());
            self.name = instance.name().into();
        }
        match presence {
            Presence::There => {}
            Presence::Changed => {
                instance.follow_speed(&self.given).unwrap_or_else(|error| warn!("{error:#}"))
            }
            Presence::Gone => {
                self.await_interface("has left this namespace or was deleted").await?
            }
        }
        Ok(())
    }

    async fn await_interface(&mut self, cause: &str) -> Result<()> {
        self.close_server().await;
        self.server = Some(Claim::take(Endpoint::Awaiting(&self.name))?.serve(self.calls.clone())?);
        announce(&format!("{} {cause}; waiting for it", self.name));
        Ok(())
    }

    /// Attaches if the interface is there.
    async fn search(&mut self) -> Result<()> {
        let Some(interface) = self.netlink.find(&self.name) else { return Ok(()) };
        // At boot a NIC has no link for some seconds, and until then no speed to take as the rate.
        let needs_speed =
            self.given.rate.is_none() && !self.given.is_two_way() && self.instance.is_none();
        if self.waits && needs_speed && !interface.running && interface.speed().is_none() {
            return Ok(());
        }
        let (index, claim) = (interface.index, Claim::take(Endpoint::On(&interface))?);
        match self.attach(interface) {
            // It went again, or was renamed, halfway through.
            Err(_) if self.netlink.find(&self.name).is_none_or(|it| it.index != index) => Ok(()),
            Err(error) => Err(error),
            Ok(()) => {
                self.close_server().await;
                self.server = Some(claim.serve(self.calls.clone())?);
                Ok(())
            }
        }
    }

    fn attach(&mut self, interface: Interface) -> Result<()> {
        let instance = match &mut self.instance {
            Some(instance) => instance.move_to(interface, &self.given).map(|()| instance)?,
            None => self.instance.insert(Instance::attach(interface, &self.given)?),
        };
        let words = format!("attached to {}: {instance}", instance.name());
        let blind_spot = instance.interface().blind_spot();
        self.notices().into_iter().chain(blind_spot).for_each(|notice| warn!("{notice}"));
        announce(&words);
        Ok(())
    }

    async fn close_server(&mut self) {
        if let Some(server) = self.server.take() {
            server.close().await;
        }
    }

    fn status(&self) -> Result<Reply> {
        let Some(instance) = self.attached() else { return Ok(Reply::Waiting) };
        Ok(Reply::Status(Box::new(instance.status()?)))
    }

    fn subscribers(&mut self, query: &Query) -> Result<Reply> {
        let name = &self.name;
        let instance =
            self.instance.as_mut().with_context(|| format!("remark still waits for {name}"))?;
        let listing = instance.subscribers(query).with_context(|| {
            format!("{name} has no subscribers: give them with `remark-ctl set {name} --subscribers FILE`")
        });
        listing.map(Reply::Subscribers)
    }

    fn exporter_for(&self, given: &Options) -> Result<Option<Exporter>> {
        given
            .metrics_address()
            .map(|address| Exporter::listen(address, self.scrapes.clone()))
            .transpose()
    }

    fn render_metrics(&mut self, scrape: Scrape) {
        let (metrics, snapshot) = (self.metrics.clone(), self.snapshot());
        let render = move || drop(scrape.send(snapshot.and_then(|it| metrics.render(&it))));
        // Thousands of nodes take longer than a period.
        if self.given.has_subscribers() {
            drop(tokio::task::spawn_blocking(render))
        } else {
            render()
        }
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        let mut busiest = |nodes, most| {
            let query = Query { nodes, busiest: Some(most), ..Query::default() };
            self.instance.as_mut().and_then(|it| it.subscribers(&query)).unwrap_or_default().members
        };
        Ok(Snapshot {
            nodes: busiest(true, usize::MAX),
            circuits: busiest(
                false,
                self.given.circuit_metrics().0.map_or(0, |most| most.0 as usize),
            ),
            interface: self.shown_name().into(),
            directions: self.given.by_direction().iter().map(|link| link.direction).collect(),
            attached: self.attached().is_some(),
            status: self.instance.as_ref().map(Instance::status).transpose()?,
        })
    }

    /// What the user should know of the settings in force.
    fn notices(&self) -> Vec<String> {
        let waiting = self
            .attached()
            .is_none()
            .then(|| format!("remark waits for {}; this holds from when it attaches", self.name));
        let of_kernel = self.instance.iter().flat_map(|it| it.notices(&self.given));
        self.given.idle_settings().into_iter().chain(of_kernel).chain(waiting).collect()
    }
}

fn answer(caller: Caller, reply: Result<Reply>) {
    tokio::spawn(caller.reply(reply.unwrap_or_else(|error| match error.downcast() {
        Ok(UsageError(reason)) => Reply::Refused(reason),
        Err(error) => Reply::Failed(format!("{error:#}")),
    })));
}

/// To the log, and to `systemctl status`.
fn announce(words: &str) {
    info!("{words}");
    notify(&[NotifyState::Status(words)]);
}

/// Does nothing unless systemd listens.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}
