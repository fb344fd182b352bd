//! Gives each class counters of its own, which it keeps by name while others come and go.

use anyhow::{Context, Result};
use remark_common::params::CLASS_ACCOUNTS;
use remark_common::state::ClassCounters;
use remark_control::Class;
use remark_linux::bpf::Tables;

#[derive(Clone)]
struct Account {
    name: String,
    number: u32,
    /// What earlier classes left in the counters.
    opening: ClassCounters,
}

/// In the order of the classes.
#[derive(Default)]
pub struct Accounts(Vec<Account>);

impl Accounts {
    pub fn for_classes(&self, classes: &[Class], tables: &Tables) -> Result<Self> {
        let mut free =
            (0..CLASS_ACCOUNTS).filter(|number| self.numbers().all(|taken| taken != *number));
        let account = |class: &Class| match self.0.iter().find(|account| account.name == class.name)
        {
            Some(kept) => Ok(kept.clone()),
            None => {
                let number = free.next().context("there are more classes than counters")?;
                Ok(Account {
                    name: class.name.clone(),
                    number,
                    opening: tables.class_counters(number)?,
                })
            }
        };
        classes.iter().map(account).collect::<Result<_>>().map(Self)
    }

    pub fn numbers(&self) -> impl Iterator<Item = u32> + Clone {
        self.0.iter().map(|account| account.number)
    }

    pub fn balances(&self, tables: &Tables) -> Result<Vec<ClassCounters>> {
        let balance = |account: &Account| {
            Ok(tables.class_counters(account.number)?.zip(account.opening, u64::wrapping_sub))
        };
        self.0.iter().map(balance).collect()
    }
}
