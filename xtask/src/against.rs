//! `cargo xtask against`: the cost per packet of this checkout, beside that of another binary.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::Deserialize;
use xshell::Shell;

use crate::{cargo, system};

#[derive(Args)]
pub struct Arguments {
    /// The remark-ctl to compare with, such as a release's
    other: PathBuf,

    /// How often each runs, in turns
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,

    /// Flags for `remark-ctl bench`
    #[arg(last = true)]
    flags: Vec<String>,
}

/// A row of `bench --json`.
#[derive(Deserialize)]
struct Cost {
    /// Only the ladder's rows have one.
    rung: Option<String>,
    scheme: String,
    /// Releases before the fair price have none.
    fair: Option<String>,
    hook: String,
    ip_version: u8,
    flows: u32,
    ratio: f64,
}

pub fn run(shell: &Shell, arguments: &Arguments) -> Result<()> {
    let (own, other) = (cargo::build_release(shell)?, std::path::absolute(&arguments.other)?);
    let binaries: [&Path; 2] = [&other, &own];
    let mut ratios: BTreeMap<_, [Vec<f64>; 2]> = BTreeMap::new();
    for round in 0..usize::from(arguments.rounds) {
        for side in [round % 2, 1 - round % 2] {
            let bench = system::as_root(shell, binaries[side])?.args(["bench", "--json"]);
            let json = bench.args(&arguments.flags).quiet().ignore_stderr().read()?;
            for Cost { rung, scheme, fair, hook, ip_version, flows, ratio } in
                serde_json::from_str::<Vec<_>>(&json)?
            {
                let fair = fair.as_deref().unwrap_or("off");
                let case = rung.unwrap_or(format!("{scheme}, --fair {fair}"));
                ratios.entry((case, hook, ip_version, flows)).or_default()[side].push(ratio);
            }
        }
    }
    println!("The median ratio to an empty program, over the rounds and over one core and two.");
    println!("{:36} hook     packet   flows  other   this", "case");
    for ((case, hook, ip_version, flows), sides) in ratios {
        let [other, own] = sides.map(median);
        println!("{case:36} {hook:8} IPv{ip_version}   {flows:7} {other:6.2} {own:6.2}");
    }
    Ok(())
}

/// NaN for a case that one of the two does not have.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let middle = |at: usize| values.get(at).copied().unwrap_or(f64::NAN);
    middle(values.len() / 2).midpoint(middle(values.len().saturating_sub(1) / 2))
}
