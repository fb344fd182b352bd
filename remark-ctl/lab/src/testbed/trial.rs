//! One run of traffic through one bottleneck.

use std::ops::Range;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use remark_common::wire::Ecn;
use remark_linux::link::Netlink;
use remark_settings::Options;
use remark_types::Hook;
use remark_types::units::Rate;

use super::cpu::on_one_cpu;
use super::deadline::{Deadline, join};
use super::load::{Group, Load};
use super::outcome::{GroupReading, Outcome, Reading, Seen};
use super::path::{HOST_LINK, HOSTS, Path};
use super::router::{self, Attached, Manager};
use super::tcp::{Flows, frame_bytes};
use super::transit::Taps;
use super::udp::Stream;
use super::web::Web;

/// The time between readings.
pub const STEP: Duration = Duration::from_millis(100);
/// Probes run alone for this long first, to measure the idle path.
pub(super) const IDLE: Duration = Duration::from_millis(300);
/// A timed packet that takes longer than this counts as lost.
pub(super) const LONGEST_QUEUE: Duration = Duration::from_millis(700);
/// How far the readings may fall behind before the traffic stops regardless.
pub(super) const SLACK: Duration = Duration::from_secs(10);
const LARGE_BUFFERS: &str = "4096 131072 33554432";

#[derive(Clone, Debug)]
pub struct Trial {
    pub manager: Manager,
    /// remark's settings. Their rate is the bottleneck's.
    pub options: Options,
    pub load: Load,
    pub keep_awake: bool,
    /// The chance that a second hop signals a packet: a loss, without ECN.
    pub far_loss: f64,
    pub warm_up: Duration,
    pub duration: Duration,
    /// A rate that remark is set to when the warm-up ends.
    pub late_rate: Option<Rate>,
}

struct Traffic {
    /// The late flows are last.
    groups: Vec<Flows>,
    probes: Stream,
    call: Stream,
    flood: Stream,
    web: Web,
    /// If any flow is L4S.
    taps: Option<Taps>,
}

impl Traffic {
    fn open(path: &Path, load: &Load) -> Result<Self> {
        path.receiver.configure("ipv4/tcp_ecn", if load.accurate_ecn { "5" } else { "2" })?;
        let late = load.groups.first().filter(|_| load.late_flows > 0);
        let late = late.map(|first| Group { flows: load.late_flows, ..first.clone() });
        let groups = load.groups.iter().cloned().chain(late).zip(0..);
        Ok(Self {
            groups: groups
                .map(|(group, number)| Flows::open(path.ends(group.host), group, number))
                .collect::<Result<_>>()?,
            probes: Stream::open(path.ends(0), Ecn::ECT_0)?,
            call: Stream::open(path.ends(0), Ecn::NOT_ECT)?,
            flood: Stream::open(
                path.ends(HOSTS - 1),
                load.flood.map_or(Ecn::NOT_ECT, |flood| flood.field),
            )?,
            web: Web::open(path)?,
            taps: load.groups.iter().any(|it| it.l4s).then(|| Taps::open(path)).transpose()?,
        })
    }
}

impl Trial {
    pub fn steps(&self) -> u32 {
        self.warm_steps() + steps_in(self.duration).max(1)
    }

    fn warm_steps(&self) -> u32 {
        steps_in(self.warm_up)
    }

    pub fn run(&self, on_step: impl Fn() + Sync) -> Result<Outcome> {
        let mut rate = self.options.resolve()?.link.rate;
        let (load, mut path) = (&self.load, Path::build(self.load.offloads)?);
        if self.options.has_subscribers() {
            // With no queue to fill, a flow needs the whole of a long path in its window, and more.
            path.sender.configure("ipv4/tcp_wmem", LARGE_BUFFERS)?;
            path.receiver.configure("ipv4/tcp_rmem", LARGE_BUFFERS)?;
        }
        let remark = router::install(&self.manager, &self.options, &mut path.router)?;
        let price = -(-self.far_loss).ln_1p() / 2f64.ln();
        let lossy =
            Options::of(&format!("hook=ingress rate=1tbit phi=2 period=100ms price={price}"));
        let _second_hop =
            Attached::start_if(self.far_loss > 0.0, &path.receiver, HOST_LINK, &lossy)?;
        let (path, traffic) = (&path, &Traffic::open(&path, load)?);
        let (early, late) = (0..load.groups.len(), load.groups.len()..traffic.groups.len());
        let delay_of = |port| {
            let flows = traffic.groups.iter().find(|flows| flows.port == port);
            flows.map_or(load.round_trip, |flows| flows.group.round_trip)
        };
        // The call and the web stop first, and the load goes on until what they sent has arrived.
        let [deadline, starting] =
            &[(); 2].map(|()| Deadline::after(IDLE + STEP * self.steps() + SLACK));

        on_one_cpu(self.keep_awake, deadline, || {
            thread::scope(|scope| {
                let (stop, stop_starting) = (deadline.stop_on_drop(), starting.stop_on_drop());
                let probes = scope.spawn(|| traffic.probes.receive_probes(deadline));
                let mut workers = vec![
                    scope.spawn(|| path.delay_line.run(delay_of, deadline)),
                    scope.spawn(|| traffic.probes.send_probes(deadline)),
                ];
                let call = load.call.then(|| {
                    let heard = scope.spawn(|| traffic.call.receive_probes(deadline));
                    (scope.spawn(|| traffic.call.call(starting)), heard)
                });
                let transits =
                    traffic.taps.as_ref().map(|taps| scope.spawn(|| taps.watch(deadline)));
                sleep(IDLE);
                let mut readings = vec![read(path, traffic, remark.as_ref(), rate)?];
                let start = |workers: &mut Vec<_>, groups: Range<usize>| {
                    for flows in &traffic.groups[groups] {
                        workers.push(scope.spawn(|| flows.receive(deadline)));
                        flows.connect(&path.sender, load.accurate_ecn)?;
                        workers.push(scope.spawn(|| flows.send(deadline)));
                    }
                    anyhow::Ok(())
                };
                start(&mut workers, early)?;
                if let Some(flood) = load.flood {
                    workers.push(scope.spawn(move || traffic.flood.flood(flood, rate, deadline)));
                    workers.push(scope.spawn(|| traffic.flood.drain(deadline)));
                }
                let web = load.web.then(|| {
                    workers.push(scope.spawn(|| traffic.web.receive(deadline)));
                    scope.spawn(move || Web::send(path, rate, starting))
                });
                for step in 0..self.steps() {
                    if step == self.warm_steps() {
                        start(&mut workers, late.clone())?;
                        if let (Some(remark), Some(late_rate)) = (&remark, self.late_rate) {
                            rate = late_rate;
                            remark.set(
                                &path.router,
                                &Options { rate: Some(rate), ..Options::default() },
                            )?;
                        }
                    }
                    sleep((readings[0].at + STEP * (step + 1)).duration_since(Instant::now()));
                    readings.push(read(path, traffic, remark.as_ref(), rate)?);
                    on_step();
                }
                drop(stop_starting);
                let transfers = web.map(join).transpose()?;
                if load.call || transits.is_some() {
                    sleep(LONGEST_QUEUE);
                }
                drop(stop);
                workers.into_iter().try_for_each(join)?;
                let call = call.map(|(sent, heard)| anyhow::Ok((join(sent)?, join(heard)?)));
                let seen = Seen {
                    probes: join(probes)?,
                    call: call.transpose()?,
                    transfers,
                    transits: transits.map(join).transpose()?,
                };

                Outcome::new(&readings, self.warm_steps() as usize, &seen, load.round_trip)
            })
        })
    }
}

fn steps_in(time: Duration) -> u32 {
    time.div_duration_f64(STEP).round() as u32
}

fn read(path: &Path, traffic: &Traffic, remark: Option<&Attached>, rate: Rate) -> Result<Reading> {
    let udp = [&traffic.probes, &traffic.call, &traffic.flood].map(Stream::received_frame_bytes);
    let group = |flows: &Flows| GroupReading {
        port: flows.port,
        frame_bytes: flows.received_bytes().into_iter().map(frame_bytes).collect(),
        senders: flows.sender_view(),
    };
    let groups: Vec<_> = traffic.groups.iter().map(group).collect();
    let other_frame_bytes =
        udp.iter().sum::<u64>() as f64 + frame_bytes(traffic.web.received_bytes());
    // One thread reads both, so that nothing comes between the count and its time.
    let (link, at) =
        path.receiver.enter(|| Ok((Netlink::open()?.interface(HOST_LINK)?, Instant::now())))?;
    Ok(Reading {
        groups,
        other_frame_bytes,
        arrived_bytes: link.carried(Hook::Ingress).bytes,
        at,
        rate,
        marks: path.receiver.counter("netstat", "IpExt", "InCEPkts")?,
        controller: remark.map(Attached::usage).transpose()?.unwrap_or_default(),
    })
}
