//! The two tables of the fair price's accounts. Hosts have their own, so that none can be taken for a flow.

use crate::rule::{Account, Parent, Tally};

pub const ACCOUNTS: u32 = 1 << 18;
pub const HOST_ACCOUNTS: u32 = 1 << 15;
/// A hash may have any of this many neighbouring slots.
pub const WAYS: u32 = 8;

/// A host is a child of the link, and the parent of its flows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct HostAccount {
    pub(crate) account: Account,
    pub(crate) parent: Parent,
    /// What its flows have sent since it was last settled.
    pub(crate) tally: Tally,
    /// The link's clock at that time.
    pub(crate) since: u64,
}
