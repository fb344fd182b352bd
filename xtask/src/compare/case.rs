//! One load, and the managers that it is run under.

use anyhow::Result;
use serde::de::DeserializeOwned;

use crate::trial::Outcome;
use crate::vm::Vm;

pub struct Case {
    pub load: String,
    /// For `remark-ctl trial`.
    pub flags: String,
    /// Each with its own flags, one by one.
    pub managers: Vec<(&'static str, Vec<String>)>,
}

/// A case's results.
pub struct Row<T = Outcome> {
    pub load: String,
    pub outcomes: Vec<(&'static str, T)>,
}

impl Case {
    pub fn commands(&self, vm: &Vm, binary: &str) -> Vec<Vec<String>> {
        let command = |(manager, own): &(&str, Vec<String>)| {
            let words = [binary, "trial", "--let-idle"].into_iter().chain(self.flags.split(' '));
            vm.capturing(&self.name(manager), words.chain(own.iter().map(String::as_str)))
        };
        self.managers.iter().map(command).collect()
    }

    pub fn row<T: DeserializeOwned>(&self, vm: &Vm) -> Result<Row<T>> {
        let read =
            |&(manager, _): &(&'static str, _)| Ok((manager, vm.captured(&self.name(manager))?));
        Ok(Row {
            load: self.load.clone(),
            outcomes: self.managers.iter().map(read).collect::<Result<_>>()?,
        })
    }

    fn name(&self, manager: &str) -> String {
        format!("{}: {manager}", self.load).replace('/', " per ")
    }
}

impl<T> Row<T> {
    pub fn outcome(&self, manager: &str) -> Option<&T> {
        self.outcomes.iter().find(|(name, _)| *name == manager).map(|(_, outcome)| outcome)
    }
}
