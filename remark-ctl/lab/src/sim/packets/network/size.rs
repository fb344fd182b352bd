//! Bounds on a scenario's time and memory, checked before any of it is run.

use remark_settings::document::{Fault, Table};

use super::description::Network;
use super::{Behaviour, Group, LinkSettings};
use crate::sim::packets::fifo::BYTES_PER_PACKET;
use crate::sim::packets::tcp::Variant;

/// What all the buffers and wires of a run can hold at once.
const MAX_PACKETS_HELD: f64 = 5e7;
/// The most packets that a flow sends before it hears of any.
const FIRST_WINDOW: f64 = 10.0;
/// Packet hops and periods, over all runs.
const MAX_WORK: f64 = 2e9;
/// Each link and flow table of each run has one.
const MAX_SERIES: usize = 1_024;

/// Rough upper bounds on memory: for a series with its CSV and plots; for a link's maps and
/// histogram; for a flow, beside its samples; and for what a source of `send`, or BBR, notes of a packet in flight.
const SERIES_BYTES: f64 = 300e3;
const LINK_BYTES: f64 = 400e3;
/// A link's accounts under the fair price: all of them, and the pages that one flow and its host touch.
const ACCOUNTS_BYTES: f64 = 8.5e6;
const FLOW_ACCOUNTS_BYTES: f64 = 8.2e3;
/// The histograms of a flow table.
const GROUP_BYTES: f64 = 100e3;
const CIRCUIT_BYTES: f64 = 430.0;
const FLOW_BYTES: f64 = 600.0;
const IN_FLIGHT_BYTES: f64 = 20.0;

/// Of the runs so far.
#[derive(Default)]
pub struct Size {
    work: f64,
    series: usize,
    /// One for each pair of files that has been read.
    pub(super) subscribers: Vec<remark_settings::Options>,
}

impl Size {
    /// Returns the run's own work. Faults are placed in `top`.
    pub(super) fn add(&mut self, network: &Network, top: &Table) -> Result<f64, Fault> {
        let (work, held) = network.demands();
        self.work += work;
        self.series += network.links.len() + network.groups.len();
        let Self { work: all, series, .. } = *self;
        let (key, cause) = if all > MAX_WORK {
            let remedy = "shorten them, or lower the rates";
            (
                "duration",
                format!(
                    "the runs come to {all:.1e} packet hops, and the limit is {MAX_WORK:.0e}; {remedy}"
                ),
            )
        } else if held > MAX_PACKETS_HELD {
            (
                "link",
                format!(
                    "the buffers and delays can hold {held:.1e} packets, and the limit is {MAX_PACKETS_HELD:.0e}"
                ),
            )
        } else if series > MAX_SERIES {
            (
                "run",
                format!(
                    "the runs have {series} links and flow tables, and the limit is {MAX_SERIES}"
                ),
            )
        } else {
            return Ok(work);
        };
        Err(top.fault_at(key, cause))
    }
}

impl Network {
    pub(in crate::sim) fn series_bytes(&self) -> f64 {
        (self.links.len() + self.groups.len()) as f64 * SERIES_BYTES
    }

    /// The memory that it takes only while it runs, with every buffer as full as it can get.
    pub(in crate::sim) fn running_bytes(&self) -> f64 {
        let samples = |group: &Group| match group.behaviour {
            Behaviour::Priced(demand, _) => Some(demand.samples.next_power_of_two() as f64),
            _ => None,
        };
        let flows = self
            .groups
            .iter()
            .map(|it| f64::from(it.count) * (FLOW_BYTES + samples(it).unwrap_or(0.0)));
        let notes = |group: &Group| {
            matches!(group.behaviour, Behaviour::Priced(..) | Behaviour::Tcp(Variant::Bbr, _))
        };
        let noted = if self.groups.iter().any(notes) { IN_FLIGHT_BYTES } else { 0.0 };
        let accounts = |group: &Group| match group.behaviour {
            Behaviour::Tcp(_, Some(_)) => ACCOUNTS_BYTES,
            _ => f64::from(group.count) * FLOW_ACCOUNTS_BYTES,
        };
        let accounts = self.groups.iter().map(accounts).sum::<f64>().min(ACCOUNTS_BYTES);
        let settings =
            self.links.iter().map(|it| &it.1).chain(self.changes.iter().map(|it| &it.settings));
        let circuits: usize = settings
            .filter_map(|it| it.remark.subscribers.as_ref())
            .map(|it| it.circuits.len())
            .sum();
        self.demands().1 * (BYTES_PER_PACKET as f64 + noted)
            + flows.sum::<f64>()
            + self.links.len() as f64 * (LINK_BYTES + accounts)
            + circuits as f64 * CIRCUIT_BYTES
            + self.groups.len() as f64 * GROUP_BYTES
    }

    /// Upper estimates of its packet hops and periods, and of the packets that it holds at once.
    fn demands(&self) -> (f64, f64) {
        let most = |link: usize, value: &dyn Fn(&LinkSettings) -> f64| {
            let later = self.changes.iter().filter(|it| it.link == link).map(|it| &it.settings);
            later.chain([&self.links[link].1]).map(value).fold(0.0, f64::max)
        };
        let capacities: Vec<_> = (0..self.links.len())
            .map(|link| most(link, &|it| it.remark.link.rate.bytes_per_second()))
            .collect();
        // In packets per second. A constant flow sends regardless of the links, which may drop it all.
        let constant = |group: &Group| match group.behaviour {
            Behaviour::Constant(rate) => {
                f64::from(group.count) * rate.bytes_per_second() / f64::from(group.headers.length)
            }
            _ => 0.0,
        };
        let offered = |group: &Group| {
            let bottleneck =
                group.path.iter().map(|link| capacities[*link]).fold(f64::MAX, f64::min);
            constant(group).max(bottleneck / f64::from(group.headers.length))
        };
        let mut pace: f64 =
            self.groups.iter().map(|group| constant(group) + f64::from(group.count)).sum();
        let mut held = 0.0;
        for (link, capacity) in capacities.iter().enumerate() {
            let groups = || self.groups.iter().filter(|group| group.path.contains(&link));
            let size = f64::from(groups().map(|it| it.headers.length).min().unwrap_or(u32::MAX));
            let longest = groups().map(|group| group.round_trip).max().unwrap_or_default();
            let carried = groups().map(offered).sum::<f64>().min(capacity / size);
            pace += carried + most(link, &|it| 1.0 / it.remark.link.period.as_secs_f64());
            let buffer = most(link, &|it| {
                let own = it.remark.link.buffer_bytes() / size;
                it.buffer.map_or(own, |packets| packets as f64)
            });
            // A buffer holds no more than is sent. The rate of other flows stays under twice the link's.
            let sent = |group: &Group| {
                2.0 * offered(group) * self.duration.as_secs_f64()
                    + FIRST_WINDOW * f64::from(group.count)
            };
            held += carried * longest.as_secs_f64() + buffer.min(groups().map(sent).sum());
        }
        (pace * self.duration.as_secs_f64(), held)
    }
}
