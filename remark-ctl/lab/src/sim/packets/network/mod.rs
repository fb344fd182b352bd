//! One run of a packet-level scenario, as its file describes it.

mod description;
mod group;
mod keys;
mod link;
mod read_group;
mod size;

pub use description::{Change, Network};

use std::time::Duration;

use remark_control::FRAME_BYTES;
use remark_settings::Options;
use remark_settings::document::{Fault, Table};
use remark_settings::values::Name;
use remark_types::units::Time;

use crate::sim::runs::{Run, find, limited};
use keys::{MAX_FLOWS, packet_size, time};

pub use group::{Behaviour, Group};
pub use link::{LinkSettings, Manager};
pub use size::Size;

pub const KEYS: [&str; 6] = ["duration", "warm-up", "packet-size", "link", "flow", "change"];
const MAX_LINKS: usize = 64;
const MAX_GROUPS: usize = 256;
const MAX_CHANGES: usize = 256;

impl Network {
    /// `total` is the size of the runs so far, and gains this one's.
    pub fn read(run: Run, total: &mut Size) -> Result<Self, Fault> {
        let top = &run.top;
        let Time(duration) = top.require("duration")?;
        let warm_up = time(top, "warm-up")?.unwrap_or_default();
        if duration < warm_up + Duration::from_millis(1) {
            return Err(top.fault_at("duration", "it must be at least 1ms longer than warm-up"));
        }
        let mut settings_keys = Options::keys();
        settings_keys.retain(|key| {
            !matches!(
                *key,
                "metrics"
                    | "circuit-metrics"
                    | "trace"
                    | "upload"
                    | "download"
                    | "nat"
                    | "pace"
                    | "tunnels"
            )
        });
        let link_keys = |own: &[&'static str]| [own, &settings_keys].concat();
        let (names, mut tables): (Vec<_>, Vec<_>) =
            run.items("link", &link_keys(&link::KEYS), MAX_LINKS)?.into_iter().unzip();
        let mut read_link = |table: &Table| LinkSettings::read(table, &mut total.subscribers);
        let links: Vec<_> = tables.iter().map(&mut read_link).collect::<Result<_, _>>()?;

        let change_keys = link_keys(&[&["at", "link"], &link::KEYS[3..]].concat());
        let mut timed = Vec::new();
        for table in limited(top, "change", MAX_CHANGES)? {
            table.check_keys(&change_keys)?;
            let Time(at) = table.require("at")?;
            if at >= duration {
                return Err(table.fault_at("at", "it is not before the end of the run"));
            }
            timed.push((at, table));
        }
        timed.sort_by_key(|(at, _)| *at);
        let change = |(at, table): (Duration, &Table)| {
            let link = match table.get("link")? {
                None if names.len() == 1 => 0,
                None => return Err(table.fault("`link` is missing")),
                Some(Name(name)) => find(&names, &name, table, "link")?,
            };
            tables[link] = tables[link].overridden_by(table);
            let settings = read_link(&tables[link]).map_err(|fault| table.adopt(fault))?;
            Ok(Change { at, link, settings })
        };
        let changes = timed.into_iter().map(change).collect::<Result<_, _>>()?;

        let mut this = Self {
            name: run.name.clone(),
            duration,
            warm_up,
            links: names.into_iter().zip(links).collect(),
            groups: Vec::new(),
            changes,
            work: 0.0,
        };
        let (size, mut flows) = (packet_size(top)?.unwrap_or(FRAME_BYTES as u32), 0);
        for (name, table) in run.items("flow", &read_group::KEYS, MAX_GROUPS)? {
            let group = this.read_group(name, &table, size)?;
            flows += u64::from(group.count);
            if flows > MAX_FLOWS {
                return Err(table.fault_at("count", format!("a run can have {MAX_FLOWS} flows")));
            }
            this.groups.push(group);
        }
        this.work = total.add(&this, top)?;
        Ok(this)
    }
}
