//! Reads the nftables ruleset, which remark never changes.

mod ruleset;
mod source_nat;
mod watch;

pub use ruleset::{Nftables, Place};
pub use watch::{Change, FirewallWatch};
