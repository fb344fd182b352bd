//! A trial of a whole gateway: both directions of one interface, behind NAT and a modem.
//!
//! ```text
//! hosts ── lan  gateway  wan ── line  modem  far ──► server
//!                                       ▲              │
//!                                       └─ delay line ─┘
//! ```
//!
//! Uploads are masqueraded, and downloads come through forwarded ports. It takes nft.

use std::net::Ipv4Addr;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use remark_common::wire::Ecn;
use remark_control::{Direction, FRAME_BYTES};
use remark_types::units::Rate;
use serde::Serialize;

use super::Namespace;
use super::cpu::on_one_cpu;
use super::deadline::{Deadline, join};
use super::delay_line::DelayLine;
use super::load::Load;
use super::outcome::{CallOutcome, idle_ms};
use super::path::{Ends, HOST_LINK, SENDER, SENDERS_GATEWAY, host_address, settle_hosts};
use super::router::{Attached, Manager, add_bottleneck};
use super::tcp::{Flows, SEGMENT_BYTES};
use super::trial::{IDLE, LONGEST_QUEUE, SLACK, Trial};
use super::udp::Stream;

const WAN: &str = "wan";
const PUBLIC: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const MODEM: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 2, 1), Ipv4Addr::new(10, 0, 3, 2)];
const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 3, 1);
/// The modem's rates over those that are given, and its buffers.
const MODEM_SPEED: f64 = 1.05;
const MODEM_BUFFER: Duration = Duration::from_millis(300);

#[derive(Serialize)]
pub struct GatewayOutcome {
    upload: DirectionOutcome,
    download: DirectionOutcome,
}

#[derive(Serialize)]
struct DirectionOutcome {
    rate_bps: u64,
    /// Of each group of flows.
    throughput_bps: Vec<u64>,
    /// With the warm-up.
    retransmissions: u64,
    call: CallOutcome,
}

struct Network {
    hosts: Namespace,
    gateway: Namespace,
    server: Namespace,
    _modem: Namespace,
    /// Where the kernel lacks netem, which costs an emulator far less.
    delay_line: Option<DelayLine>,
}

impl Network {
    fn build([upload, download]: [Rate; 2], load: &Load) -> Result<Self> {
        let [mut hosts, mut gateway, mut modem, mut server] = Namespace::several()?;
        gateway.join("lan", SENDERS_GATEWAY, &mut hosts, HOST_LINK, SENDER)?;
        gateway.join(WAN, PUBLIC, &mut modem, "line", MODEM[0])?;
        modem.join("far", MODEM[1], &mut server, HOST_LINK, SERVER)?;
        settle_hosts(&mut hosts, load.offloads)?;
        let wan = gateway.netlink.interface(WAN)?.index;
        gateway.netlink.add_default_route(wan, Some(MODEM[0]))?;
        gateway.run(&format!(
            "nft add table nat; add chain nat in {{ type nat hook prerouting priority 0; }}; \
             add chain nat out {{ type nat hook postrouting priority 0; }}; \
             add rule nat out oif {WAN} masquerade; add rule nat in iif {WAN} ip protocol udp dnat to {SENDER}"
        ))?;
        for (interface, given) in [("far", upload), ("line", download)] {
            let rate =
                Rate::from_bits_per_second((given.bits_per_second() as f64 * MODEM_SPEED) as u64);
            add_bottleneck(
                &mut modem,
                interface,
                rate,
                rate.bytes_in(MODEM_BUFFER),
                Default::default(),
            )?;
        }
        let delay_us = load.round_trip.as_micros();
        let netem =
            format!("tc qdisc add dev {HOST_LINK} root netem delay {delay_us}us limit 100000");
        let delay_line = if server.run(&netem).is_ok() {
            let wire = server.netlink.interface(HOST_LINK)?.index;
            server.netlink.add_default_route(wire, Some(MODEM[1]))?;
            server.netlink.disable_segmentation_offload(HOST_LINK).map(|()| None)?
        } else {
            Some(DelayLine::between(&mut server, &mut modem)?)
        };
        Ok(Self { hosts, gateway, server, _modem: modem, delay_line })
    }

    fn ends(&self, direction: Direction, host: u8) -> Ends<'_> {
        let (hosts, server, inside) = (&self.hosts, &self.server, host_address(host));
        match direction {
            Direction::Upload => Ends {
                sender: hosts,
                receiver: server,
                source: inside,
                destination: SERVER,
                listener: SERVER,
            },
            Direction::Download => Ends {
                sender: server,
                receiver: hosts,
                source: SERVER,
                destination: PUBLIC,
                listener: inside,
            },
        }
    }

    /// As SQM sets cake up.
    fn install(&self, qdisc: &str, rates: [Rate; 2]) -> Result<()> {
        let [upload, download] = rates.map(Rate::bits_per_second);
        [
            format!("tc qdisc add dev {WAN} root {qdisc} bandwidth {upload} nat dual-srchost"),
            "ip link add ifb up type ifb".into(),
            format!("tc qdisc add dev ifb root {qdisc} bandwidth {download} nat dual-dsthost ingress"),
            format!("tc qdisc add dev {WAN} ingress"),
            format!("tc filter add dev {WAN} ingress u32 match u32 0 0 action mirred egress redirect dev ifb"),
        ]
        .iter()
        .try_for_each(|line| self.gateway.run(line))
    }
}

/// That of one direction.
struct Traffic<'a> {
    sender: &'a Namespace,
    groups: Vec<Flows>,
    call: Stream,
}

impl Trial {
    /// Both directions have a call, and those in `busy` the load's groups of flows.
    pub fn run_gateway(&self, busy: &[Direction]) -> Result<GatewayOutcome> {
        let (options, load) = (&self.options, &self.load);
        let rates: [Rate; 2] =
            options.upload.zip(options.download).context("give --upload and --download")?.into();
        let network = &Network::build(rates, load)?;
        if let Manager::Qdisc(words) = &self.manager {
            network.install(words, rates)?;
        }
        let is_remark = matches!(self.manager, Manager::Remark);
        let _remark = Attached::start_if(is_remark, &network.gateway, WAN, options)?;
        let open = |direction| {
            let mut groups = Vec::new();
            for (group, number) in load.groups.iter().zip(0..).filter(|_| busy.contains(&direction))
            {
                let ends = network.ends(direction, group.host);
                let port = groups.push_mut(Flows::open(ends, group.clone(), number)?).port;
                if direction == Direction::Download {
                    let rule = format!("iif {WAN} tcp dport {port} dnat to {}", ends.listener);
                    network.gateway.run(&format!("nft add rule nat in {rule}"))?;
                }
            }
            let ends = network.ends(direction, 0);
            anyhow::Ok(Traffic {
                sender: ends.sender,
                groups,
                call: Stream::open(ends, Ecn::NOT_ECT)?,
            })
        };
        let both = &[open(Direction::Upload)?, open(Direction::Download)?];
        let [deadline, calling] =
            &[(); 2].map(|()| Deadline::after(IDLE + self.warm_up + self.duration + SLACK));

        on_one_cpu(self.keep_awake, deadline, || {
            thread::scope(|scope| {
                let (stop, hang_up) = (deadline.stop_on_drop(), calling.stop_on_drop());
                let line = network.delay_line.iter();
                let mut workers: Vec<_> =
                    line.map(|it| scope.spawn(|| it.run(|_| load.round_trip, deadline))).collect();
                let calls = both.each_ref().map(|Traffic { call, .. }| {
                    (
                        scope.spawn(|| call.call(calling)),
                        scope.spawn(|| call.receive_probes(deadline)),
                    )
                });
                sleep(IDLE + load.round_trip);
                let start = Instant::now();
                for Traffic { sender, groups, .. } in both {
                    for flows in groups {
                        workers.push(scope.spawn(|| flows.receive(deadline)));
                        flows.connect(sender, false)?;
                        workers.push(scope.spawn(|| flows.send(deadline)));
                    }
                }
                let read_after = |time| {
                    sleep(time);
                    (Instant::now(), both.each_ref().map(Traffic::received_bytes))
                };
                let ((from, before), (to, after)) =
                    (read_after(self.warm_up), read_after(self.duration));
                drop(hang_up);
                sleep(LONGEST_QUEUE);
                drop(stop);
                workers.into_iter().try_for_each(join)?;

                let bits_per_byte = 8.0 * FRAME_BYTES / SEGMENT_BYTES / (to - from).as_secs_f64();
                let mut place = 0..;
                let [upload, download] = calls.map(|(sent, heard)| {
                    let (place, sent, heard) =
                        (place.next().unwrap_or(0), join(sent)?, join(heard)?);
                    let idle_ms =
                        idle_ms(&heard, start).context("the call did not cross the idle path")?;
                    let received = after[place].iter().zip(&before[place]);
                    anyhow::Ok(DirectionOutcome {
                        rate_bps: rates[place].bits_per_second(),
                        throughput_bps: received
                            .map(|(to, from)| ((to - from) as f64 * bits_per_byte) as u64)
                            .collect(),
                        retransmissions: both[place]
                            .groups
                            .iter()
                            .map(|it| it.sender_view().retransmissions)
                            .sum(),
                        call: CallOutcome::new(&sent, &heard, from..to, idle_ms),
                    })
                });
                Ok(GatewayOutcome { upload: upload?, download: download? })
            })
        })
    }
}

impl Traffic<'_> {
    /// Of each group.
    fn received_bytes(&self) -> Vec<u64> {
        self.groups.iter().map(|flows| flows.received_bytes().iter().sum()).collect()
    }
}
