//! `bench`.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use clap::Args;
use macaddr::MacAddr6;
use remark_lab::bench::pktgen::{self, Destination};
use remark_lab::bench::{PacketRates, TRAFFIC_ROUNDS, live, program};
use remark_linux::privileges;
use remark_settings::{Options, Sources};
use remark_types::UsageError;

use super::output::{print, print_json};
use super::progress::Progress;

#[derive(Args)]
#[command(mut_arg("rate", |it| it.help("The capacity that remark assumes [default: 800gbit]")))]
#[command(mut_arg("queue", |it| it.help("Where the backlog comes from [default: virtual]")))]
#[command(mut_arg("hook", |it| it.help("The hook to measure [default: all; egress with traffic]")))]
#[command(mut_arg("price", |it| it.help("The price [default: 0.011, which marks 0.2% as in `demo`; auto with traffic]")))]
pub struct Arguments {
    /// Measure packets per second through a router in namespaces of its own; needs no module
    #[arg(long, conflicts_with = "pktgen")]
    live: bool,

    /// Measure packets per second out of this interface with the kernel's pktgen. It floods
    /// the link for about ten seconds
    #[arg(long, value_name = "IFACE", requires = "dst")]
    pktgen: Option<String>,

    /// Where pktgen sends its packets
    #[arg(long, value_name = "ADDRESS", requires = "pktgen")]
    dst: Option<IpAddr>,

    /// The next hop's MAC address [default: from the ARP table]
    #[arg(long, value_name = "MAC", requires = "pktgen")]
    dst_mac: Option<MacAddr6>,

    /// Measure packets that are spread over 131,072 circuits, beside the same packets with none
    #[arg(long, conflicts_with_all = ["live", "pktgen"])]
    circuits: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    sources: Sources,
}

impl Arguments {
    pub fn run(&self) -> Result<()> {
        let options =
            Options::of("rate=800gbit queue=virtual").overridden_by(&self.sources.read()?);
        if !self.live && self.pktgen.is_none() {
            return self
                .time_programs(&Options::of("price=0.011 match=all").overridden_by(&options));
        }
        options.check()?;
        privileges::require("bench", privileges::TO_BUILD_NETWORKS)?;
        let bar = Progress::start("the benchmark", TRAFFIC_ROUNDS as u64)?;
        let rates = match self.pktgen.as_deref().zip(self.dst) {
            Some((name, address)) => pktgen::measure(
                name,
                &Destination { address, mac: self.dst_mac },
                &options,
                || bar.advance(1),
            )?,
            None => live::measure(&options, || bar.advance(1))?,
        };
        drop(bar);
        if self.json {
            return print_json(&rates);
        }
        let PacketRates { generator, without_pps, with_pps, ratio } = rates;
        print(format_args!("generator       {generator}"))?;
        print(format_args!("without remark  {without_pps:>10.0} packets/s"))?;
        print(format_args!(
            "with remark     {with_pps:>10.0} packets/s, {:.1}% of that",
            ratio * 1e2
        ))
    }

    fn time_programs(&self, options: &Options) -> Result<()> {
        options.check()?;
        privileges::require("bench", privileges::TO_ATTACH)?;
        ensure!(!options.has_subscribers(), UsageError("these packets would miss the file's circuits: use --circuits, which brings its own".into()));
        let cases = if self.circuits {
            program::with_and_without_circuits(options)
        } else {
            program::cases(options)
        }?;
        let bar = Progress::start("the benchmark", cases.len() as u64)?;
        let mut costs = Vec::new();
        for together in cases.chunks(if self.circuits { 2 } else { 1 }) {
            costs.extend(program::measure(together, options)?);
            bar.advance(together.len() as u64);
        }
        drop(bar);
        if self.json {
            return print_json(&costs);
        }
        print("scheme  fair   hook     packet   flows  cores  empty ns  remark ns  ratio  marked")?;
        for program::Cost { case, empty_ns, remark_ns, ratio, marked_share } in costs {
            let program::Case { hook, scheme, fair, ip_version, flows, cores, circuits } = case;
            let circuits = circuits.map(|count| format!("  {count} circuits")).unwrap_or_default();
            print(format_args!(
                "{scheme:7} {fair:6} {hook:8} IPv{ip_version}   {flows:7} {cores:6} {empty_ns:9.1} {remark_ns:10.1} {ratio:6.2} {:6.2}%{circuits}",
                marked_share * 1e2
            ))?;
        }
        Ok(())
    }
}
