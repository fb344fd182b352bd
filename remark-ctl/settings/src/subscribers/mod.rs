//! `--subscribers` and `--network`: LibreQoS's two files, as operators save them.

mod circuits;
mod megabits;
mod network;
mod sheet;
#[cfg(test)]
mod tests;
mod words;

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use remark_control::subscribers::{SubscriberTable, Subscribers};
use remark_control::{Queue, Scheme};
use remark_types::{Hook, UsageError};

use crate::options::Options;
use crate::text::{Fault, decode, read_bytes};
use crate::values::{FilePath, Switch};
use network::Network;
use words::MAX_FAULTS;

const MAX_CIRCUITS_MEBIBYTES: u64 = 512;
const MAX_NETWORK_MEBIBYTES: u64 = 32;

impl Options {
    pub fn has_subscribers(&self) -> bool {
        self.subscribers().0.is_some()
    }

    /// Whether these, as a change, call for the files to be read again.
    pub fn names_files(&self) -> bool {
        self.subscribers.is_some() || self.network.is_some()
    }

    pub(crate) fn files(&mut self) -> impl Iterator<Item = &mut FilePath> {
        [&mut self.subscribers, &mut self.network]
            .into_iter()
            .filter_map(|it| it.as_mut()?.0.as_mut())
    }

    /// Reads the files, unless that has been done. The error names every mistake in them.
    pub fn with_subscribers(self) -> Result<Self> {
        let Some(FilePath(circuits)) = self.subscribers().0.filter(|_| self.table.is_none()) else {
            return Ok(self);
        };
        let mut report = Report::default();
        let network = match self.network().0 {
            None => Network::default(),
            Some(FilePath(path)) => {
                report.read(&path, "network file", MAX_NETWORK_MEBIBYTES, Network::parse)?
            }
        };
        let parse = |text: &str, faults: &mut Vec<Fault>| circuits::parse(text, network, faults);
        let table: Subscribers =
            report.read(&circuits, "subscribers file", MAX_CIRCUITS_MEBIBYTES, parse)?;
        ensure!(report.0.is_empty(), UsageError(report.0.trim_end().into()));
        Ok(Self { table: Some(SubscriberTable(Arc::new(table))), ..self })
    }

    pub(crate) fn check_subscribers(&self) -> Result<()> {
        if !self.has_subscribers() {
            return Ok(());
        }
        ensure!(
            self.scheme() != Scheme::Mlp,
            "--subscribers cannot go with --scheme mlp, under which the ECN field carries no marks"
        );
        let is_leaving =
            if self.is_two_way() { self.upload.is_some() } else { self.hook() == Hook::Egress };
        ensure!(
            self.pace() == Switch::Off
                || self.direction.is_some()
                || is_leaving && self.queue() != Queue::Shape,
            "--pace needs an fq qdisc, and so --hook egress with --queue virtual or existing"
        );
        Ok(())
    }
}

/// A line for each mistake.
#[derive(Default)]
struct Report(String);

impl Report {
    fn read<T: Default>(
        &mut self,
        path: &Path,
        kind: &str,
        most_mebibytes: u64,
        parse: impl FnOnce(&str, &mut Vec<Fault>) -> T,
    ) -> Result<T> {
        // Spreadsheets on Windows save in this encoding by default, and only names have its letters.
        let text =
            decode(&read_bytes(path, kind, most_mebibytes)?, Some(encoding_rs::WINDOWS_1252));
        let text = text.map_err(|fault| UsageError(format!("{}: {fault}", path.display())))?;
        let mut faults = Vec::new();
        let parsed = parse(&text, &mut faults);
        faults.sort_by_key(|fault| fault.line);
        for fault in faults.iter().take(MAX_FAULTS) {
            writeln!(self.0, "{}: {}", path.display(), fault.to_string().replace('\n', " "))?;
        }
        if faults.len() > MAX_FAULTS {
            writeln!(self.0, "{}: it has more mistakes than these {MAX_FAULTS}", path.display())?;
        }
        Ok(parsed)
    }
}
