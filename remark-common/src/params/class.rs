//! Classes of traffic, each with a price of its own.

use super::selector::Selector;
use crate::chance::Hazard;
use crate::wire::Tuple;

pub const MAX_CLASSES: usize = 16;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Class {
    pub selector: Selector,
    pub hazard: Hazard,
    /// Which counters are this class's. It keeps them while others come and go.
    pub account: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Classes {
    pub count: u64,
    pub list: [Class; MAX_CLASSES],
}

impl Classes {
    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        self.in_use().map(|class| &class.selector)
    }

    pub(crate) fn in_use(&self) -> impl Iterator<Item = &Class> {
        self.list.iter().take(self.count as usize)
    }

    /// No class before the `likely` one can match.
    pub(crate) fn first_match(&self, tuple: &Tuple, likely: u32) -> Option<&Class> {
        let matches = |class: &&Class| class.selector.matches(tuple);
        let guess = &self.list[likely as usize % MAX_CLASSES];
        (Some(guess).filter(|_| u64::from(likely) < self.count).filter(matches))
            .or_else(|| self.in_use().find(matches))
    }
}

/// Twice the classes, so that a new class never has to take the account of one that is leaving.
pub const CLASS_ACCOUNTS: u32 = 2 * MAX_CLASSES as u32;
