//! What the fair price remembers of a flow, or of a host.
//!
//! An account is brought up to date by its first packet in each period. The others only add to it.

use super::change::change;
use super::trust::Trust;
use crate::chance::Chance;
use crate::lane::Lane;
use crate::params::fair::{
    COST_BITS, FairBrief, FairParams, HOST_DEBT_BITS, HOST_SLOPE_BITS, LEVEL_BITS, SLOPE_BITS,
    TOP_EXCESS,
};
use crate::wire::Ecn;

pub const ACCOUNTS: u32 = 1 << 18;
/// A hash may have any of this many neighbouring accounts.
pub const WAYS: u32 = 8;

/// After a silence this long, nothing that an account holds matters.
pub const FORGOTTEN_MS: u32 = 10_000;

/// The fixed point of a hazard here.
const HAZARD_BITS: u32 = 30;
pub const FRAME_BYTES: u64 = 1514;
/// In units of 2⁻¹⁶.
const FRAMES_PER_BYTE: u64 = (1 << 16) / FRAME_BYTES;
/// An offloaded packet may take a debt this far past the top excess.
const OVERSHOOT_BYTES: i64 = 1 << 17;
const LONGEST_ROUND_TRIP_MS: u32 = 1_000;
/// A host's debt stays within these. The first lets it make up for a slow moment, and the second
/// holds 65,536 flows to one share.
const HOST_CREDIT: i64 = 1 << (HOST_DEBT_BITS - 1);
const MAX_HOST_DEBT: i64 = 16 << HOST_DEBT_BITS;
/// A host pays for waste of up to a quarter of what passes, or a flood from outside would shut it out.
const PASSED_PER_WASTED: u32 = 4;
const MOST_WASTE_BYTES: u32 = 1 << 16;
/// Rates are counted over windows of 2⁹ ms, in units of 2² bytes.
pub const WINDOW_BITS: u32 = 9;
pub const VOLUME_BITS: u32 = 2;

/// The flow has been in the standing queue.
const HAS_STOOD: u8 = 1;
const HAS_SENT_ECT_0: u8 = 2;
const HAS_SENT_ECT_1: u8 = 4;
/// It is kept out of the L4S lane.
const BUILDS_QUEUE: u8 = 8;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    pub(crate) hash: u32,
    /// The time and the fair clock at which it was last brought up to date.
    pub(crate) at_ms: u32,
    clock: u32,
    /// Of a flow, in bytes. Of a host, see [`HOST_DEBT_BITS`].
    debt: i32,
    /// What a queue served at the flow's fair rate would hold. Of a host, the bytes of this period.
    backlog: u32,
    /// The hazard that is left until the next signal. Of a host, the waste that it may be charged.
    grace: u32,
    /// In the present window.
    pub(crate) volume: u32,
    lane: u8,
    flags: u8,
    pub(crate) trust: Trust,
}

impl Account {
    /// It starts with all its credit, as one that has long been silent. Its time stays the slot's.
    pub(crate) fn open(&mut self, hash: u32, draw: u32) {
        *self = Self { hash, at_ms: self.at_ms, debt: i32::MIN, ..Self::default() };
        self.renew_grace(draw);
    }

    /// Whether a silence is likely to be a bulk flow's timeout, after which it is no newcomer.
    pub(crate) fn is_bulk(&self, now_ms: u32) -> bool {
        (self.has_stood() || self.lane() == Lane::Standing)
            && self.silence_ms(now_ms) < FORGOTTEN_MS
    }

    /// On a long path, a bulk flow with a small window is silent for most of each round trip.
    pub(crate) fn is_running_bulk(&self, silence_ms: u32) -> bool {
        self.has_stood() && silence_ms < LONGEST_ROUND_TRIP_MS
    }

    /// 0 if it is up to date. A CPU may still be in the period before another's.
    pub(crate) fn silence_ms(&self, now_ms: u32) -> u32 {
        const SKEW_MS: u32 = 250;
        let silence = now_ms.wrapping_sub(self.at_ms);
        if silence.wrapping_add(SKEW_MS) < SKEW_MS { 0 } else { silence }
    }

    /// Pays off what the flow's rate has allowed since its last period.
    pub(crate) fn update_flow(
        &mut self,
        fair: &FairParams,
        now_ms: u32,
        cost: u64,
        slope: u64,
        is_markable: bool,
    ) {
        let (silence_ms, is_new) = (self.silence_ms(now_ms), self.debt == i32::MIN);
        let is_bulk = self.is_running_bulk(silence_ms);
        let allowed = (self.advance(fair, now_ms) << COST_BITS).checked_div(cost).unwrap_or(0);
        // The debt at an excess of 1, where every full frame is signalled and none is dropped outright.
        let unit = (1u64 << SLOPE_BITS).checked_div(slope).unwrap_or(0) as i64;
        let top =
            (unit * i64::from(TOP_EXCESS >> LEVEL_BITS) + OVERSHOOT_BYTES).min(i32::MAX.into());
        let most = if is_markable && self.trust.is_forgiven(fair) { unit } else { top };
        let credit = i64::from(if is_bulk { fair.bulk_credit_bytes } else { fair.credit_bytes });
        self.debt = (i64::from(self.debt) - allowed as i64).min(most).max(-credit) as i32;
        if self.has_stood() {
            self.trust.grow(silence_ms);
        }
        // A backlog is the debt with the credit, but for the credit's own changes.
        let most_backlog = (i64::from(self.debt) + credit) as u64;
        self.backlog = u64::from(self.backlog).saturating_sub(allowed).min(most_backlog) as u32;
        self.flags |= u8::from(self.lane() == Lane::Standing) * HAS_STOOD;
        let drain_ms = if self.lane() == Lane::Standing {
            fair.standing_drain_ms
        } else {
            fair.short_drain_ms
        };
        if is_new || self.backlog == 0 && silence_ms > drain_ms {
            self.lane = Lane::Fast as u8;
        }
    }

    pub(crate) fn update_host(&mut self, fair: &FairParams, now_ms: u32) {
        let excess = i64::from(self.backlog) - self.advance(fair, now_ms) as i64;
        let change =
            excess.wrapping_mul(fair.host_slope as i64) >> (HOST_SLOPE_BITS - HOST_DEBT_BITS);
        self.debt = (i64::from(self.debt) + change).clamp(-HOST_CREDIT, MAX_HOST_DEBT) as i32;
        self.backlog = 0;
    }

    /// Returns how far the fair clock has moved.
    fn advance(&mut self, fair: &FairParams, now_ms: u32) -> u64 {
        self.at_ms = now_ms;
        fair.clock.wrapping_sub(core::mem::replace(&mut self.clock, fair.clock)).into()
    }

    /// For a host's flows: 2 to the power of its debt, in straight lines between whole powers.
    pub(crate) fn cost(&self) -> u64 {
        let debt = i64::from(self.debt).clamp(0, MAX_HOST_DEBT) as u64;
        let mantissa = 1 << HOST_DEBT_BITS | debt & ((1 << HOST_DEBT_BITS) - 1);
        mantissa << (debt >> HOST_DEBT_BITS) >> (HOST_DEBT_BITS - COST_BITS)
    }

    /// What it may send before it is in debt.
    pub(crate) fn credit_bytes(&self) -> u32 {
        self.debt.min(0).unsigned_abs()
    }

    /// 0 while the flow is under its rate.
    pub(crate) fn excess(&self, slope: u64) -> u32 {
        let excess = (self.debt.max(0) as u64).wrapping_mul(slope) >> (SLOPE_BITS - LEVEL_BITS);
        excess.min(TOP_EXCESS.into()) as u32
    }

    /// The hazard of a packet of `bytes` at `level`. A short packet has less than a full frame, so
    /// that a call inside a tunnel seldom takes the signal that a download has earned.
    pub(crate) fn hazard(level: u32, bytes: u32) -> u64 {
        let squared = (u64::from(level) * u64::from(level)) >> (2 * LEVEL_BITS - HAZARD_BITS);
        (squared * FRAMES_PER_BYTE).wrapping_mul(bytes.into()) >> 16
    }

    /// For a packet that is subject to sampling, and so has no part in the grace.
    pub(crate) fn chance(hazard: u64) -> Chance {
        Chance::from_fixed(hazard.min(1 << HAZARD_BITS) as u32, HAZARD_BITS)
    }

    /// Uses up `hazard` of the grace, if more than that is left. Otherwise a signal is due.
    ///
    /// Chance alone would often hit one window twice, which costs a small one a timeout.
    pub(crate) fn is_spared(&mut self, hazard: u64) -> bool {
        let is_spared = hazard < self.grace.into();
        if is_spared {
            self.grace = self.grace.wrapping_sub(hazard as u32);
        }
        is_spared
    }

    /// A hazard of 0.5 to 1.5, so that flows do not fall in step.
    pub(crate) fn renew_grace(&mut self, draw: u32) {
        self.grace = (1 << (HAZARD_BITS - 1)) + (draw >> (32 - HAZARD_BITS));
    }

    /// Charges a flow for a packet that passes, and returns the packet's lane.
    pub(crate) fn charge_flow(&mut self, bytes: u32, brief: &FairBrief) -> Lane {
        if self.backlog > brief.short_bytes || self.debt > 0 {
            self.lane = Lane::Standing as u8;
        }
        self.charge(bytes);
        self.debt = (i64::from(self.debt) + i64::from(bytes)).min(i32::MAX.into()) as i32;
        if self.backlog > brief.sparse_bytes {
            self.leave_fast_lane();
        }
        self.lane()
    }

    pub(crate) fn charge_host(&mut self, bytes: u32) {
        self.charge(bytes);
        self.grace = self.grace.wrapping_add(bytes / PASSED_PER_WASTED).min(MOST_WASTE_BYTES);
    }

    /// For a packet that had crossed the line when it was dropped.
    pub(crate) fn charge_waste(&mut self, bytes: u32) {
        let charged = bytes.min(self.grace);
        (self.grace, self.backlog) = (self.grace - charged, self.backlog.wrapping_add(charged));
    }

    fn charge(&mut self, bytes: u32) {
        self.backlog = self.backlog.wrapping_add(bytes);
        self.volume = self.volume.wrapping_add(bytes.wrapping_add(2) >> VOLUME_BITS);
    }

    pub(crate) fn leave_fast_lane(&mut self) {
        self.lane = self.lane.max(Lane::Short as u8);
    }

    pub(crate) fn has_stood(&self) -> bool {
        self.flags & HAS_STOOD != 0
    }

    pub(crate) fn note_field(&mut self, field: Ecn) {
        let sent = (u8::from(field == Ecn::ECT_0) * HAS_SENT_ECT_0)
            | (u8::from(field == Ecn::ECT_1) * HAS_SENT_ECT_1);
        change(&mut self.flags, |flags| flags | sent);
    }

    /// Whether a CE packet of this flow was ECT(0) before an earlier hop marked it.
    pub(crate) fn is_classic(&self) -> bool {
        self.flags & (HAS_SENT_ECT_0 | HAS_SENT_ECT_1) == HAS_SENT_ECT_0
    }

    pub(crate) fn is_l4s(&self) -> bool {
        self.flags & HAS_SENT_ECT_1 != 0
    }

    pub(crate) fn builds_queue(&self) -> bool {
        self.flags & BUILDS_QUEUE != 0
    }

    pub(crate) fn set_builds_queue(&mut self, builds_queue: bool) {
        change(&mut self.flags, |it| {
            (it & !BUILDS_QUEUE) | (u8::from(builds_queue) * BUILDS_QUEUE)
        });
    }

    pub(crate) fn lane(&self) -> Lane {
        Lane::of(self.lane)
    }
}
