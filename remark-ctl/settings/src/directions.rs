//! `--upload` and `--download`: one set of settings for the two directions of an interface.

use anyhow::{Result, ensure};
use remark_control::{Direction, Inside, Queue};
use remark_types::Hook;

use crate::options::Options;

impl Options {
    /// Whether either of the two is given.
    pub fn is_two_way(&self) -> bool {
        self.upload.is_some() || self.download.is_some()
    }

    /// The settings of each link that these manage, with the upload first.
    pub fn by_direction(&self) -> Vec<Self> {
        if !self.is_two_way() {
            return vec![self.clone()];
        }
        let link = |direction, hook, rate| Self {
            direction: Some(direction),
            hook: Some(hook),
            rate: Some(rate),
            upload: None,
            download: None,
            ..self.clone()
        };
        let upload = self.upload.map(|rate| link(Direction::Upload, Hook::Egress, rate));
        let download = self.download.map(|rate| Self {
            // Only packets that leave can have a qdisc of the operator's.
            queue: self.queue.filter(|queue| *queue != Queue::Existing),
            inside: self.inside.map(|inside| match inside {
                Inside::Source => Inside::Destination,
                Inside::Destination => Inside::Source,
            }),
            ..link(Direction::Download, Hook::Ingress, rate)
        });
        upload.into_iter().chain(download).collect()
    }

    pub(crate) fn check_directions(&self) -> Result<()> {
        let flag = if self.rate.is_some() { "--rate" } else { "--hook" };
        ensure!(
            !self.is_two_way() || self.rate.is_none() && self.hook.is_none(),
            "{flag} cannot go with --upload or --download, which each give one direction its rate \
             and its hook. A running instance keeps the form that it was attached with"
        );
        Ok(())
    }
}
