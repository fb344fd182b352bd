//! Turns what a household's sources have recorded into the figures that are judged.

use std::collections::BTreeMap;

use remark_control::Direction;
use serde::Serialize;

use super::plan::{Congestion, Household, Kind, Role, Source};
use crate::statistics::{mean, quantile, sorted};

/// What one source has seen within the measurement.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// What reached the application, with the headers of Ethernet, IPv4 and the transport.
    pub frame_bytes: f64,
    /// The datagrams or queries that were sent.
    pub sent: u32,
    /// For a bulk flow, samples of its smoothed round trip. For a stream or lookups, the delay of
    /// each that arrived. These are above the idle path's. For the web, each transfer's whole time.
    pub times_ms: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub household: String,
    /// By the name of each direction that is managed.
    pub directions: BTreeMap<String, Figures>,
}

/// Each figure by its name. One is left out if the direction has no such traffic.
pub type Figures = BTreeMap<&'static str, f64>;

impl Outcome {
    /// `records` are in the order of the household's sources.
    pub fn new(household: &Household, records: &[Record]) -> Self {
        let of = |direction| {
            let all = household.sources.iter().zip(records);
            let own: Vec<_> = all.filter(|(source, _)| source.direction == direction).collect();
            let time = household.measured.end - household.measured.start;
            let capacity = household.line.rate(direction)?.bytes_in(time);
            Some((direction.to_string(), figures(&own, capacity)))
        };
        let directions = [Direction::Download, Direction::Upload].into_iter().filter_map(of);
        Self { household: household.to_string(), directions: directions.collect() }
    }
}

/// `capacity` is the bytes that the link could carry within the measurement.
fn figures(sources: &[(&Source, &Record)], capacity: f64) -> Figures {
    let chosen = |wanted: &dyn Fn(&Source) -> bool| {
        let records = sources.iter().filter(|(source, _)| wanted(source));
        Chosen(records.map(|(_, record)| *record).collect())
    };
    let is_bulk = |source: &Source| matches!(source.kind, Kind::Bulk(_));
    let stream = |role| chosen(&|it| matches!(it.kind, Kind::Stream(own) if own.role == role));
    let cubic =
        chosen(&|it| matches!(&it.kind, Kind::Bulk(bulk) if bulk.congestion == Congestion::Cubic));
    let (call, video) = (stream(Role::Call), stream(Role::Video));
    let web = chosen(&|it| matches!(it.kind, Kind::Web(_)));
    let lookups = chosen(&|it| matches!(it.kind, Kind::Lookups(_)));
    let hosts: Vec<_> = (0..Household::HOSTS)
        .filter_map(|host| chosen(&|it| it.host == host && is_bulk(it)).percent_of(capacity))
        .collect();
    let least_host = hosts.iter().copied().reduce(f64::min).filter(|_| hosts.len() > 1);
    // Without a bulk flow, the throughput is only what the sources chose to send.
    let throughput = chosen(&|_| true).percent_of(capacity).filter(|_| !hosts.is_empty());
    [
        ("throughput", throughput),
        ("cubic_rate", cubic.percent_of(capacity)),
        ("cubic_delay", mean(cubic.times())),
        ("least_host", least_host),
        ("web_median", web.quantile(0.5)),
        ("web_p99", web.quantile(0.99)),
        ("call_loss", call.percent_lost()),
        ("call_p99", call.quantile(0.99)),
        ("video_loss", video.percent_lost()),
        ("video_p99", video.quantile(0.99)),
        ("lookup_loss", lookups.percent_lost()),
        ("lookup_p99", lookups.quantile(0.99)),
    ]
    .into_iter()
    .filter_map(|(name, figure)| Some((name, figure?)))
    .collect()
}

/// The records of the sources of one kind.
struct Chosen<'a>(Vec<&'a Record>);

impl Chosen<'_> {
    fn times(&self) -> impl Iterator<Item = f64> {
        self.0.iter().flat_map(|record| &record.times_ms).map(|time| time.max(0.0))
    }

    fn quantile(&self, share: f64) -> Option<f64> {
        quantile(&sorted(self.times()), share)
    }

    fn percent_of(&self, capacity: f64) -> Option<f64> {
        let bytes = self.0.iter().map(|record| record.frame_bytes).reduce(|sum, it| sum + it)?;
        Some(1e2 * bytes / capacity)
    }

    fn percent_lost(&self) -> Option<f64> {
        let sent = self.0.iter().map(|record| record.sent).sum::<u32>();
        (sent > 0).then(|| 1e2 * (1.0 - self.times().count() as f64 / f64::from(sent)))
    }
}
