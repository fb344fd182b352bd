//! `replay`: a capture through the pipeline, with the controller on the capture's clock.

mod capture;
mod link_layer;
#[cfg(test)]
mod tests;
mod timeline;

use std::io::{BufRead, Write};

use anyhow::{Context, Result};
use remark_common::runtime::Verdict;
use serde::Serialize;
use tracing::warn;

use crate::emulator::Emulator;
use capture::Reader;
use link_layer::LinkLayer;
use timeline::Timeline;

/// A longer pause is crossed in this many steps, as a late timer would, so that a capture that spans
/// years takes no longer than its packets do.
const MAX_STEPS_IN_A_PAUSE: u32 = 256;

/// Counts are of the capture's packets, however many segments each stands for.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub packets: u64,
    /// On the wire, with what the snap length cut off.
    pub bytes: u64,
    pub marked: u64,
    pub dropped: u64,
    pub unparsed: u64,
    pub seconds: f64,
    /// At the end.
    pub price: f64,
    pub peak_price: f64,
    /// Of the virtual queue; null without a rate.
    pub peak_delay_ms: Option<f64>,
    pub classes: Vec<ClassReport>,
}

/// In segments, as in `status`.
#[derive(Debug, Serialize)]
pub struct ClassReport {
    pub name: String,
    pub packets: u64,
    pub marked: u64,
    pub dropped: u64,
}

/// `name` is the input's, for errors.
pub fn run(
    name: &str,
    input: impl BufRead,
    mut output: impl Write,
    mut link: Emulator,
) -> Result<Report> {
    let (mut reader, mut report) = (Reader::new(input), Report::default());
    let (mut timeline, mut peak_backlog) = (Timeline::default(), 0.0_f64);
    let unreadable = || format!("cannot replay {name}");
    while let Some(record) = reader.advance().with_context(unreadable)? {
        let Some(packet) = record else {
            reader.link_type().map(LinkLayer::of).transpose().with_context(unreadable)?;
            output.write_all(&reader.record).context("cannot write the output")?;
            continue;
        };
        let layer = LinkLayer::of(packet.link_type).with_context(unreadable)?;
        if let Some(time) = packet.time {
            timeline.advance(packet.interface, time);
        }
        let now = timeline.now();
        if now >= link.due() {
            let stride = now.saturating_sub(link.due()) / MAX_STEPS_IN_A_PAUSE;
            let mut at = link.due();
            while at <= now {
                link.step(at, Default::default());
                peak_backlog = peak_backlog.max(link.backlog_bytes);
                report.peak_price = report.peak_price.max(link.controller().price());
                at = link.due().max(at + stride);
            }
        }
        let raised = link.plane.counters().raised();
        let bytes = &mut reader.record[packet.bytes];
        let decision = layer.as_ethernet(bytes, packet.length, |frame| link.pass(now, frame));
        report.packets += 1;
        report.bytes += u64::from(packet.length);
        report.marked += u64::from(link.plane.counters().raised() != raised);
        if decision.verdict == Verdict::Drop {
            report.dropped += 1;
        } else {
            output.write_all(&reader.record).context("cannot write the output")?;
        }
    }
    output.flush().context("cannot write the output")?;
    if timeline.steps > 0 {
        let times = if timeline.steps == 1 {
            "once, by".into()
        } else {
            format!("{} times, by up to", timeline.steps)
        };
        let seconds = timeline.longest_step.as_secs_f64();
        warn!(
            "the clock in {name} steps back {times} {seconds:.3} s; replay went on from the time that it had reached"
        );
    }
    let (settings, price) = (link.controller().settings(), link.controller().price());
    let classes = settings.classes.iter().zip(link.plane.class_counters());
    Ok(Report {
        unparsed: link.plane.counters().unparsed,
        seconds: timeline.now().as_secs_f64(),
        price,
        peak_price: report.peak_price.max(price),
        peak_delay_ms: Some(settings.link.rate.seconds_for(peak_backlog) * 1e3),
        classes: classes
            .map(|(class, counted)| ClassReport {
                name: class.name.clone(),
                packets: counted.packets,
                marked: counted.marked,
                dropped: counted.dropped,
            })
            .collect(),
        ..report
    })
}
