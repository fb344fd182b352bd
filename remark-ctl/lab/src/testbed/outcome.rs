//! Turns a trial's readings into figures.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use remark_control::FRAME_BYTES;
use remark_types::units::Rate;
use serde::Serialize;

use super::tcp::SenderView;
use super::transit::Transit;
use super::udp::{Probe, Sent};
use super::web::Transfer;
use crate::statistics::{mean, quantile, sorted};

/// The state of a trial at one moment. The counts are totals since its start.
#[derive(Clone, Debug)]
pub struct Reading {
    pub at: Instant,
    pub rate: Rate,
    pub groups: Vec<GroupReading>,
    /// What else reached the receiving application, with the headers that it took on the wire.
    pub other_frame_bytes: f64,
    /// What has come off the wire. The application gets it in spurts, each when a loss is mended.
    pub arrived_bytes: u64,
    /// CE packets, as the receiver's kernel counts them.
    pub marks: u64,
    pub controller: Usage,
}

#[derive(Clone, Debug)]
pub struct GroupReading {
    pub port: u16,
    /// What each flow has brought to the receiving application, with its headers.
    pub frame_bytes: Vec<f64>,
    pub senders: SenderView,
}

impl Reading {
    fn bulk_frame_bytes(&self) -> f64 {
        self.groups.iter().flat_map(|group| &group.frame_bytes).sum()
    }

    fn frame_bytes(&self) -> f64 {
        self.bulk_frame_bytes() + self.other_frame_bytes
    }

    fn retransmissions(&self) -> u64 {
        self.groups.iter().map(|group| group.senders.retransmissions).sum()
    }
}

/// What was timed packet by packet, or transfer by transfer.
pub struct Seen {
    pub probes: Vec<Probe>,
    pub call: Option<(Sent, Vec<Probe>)>,
    pub transfers: Option<Vec<Transfer>>,
    pub transits: Option<Vec<Transit>>,
}

/// What a process has used since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub cpu_seconds: f64,
    pub peak_bytes: u64,
}

/// The figures of a trial, after its warm-up. Delays are above those of the idle path.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub throughput_bps: u64,
    pub utilisation: f64,
    /// The bulk TCP flows' part of the utilisation.
    pub tcp_utilisation: f64,
    pub mean_delay_ms: f64,
    pub p99_delay_ms: f64,
    /// From the bulk flows' own smoothed RTT. Under fair queueing, probes skip their queue.
    pub flow_delay_ms: f64,
    pub marks: u64,
    pub retransmissions: u64,
    /// With the warm-up.
    pub total_retransmissions: u64,
    /// The controller's share of a core.
    pub controller_cpu: f64,
    pub controller_peak_bytes: u64,
    pub groups: Vec<GroupOutcome>,
    pub call: Option<CallOutcome>,
    pub web: Option<WebOutcome>,
    /// From the start, with the warm-up.
    pub series: Vec<Point>,
}

#[derive(Clone, Debug, Serialize)]
pub struct GroupOutcome {
    /// Of each flow.
    pub throughput_bps: Vec<u64>,
    pub retransmissions: u64,
    pub flow_delay_ms: f64,
    /// Null unless the flows send ECT(1).
    pub l4s: Option<L4sOutcome>,
}

/// Over all the packets. A wait in the queue leaves out the packet's own time on the link.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct L4sOutcome {
    pub lost: usize,
    pub mean_wait_ms: f64,
    pub p99_wait_ms: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct CallOutcome {
    pub lost: f64,
    /// Null if nothing arrived.
    pub mean_delay_ms: Option<f64>,
    pub p99_delay_ms: Option<f64>,
}

impl CallOutcome {
    /// Of the packets that were sent within `span`.
    pub(super) fn new(sent: &Sent, heard: &[Probe], span: Range<Instant>, idle_ms: f64) -> Self {
        let stamps: HashSet<_> =
            sent.iter().filter(|(at, _)| span.contains(at)).map(|it| it.1).collect();
        let heard = heard.iter().filter(|probe| stamps.contains(&probe.stamp));
        let delays = sorted(heard.map(|probe| probe.delay.as_secs_f64() * 1e3));
        let above_idle = |delay: f64| (delay - idle_ms).max(0.0);
        Self {
            lost: 1.0 - delays.len() as f64 / stamps.len().max(1) as f64,
            mean_delay_ms: mean(delays.iter().copied()).map(above_idle),
            p99_delay_ms: quantile(&delays, 0.99).map(above_idle),
        }
    }
}

/// The median delay of the `probes` that came before the load started.
pub(super) fn idle_ms(probes: &[Probe], start: Instant) -> Option<f64> {
    quantile(&sorted(delays_ms(probes, ..start)), 0.5)
}

/// From the connect to the last byte, on a path with half of its delay each way.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct WebOutcome {
    pub median_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Point {
    pub seconds: f64,
    /// On the wire.
    pub throughput_bps: u64,
    /// Null if no probe arrived.
    pub delay_ms: Option<f64>,
    /// That of the bulk flows themselves.
    pub flow_delay_ms: f64,
    /// Of the mean flow of each group, over the last second.
    pub flow_throughput_bps: Vec<u64>,
}

impl Outcome {
    /// `readings` start when the traffic does, and the measurement at `readings[warm]`.
    pub fn new(
        readings: &[Reading],
        warm: usize,
        seen: &Seen,
        round_trip: Duration,
    ) -> Result<Self> {
        let (start, measured, probes) = (&readings[0], &readings[warm..], &seen.probes);
        let (first, last) = (&measured[0], &readings[readings.len() - 1]);
        let loaded = sorted(delays_ms(probes, first.at..last.at));
        let (idle_ms, p99_ms) = (idle_ms(probes, start.at).zip(quantile(&loaded, 0.99)))
            .context("no delay probe crossed the path")?;
        let above_idle = |delay: f64| (delay - idle_ms).max(0.0);
        let capacity: f64 =
            measured.array_windows().map(|[from, to]| to.rate.bytes_in(to.at - from.at)).sum();
        let l4s = |port: u16| {
            let is_measured =
                |it: &&Transit| it.port == port && (first.at..last.at).contains(&it.sent);
            let sent = seen.transits.iter().flatten().filter(is_measured);
            let frame_ms = last.rate.seconds_for(FRAME_BYTES) * 1e3;
            let wait = |delay: Duration| above_idle(delay.as_secs_f64() * 1e3 - frame_ms);
            let waits = sorted(sent.clone().filter_map(|it| it.delay).map(wait));
            Some(L4sOutcome {
                lost: sent.count() - waits.len(),
                mean_wait_ms: mean(waits.iter().copied())?,
                p99_wait_ms: quantile(&waits, 0.99)?,
            })
        };
        let group = |place: usize| GroupOutcome {
            l4s: l4s(last.groups[place].port),
            throughput_bps: flow_rates(first, last, place),
            retransmissions: last.groups[place].senders.retransmissions
                - first.groups[place].senders.retransmissions,
            flow_delay_ms: flow_delay_ms(measured.iter().map(|it| &it.groups[place])),
        };
        let point = |(place, [from, to]): (usize, &[Reading; 2])| {
            let earlier =
                readings[..=place].iter().rfind(|it| seconds(it, to) > 0.95).unwrap_or(start);
            let mean_rate =
                |group| mean(flow_rates(earlier, to, group).into_iter().map(|it| it as f64));
            Point {
                seconds: seconds(start, to),
                throughput_bps: rate_bps((to.arrived_bytes - from.arrived_bytes) as f64, from, to),
                delay_ms: mean(delays_ms(probes, from.at..to.at)).map(above_idle),
                flow_delay_ms: flow_delay_ms(to.groups.iter()),
                flow_throughput_bps: (0..to.groups.len())
                    .map(|it| mean_rate(it).unwrap_or(0.0) as u64)
                    .collect(),
            }
        };
        let call = |(sent, heard): &(Sent, Vec<Probe>)| {
            CallOutcome::new(sent, heard, first.at..last.at, idle_ms)
        };
        let web = |transfers: &Vec<Transfer>| {
            let timed = transfers.iter().filter(|it| (first.at..last.at).contains(&it.started));
            let times =
                sorted(timed.map(|it| it.time.saturating_sub(round_trip / 2).as_secs_f64() * 1e3));
            WebOutcome { median_ms: quantile(&times, 0.5), p99_ms: quantile(&times, 0.99) }
        };
        let frame_bytes = last.frame_bytes() - first.frame_bytes();
        Ok(Self {
            throughput_bps: rate_bps(frame_bytes, first, last),
            utilisation: frame_bytes / capacity,
            tcp_utilisation: (last.bulk_frame_bytes() - first.bulk_frame_bytes()) / capacity,
            mean_delay_ms: mean(loaded.iter().copied()).map_or(0.0, above_idle),
            p99_delay_ms: above_idle(p99_ms),
            flow_delay_ms: flow_delay_ms(measured.iter().flat_map(|it| &it.groups)),
            marks: last.marks - first.marks,
            retransmissions: last.retransmissions() - first.retransmissions(),
            total_retransmissions: last.retransmissions(),
            controller_cpu: (last.controller.cpu_seconds - first.controller.cpu_seconds)
                / seconds(first, last),
            controller_peak_bytes: last.controller.peak_bytes,
            groups: (0..last.groups.len()).map(group).collect(),
            call: seen.call.as_ref().map(call),
            web: seen.transfers.as_ref().map(web),
            series: readings.array_windows().enumerate().map(point).collect(),
        })
    }
}

fn seconds(from: &Reading, to: &Reading) -> f64 {
    (to.at - from.at).as_secs_f64()
}

fn rate_bps(bytes: f64, from: &Reading, to: &Reading) -> u64 {
    (bytes * 8.0 / seconds(from, to)) as u64
}

/// Of each flow of the group at `place`.
fn flow_rates(from: &Reading, to: &Reading, place: usize) -> Vec<u64> {
    let flows = from.groups[place].frame_bytes.iter().zip(&to.groups[place].frame_bytes);
    flows.map(|(before, after)| rate_bps(after - before, from, to)).collect()
}

fn flow_delay_ms<'a>(readings: impl Iterator<Item = &'a GroupReading>) -> f64 {
    let add = |(sum, count), it: &GroupReading| {
        (sum + it.senders.delay_seconds, count + it.senders.started)
    };
    let (sum, count) = readings.fold((0.0, 0), add);
    (sum * 1e3 / f64::from(count.max(1))).max(0.0)
}

fn delays_ms(
    probes: &[Probe],
    span: impl std::ops::RangeBounds<Instant>,
) -> impl Iterator<Item = f64> {
    let within = probes.iter().filter(move |probe| span.contains(&probe.received));
    within.map(|probe| probe.delay.as_secs_f64() * 1e3)
}
