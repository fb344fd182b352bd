//! The fair price. Each flow is a link of its own, whose capacity is the *fair rate*. What it sends
//! beyond that rate is its *debt*, and its price grows with the debt.

use super::class::CLASS_ACCOUNTS;
use crate::bucket::Budget;

/// The fixed point of an *excess*, which is a debt in quarter seconds of the flow's fair rate, and
/// of a *level*, which is the square root of a hazard.
pub const LEVEL_BITS: u32 = 16;
/// Up to this excess a flow pays its part of the link's price. Past it the flow is *held*: its price
/// rises whatever the link's.
pub const HELD_EXCESS: u32 = 1 << (LEVEL_BITS - 1);
/// By this excess every full-size packet is signalled, and drops start even with ECN.
pub const DROP_EXCESS: u32 = 5 << (LEVEL_BITS - 2);
/// At this excess every packet is dropped.
pub const TOP_EXCESS: u32 = 2 << LEVEL_BITS;
/// The fixed point of what one byte of debt adds to an excess.
pub const SLOPE_BITS: u32 = 36;
/// However low the fair rate, an excess of 1 takes 32 kB of debt. A few frames must not reach the drops.
pub const MAX_SLOPE: u64 = 1 << (SLOPE_BITS - 15);
/// The fixed point of a *cost*: the fair rate over the rate that a flow may have.
pub const COST_BITS: u32 = 12;
/// The fixed point of a host's debt, which is the base 2 logarithm of its flows' cost.
pub const HOST_DEBT_BITS: u32 = 24;
/// The fixed point of what one byte adds to that.
pub const HOST_SLOPE_BITS: u32 = 48;

/// The part that every packet reads.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FairBrief {
    /// What a byte of debt adds to the excess, at a cost of 1. 0 turns the fair price off.
    pub slope: u64,
    /// The level per unit of excess, by which the flows in debt together pay the link's price.
    pub scale: u64,
    /// A flow with a longer backlog than this takes the standing queue.
    pub short_bytes: u32,
    /// A flow with no longer a backlog than this is sparse.
    pub sparse_bytes: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FairParams {
    pub brief: FairBrief,
    /// For the packets that start a flow: those of one host, and those of all hosts.
    pub newcomers_of_host: Budget,
    pub newcomers: Budget,
    /// What a byte adds to a host's debt, up to 2³¹. 0 leaves hosts out of the sharing.
    pub host_slope: u64,
    /// The bytes that the fair rate has allowed so far. It wraps, so only differences mean anything.
    pub clock: u32,
    /// How far a debt can fall below 0.
    pub credit_bytes: u32,
    /// The same for a bulk flow that has not paused.
    pub bulk_credit_bytes: u32,
    /// 1 while a flow that obeys marks may be unable to keep to the fair rate.
    pub forgives: u16,
    /// 1 while the queue is longer than it would be if every flow had its least window.
    pub has_large_windows: u16,
    /// A flow that has been silent for longer than this starts anew.
    pub idle_ms: u32,
    /// After a longer silence than this, a flow has no packet left in the short lane.
    pub short_drain_ms: u32,
    /// The same for the standing queue.
    pub standing_drain_ms: u32,
    pub flows_in_debt: u32,
    /// By the classes' accounts.
    pub class_costs: [u32; CLASS_ACCOUNTS as usize],
}

impl FairBrief {
    /// That of a flow with this `excess`.
    pub fn level(&self, excess: u32) -> u32 {
        let held = 2 * u64::from(excess - excess.min(HELD_EXCESS));
        (self.shared_level(excess) + held).min(TOP_EXCESS.into()) as u32
    }

    /// The same for an L4S flow. It answers marks over many round trips, and would swing under a price that
    /// rose as steeply. Its own part marks every packet at an excess of 1.
    pub(crate) fn l4s_level(&self, excess: u32) -> u32 {
        let squared = u64::from(excess).pow(2) >> LEVEL_BITS;
        let own = squared.wrapping_mul(squared) >> (LEVEL_BITS + 1);
        (self.shared_level(excess) + own).min(TOP_EXCESS.into()) as u32
    }

    /// Its part of the link's price.
    fn shared_level(&self, excess: u32) -> u64 {
        u64::from(excess.min(HELD_EXCESS)).wrapping_mul(self.scale) >> LEVEL_BITS
    }
}

impl FairParams {
    pub(crate) fn is_on(&self) -> bool {
        self.brief.slope != 0
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.host_slope != 0
    }
}
