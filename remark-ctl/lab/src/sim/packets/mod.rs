//! The packet-level model: links with queues, and flows that cross them. Acknowledgements return
//! after a fixed delay, and are never queued or lost.

mod agenda;
mod bbr;
mod cubic;
mod engine;
mod fifo;
mod lanes;
mod link;
mod measure;
mod network;
mod packet;
mod present;
mod red;
mod sender;
mod tcp;
mod times;
mod transfers;

pub(super) use agenda::Agenda;
pub(super) use packet::{MILLISECOND, Packet, Picos, duration, picos};
pub(super) use tcp::{Tcp, Variant};

use anyhow::Result;
use remark_settings::document::{Fault, Table};

use super::model::{Model, Results};
use super::runs;
use network::Network;

pub struct Experiment(Vec<Network>);

impl Experiment {
    pub fn read(table: &Table) -> Result<Self, Fault> {
        let mut size = network::Size::default();
        let read = |run| Network::read(run, &mut size);
        runs::of(table, &network::KEYS)?.into_iter().map(read).collect::<Result<_, _>>().map(Self)
    }
}

impl Model for Experiment {
    fn work(&self) -> u64 {
        self.0.iter().map(|network| network.work as u64).sum()
    }

    fn memory_bytes(&self) -> f64 {
        // One run's queues are gone before the next starts, but its series stay.
        let all = || self.0.iter();
        all().map(Network::series_bytes).sum::<f64>()
            + all().map(Network::running_bytes).fold(0.0, f64::max)
    }

    fn run(&self, title: &str, seed: u64, progress: &dyn Fn(u64)) -> Result<Results> {
        let runs: Vec<_> =
            self.0.iter().map(|network| measure::run(network, seed, progress)).collect();
        present::results(title, &runs)
    }
}
