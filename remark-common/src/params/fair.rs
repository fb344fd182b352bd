//! What the controller tells the packet path for the fair price, whose rule is in [`crate::rule`].

use super::class::CLASS_ACCOUNTS;
use crate::rule::{Allowance, Parent};

/// The fixed point of a *cost*: how many bytes of its share an account pays for each byte that it sends.
pub const COST_BITS: u32 = 12;
pub const UNIT_COST: u32 = 1 << COST_BITS;

/// The part that every packet reads.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FairBrief {
    pub link: Parent,
    /// A flow of short packets is sparse while it sends no more than this in half a second. 0 turns the
    /// fair price off.
    pub sparse_bytes: u32,
    /// 1 if hosts share the link, and flows share their host.
    pub has_hosts: u16,
    /// 1 while no flow has a price or a lane, so that it does not matter whose a packet is.
    pub is_calm: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FairParams {
    pub brief: FairBrief,
    pub allowance: Allowance,
    pub host_allowance: Allowance,
    /// The cost of the packets that start a flow, in the account of their source.
    pub cost_of_new_flows: u32,
    /// The cost of those whose source is new as well, in the one account that they all have.
    pub cost_of_new_sources: u32,
    /// About how many accounts are in debt.
    pub flows_in_debt: u32,
    /// By the classes' accounts.
    pub class_costs: [u32; CLASS_ACCOUNTS as usize],
}

impl FairParams {
    pub(crate) fn is_on(&self) -> bool {
        self.brief.sparse_bytes != 0
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.brief.has_hosts != 0
    }
}
