//! A whole gateway behind NAT and a modem, beside cake as SQM sets it up.

use std::fmt::Write;

use anyhow::Result;
use serde::Deserialize;

use super::case::{Case, Row};

/// Down and up, in Mbit/s.
const LINES: [(u32, u32); 3] = [(30, 2), (100, 20), (50, 50)];
const DIRECTIONS: [&str; 2] = ["upload", "download"];
const FRAME_BITS: f64 = 1514.0 * 8.0;
/// The call belongs to the host with one flow.
const CALL_BITS_PER_SECOND: f64 = 50.0 * 202.0 * 8.0;

#[derive(Deserialize)]
pub struct Outcome {
    upload: Link,
    download: Link,
}

#[derive(Deserialize)]
struct Link {
    rate_bps: f64,
    throughput_bps: Vec<f64>,
    call: Call,
}

#[derive(Deserialize)]
struct Call {
    lost: f64,
    mean_delay_ms: f64,
    p99_delay_ms: f64,
}

impl Link {
    fn megabits(&self) -> f64 {
        self.throughput_bps.iter().sum::<f64>() / 1e6
    }

    /// Of the rate, for the host with one flow, where there are two hosts.
    fn modest_share(&self) -> Option<f64> {
        let [one, _] = self.throughput_bps[..] else { return None };
        Some((one + CALL_BITS_PER_SECOND) / self.rate_bps)
    }
}

impl Outcome {
    /// Those with bulk flows.
    fn busy_links(&self) -> impl Iterator<Item = (&'static str, &Link)> {
        let links = DIRECTIONS.into_iter().zip([&self.upload, &self.download]);
        links.filter(|(_, link)| !link.throughput_bps.is_empty())
    }
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (down, up) in LINES {
        let mut add = |load: &str, flags: &str, megabits: u32| {
            // A slow link needs longer to settle, and costs the emulator less.
            let (warm_up, duration) = if megabits < 10 { (15, 30) } else { (6, 10) };
            cases.push(Case {
                load: format!("gateway {down}/{up}, {load}"),
                flags: format!(
                    "--download {down}mbit --upload {up}mbit --no-ecn --warm-up {warm_up}s --duration {duration}s {flags}"
                ),
                managers: vec![("remark", vec![]), ("cake", vec!["--qdisc=cake besteffort".into()])],
            });
        };
        add("4 flows each way", "--flows 4", down);
        for (direction, megabits) in DIRECTIONS.into_iter().zip([up, down]) {
            let flags = format!("--flows 1 --beside flows=24,host=1 --busy {direction}");
            add(&format!("two hosts {direction}"), &flags, megabits);
        }
    }
    cases
}

pub fn table(rows: &[Row<Outcome>]) -> Result<String> {
    let mut text = String::from(
        "| line, Mbit/s | direction | manager | Mbit/s | the host with 1 flow | call lost | call mean, ms | call p99, ms |\n\
         | --- | --- | --- | --- | --- | --- | --- | --- |\n",
    );
    for Row { load, outcomes } in rows {
        for direction in DIRECTIONS {
            for (manager, outcome) in outcomes {
                let Some((_, link)) = outcome.busy_links().find(|it| it.0 == direction) else {
                    continue;
                };
                let Call { lost, mean_delay_ms, p99_delay_ms } = link.call;
                writeln!(
                    text,
                    "| {} | {direction} | {manager} | {:.2} | {} | {:.1}% | {mean_delay_ms:.2} | {p99_delay_ms:.2} |",
                    load.trim_start_matches("gateway ").trim_end_matches(direction).trim(),
                    link.megabits(),
                    link.modest_share()
                        .map(|share| format!("{:.1}%", share * 1e2))
                        .unwrap_or_default(),
                    lost * 1e2
                )?;
            }
        }
    }
    Ok(text + "\n")
}

/// The bounds that remark is past, each in a line.
pub fn shortfalls(row: &Row<Outcome>) -> Vec<String> {
    let mut lines = Vec::new();
    for (direction, ours) in row.outcome("remark").into_iter().flat_map(Outcome::busy_links) {
        let cake = row.outcome("cake").and_then(|it| it.busy_links().find(|it| it.0 == direction));
        let (call, frame_ms) = (&ours.call, FRAME_BITS / ours.rate_bps * 1e3);
        let checks = match ours.modest_share() {
            Some(share) => vec![("the host with 1 flow has under 45%", share >= 0.45)],
            None => vec![
                ("the call loses over 0.1%", call.lost <= 0.001),
                (
                    "the call's mean is over 2 ms and a frame's time",
                    call.mean_delay_ms < frame_ms.max(2.0),
                ),
                (
                    "the call's p99 is over 1 ms above cake's",
                    cake.is_none_or(|(_, it)| call.p99_delay_ms <= it.call.p99_delay_ms + 1.0),
                ),
                (
                    "throughput is under 98% of cake's",
                    cake.is_none_or(|(_, it)| ours.megabits() >= 0.98 * it.megabits()),
                ),
            ],
        };
        let failed = checks.into_iter().filter(|(_, holds)| !holds);
        lines.extend(failed.map(|(fault, _)| format!("{}, {direction}: {fault}", row.load)));
    }
    lines
}
