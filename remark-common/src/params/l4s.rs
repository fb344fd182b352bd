//! L4S (RFC 9331 and RFC 9332): a frequent signal and a lane of its own, for packets that carry ECT(1).

use super::class::CLASS_ACCOUNTS;
use crate::bucket::Budget;
use crate::chance::Chance;
use crate::rule::LEVEL_BITS;

/// k of RFC 9332: the chance of an L4S mark over the square root of the classic chance.
const COUPLING: u32 = 2;

/// A flow with all its credit is marked from this wait in nanoseconds, or that of so many frames. Otherwise its
/// own bursts would end its slow start at a few per cent of the link.
pub const L4S_LIMIT: (u64, u32) = (5_000_000, 3);

/// Credit counts in units of 2¹⁰ bytes here.
pub const CREDIT_BITS: u32 = 10;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct L4sParams {
    /// The rate at which the lane is taken to drain, which gives a packet's wait there.
    pub service: Budget,
    /// The chance of a mark is 0 for a wait at the threshold, and 1 a ramp later.
    pub ramp_ns: u64,
    pub threshold_ns: u32,
    /// Under the fair price, the threshold rises by this for each unit of a flow's credit, up to the next.
    pub ns_per_credit: u32,
    /// Past this wait, a flow that is held leaves the lane.
    pub limit_ns: u32,
    /// With one price for all, the level of the link. Those of the classes follow, by their accounts.
    pub level: u32,
    pub class_levels: [u32; CLASS_ACCOUNTS as usize],
}

impl L4sParams {
    /// The wait past which a packet with this `draw` is marked. Its flow could send `credit_bytes` before
    /// it is in debt.
    pub(crate) fn bearable_ns(&self, credit_bytes: u32, draw: u32) -> u64 {
        let rise = u64::from(credit_bytes >> CREDIT_BITS) * u64::from(self.ns_per_credit);
        (u64::from(self.threshold_ns) + rise).min(self.limit_ns.into())
            + (self.ramp_ns.wrapping_mul(draw.into()) >> 32)
    }
}

/// The chance of an L4S mark where the classic hazard is the square of `level`.
pub fn coupled_chance(level: u32) -> Chance {
    Chance::from_fixed(level.min(1 << LEVEL_BITS) * COUPLING, LEVEL_BITS)
}
