//! Puts new settings in force, with the slow parts on other threads.

use anyhow::Result;
use remark_settings::{Options, Sources};
use sd_notify::NotifyState;
use tracing::{info, warn};

use super::{Change, Progress, Service, announce, answer, notify};
use crate::instance::give_memory_back;
use crate::protocol::Reply;

impl Change {
    /// All the settings that it comes to.
    fn over(&self, given: &Options) -> Options {
        match self {
            Self::Set(changes, _) => given.overridden_by(changes),
            Self::Reload(given) => given.clone(),
        }
    }

    async fn ask_for_patience(&mut self) {
        if let Self::Set(_, caller) = self {
            caller.send(Reply::Loading).await;
        }
    }
}

impl Service {
    /// Reading a large file takes long enough for the price to expire, so another thread does it.
    pub(super) fn begin(&mut self, mut change: Change) {
        let given = change.over(&self.given);
        if !given.has_subscribers() || given.table.is_some() {
            return self.load(change);
        }
        let loaded = self.loaded.clone();
        tokio::spawn(async move {
            change.ask_for_patience().await;
            let read = move || given.with_subscribers().inspect(|_| give_memory_back());
            let read =
                tokio::task::spawn_blocking(read).await.unwrap_or_else(|panic| Err(panic.into()));
            let change = match (change, read) {
                (Change::Set(_, caller), Err(error)) => return answer(caller, Err(error)),
                (Change::Reload(_), Err(error)) => return refuse_reload(&error),
                (Change::Set(changes, caller), Ok(Options { subscribers, network, table, .. })) => {
                    Change::Set(Options { subscribers, network, table, ..changes }, caller)
                }
                (Change::Reload(_), Ok(given)) => Change::Reload(given),
            };
            loaded.send(Progress::Read(change)).await.ok();
        });
    }

    /// So does verifying a program.
    pub(super) fn load(&mut self, mut change: Change) {
        let given = change.over(&self.given);
        let Some(load) = self.instance.as_ref().and_then(|it| it.preloader(&given)) else {
            return self.finish(change);
        };
        let loaded = self.loaded.clone();
        tokio::spawn(async move {
            change.ask_for_patience().await;
            tokio::task::spawn_blocking(load).await.ok();
            loaded.send(Progress::Loaded(change)).await.ok();
        });
    }

    pub(super) fn finish(&mut self, change: Change) {
        match change {
            Change::Set(changes, caller) => {
                let outcome = self.reconfigure(self.given.overridden_by(&changes));
                answer(caller, outcome.map(|()| Reply::Done { notices: self.notices() }));
            }
            Change::Reload(given) => match (self.reconfigure(given), &self.instance) {
                (Err(error), _) => refuse_reload(&error),
                (Ok(()), Some(instance)) => announce(&format!("reloaded: {instance}")),
                (Ok(()), None) => announce("reloaded"),
            },
        }
    }

    /// Replaces the given settings, or fails and leaves the old ones in force.
    fn reconfigure(&mut self, given: Options) -> Result<()> {
        given.check()?;
        let moves = given.metrics_address() != self.given.metrics_address();
        let exporter = moves.then(|| self.exporter_for(&given)).transpose()?;
        if let Some(instance) = &mut self.instance {
            instance.reconfigure(&given, &self.given)?;
        }
        if let Some(exporter) = exporter {
            self.exporter = exporter;
        }
        self.given = given;
        Ok(())
    }

    pub(super) fn reload(&mut self, sources: &Sources) {
        if sources.config.is_none() && !sources.flags.has_subscribers() {
            return info!("ignoring SIGHUP: there is no --config file to reload");
        }
        match sources.read() {
            Ok(given) => self.begin(Change::Reload(given)),
            Err(error) => refuse_reload(&error),
        }
    }
}

fn refuse_reload(error: &anyhow::Error) {
    let words = format!("keeping the old settings: {error:#}");
    warn!("{words}");
    notify(&[NotifyState::Status(words.lines().next().unwrap_or_default())]);
}
