//! remark on one interface: a link with its price for each direction that it manages.

mod accounts;
mod backlog;
mod circuits;
mod drain;
mod heaviest;
mod installation;
mod link;
mod nat;
mod ports;
mod redirect;
mod search;
mod shaping;
mod survey;

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use remark_control::Direction;
use remark_linux::link::{Interface, Netlink};
use remark_settings::Options;
use remark_types::UsageError;
use tracing::info;

use super::listing::{Listing, Query};
use super::metrics::Metrics;
use super::status::Status;
use link::PricedLink;

pub use circuits::give_memory_back;
pub use installation::{clear, require_fq};
pub use link::Presence;
pub use nat::Nat;
pub use survey::{Reason, Survey, survey};

/// One or two links, in the order of `Options::by_direction`.
pub struct Instance(Vec<PricedLink>);

impl Instance {
    pub fn attach(interface: Interface, given: &Options) -> Result<Self> {
        take_over(&interface, given)?;
        let attach = |given: &Options| PricedLink::attach(interface.clone(), given);
        let mut links = given.by_direction().iter().map(attach).collect::<Result<Vec<_>>>()?;
        // Last, since this starts threads, and programs load with far less memory before that.
        links.iter_mut().try_for_each(PricedLink::forward_log)?;
        Ok(Self(links))
    }

    /// Goes on with the interface that has taken the place of a deleted one.
    pub fn move_to(&mut self, interface: Interface, given: &Options) -> Result<()> {
        clear_leftovers(&interface)?;
        self.each(given, |link, given| link.move_to(interface.clone(), given))
            .inspect_err(|_| self.release())
    }

    pub fn is_attached(&self) -> bool {
        self.0[0].is_attached()
    }

    pub fn interface(&self) -> &Interface {
        self.0[0].interface()
    }

    pub fn name(&self) -> &str {
        self.0[0].name()
    }

    pub fn period(&self) -> Duration {
        self.0[0].settings().link.period
    }

    pub fn step(&mut self, metrics: &Metrics) -> Result<Presence> {
        let mut gravest = Presence::There;
        for link in &mut self.0 {
            gravest = gravest.max(link.step(metrics)?);
        }
        if gravest == Presence::Gone {
            self.release();
        }
        Ok(gravest)
    }

    pub fn follow_speed(&mut self, given: &Options) -> Result<()> {
        self.each(given, PricedLink::follow_speed)
    }

    /// The loading of programs that `reconfigure` would otherwise wait for, if there may be any.
    pub fn preloader(&self, given: &Options) -> Option<impl FnOnce() + use<>> {
        self.check_form(given).ok()?;
        let links = self.0.iter().zip(given.by_direction());
        let loads: Vec<_> = links.filter_map(|(link, given)| link.preloader(&given)).collect();
        // The two directions' programs are verified at once.
        (!loads.is_empty()).then_some(|| {
            std::thread::scope(|scope| loads.into_iter().for_each(|load| drop(scope.spawn(load))));
        })
    }

    /// Puts the `given` settings in force, or fails and leaves the `old` ones.
    pub fn reconfigure(&mut self, given: &Options, old: &Options) -> Result<()> {
        self.check_form(given)?;
        let outcome = self.each(given, PricedLink::reconfigure);
        if outcome.is_err() && self.0.len() > 1 {
            self.each(old, PricedLink::reconfigure).ok();
        }
        outcome
    }

    pub fn notices(&self, given: &Options) -> Vec<String> {
        let links = self.0.iter().zip(given.by_direction());
        let mut notices = Vec::new();
        links.for_each(|(link, given)| notices.extend(link.notices(&given)));
        notices.sort();
        notices.dedup();
        notices
    }

    pub fn status(&self) -> Result<Status> {
        let links = self.0.iter().map(PricedLink::status).collect::<Result<Vec<_>>>()?;
        let download = links.iter().find(|it| it.direction == Some(Direction::Download));
        Ok(Status { download: download.cloned().map(Box::new), ..links[0].clone() })
    }

    /// `None` if there are no subscribers.
    pub fn subscribers(&mut self, query: &Query) -> Option<Listing> {
        self.0.iter_mut().for_each(|link| link.circuits.count());
        let sides: Vec<_> =
            self.0.iter().map(|link| link.circuits.current.as_ref()).collect::<Option<_>>()?;
        let listing = search::list(&sides, self.0[0].settings().pricing.phi.ln(), query);
        Some(Listing { generation: self.0[0].circuits.generation, ..listing })
    }

    fn check_form(&self, given: &Options) -> Result<()> {
        given.check()?;
        let (old, new) = (self.0.iter().map(PricedLink::settings), given.by_direction());
        let flags: Vec<_> = old.clone().map(|settings| settings.rate_flag()).collect();
        ensure!(
            old.map(|it| it.direction).eq(new.iter().map(|it| it.direction)),
            UsageError(format!(
                "{} runs with {}, and cannot gain or lose a direction: detach it, and attach again \
                 with the --upload and --download that you want",
                self.name(),
                flags.join(" and ")
            ))
        );
        Ok(())
    }

    fn each(
        &mut self,
        given: &Options,
        mut act: impl FnMut(&mut PricedLink, &Options) -> Result<()>,
    ) -> Result<()> {
        self.0.iter_mut().zip(given.by_direction()).try_for_each(|(link, given)| act(link, &given))
    }

    fn release(&mut self) {
        self.0.iter_mut().for_each(PricedLink::release);
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let settings: Vec<_> = self.0.iter().map(|link| link.settings().to_string()).collect();
        out.write_str(&settings.join("; "))
    }
}

/// Changes nothing if either direction would be refused.
fn take_over(interface: &Interface, given: &Options) -> Result<()> {
    let netlink = &mut Netlink::open()?;
    given
        .by_direction()
        .iter()
        .try_for_each(|given| survey(given, interface, netlink).map(drop))?;
    clear_leftovers(interface)
}

fn clear_leftovers(interface: &Interface) -> Result<()> {
    if clear(interface, &mut Netlink::open()?)? {
        info!("cleared what an earlier instance left on {}", interface.name);
    }
    Ok(())
}
