//! Probability, under the fair price: a flow's signals follow from its own debt.

use super::account::FlowId;
use super::classify::is_selected_for_mlp;
use super::context::Context;
use super::parse::Parsed;
use super::probability::{RATIO_BITS, is_exempt};
use crate::chance::Chance;
use crate::params::fair::{
    DROP_EXCESS, FairBrief, FairParams, HELD_EXCESS, LEVEL_BITS, TOP_EXCESS,
};
use crate::params::value::MAX_RATIO;
use crate::params::{Feature, Weight};
use crate::runtime::{Packet, Runtime, Verdict};
use crate::state::{Account, Handover, Share, Trust, add};
use crate::wire::Ecn;

/// The chance of a drop rises from 0 to 1 over this many bits of excess.
const RAMP_BITS: u32 = LEVEL_BITS - 1;
/// For the shortest packets it starts this much higher, and less so up to a kilobyte.
const HEAD_START: u32 = TOP_EXCESS - DROP_EXCESS - (1 << RAMP_BITS);
const HEAD_START_PER_BYTE: u32 = HEAD_START / 1024;
/// A flow that ignores marks loses at most a quarter of its packets short of that ramp. BBR, which
/// is such a flow, collapses under more.
const MAX_LEVEL_IN_DROPS: u32 = 1 << (LEVEL_BITS - 1);
/// The payload of a full-size TCP segment.
const SEGMENT_BYTES: u32 = 1448;

/// Whether the packet passes with no signal, as nearly all do. If so, it has used its part of the
/// flow's grace.
pub fn is_ruled_out(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    share: Share,
) -> bool {
    let Some(account) = cx.runtime.account(share.flow) else { return false };
    let (excess, brief) = (account.excess(share.slope), cx.brief);
    brief.sees_all == 0
        && (excess == 0
            || excess < HELD_EXCESS
                && account.is_spared(Account::hazard(brief.fair.level(excess), parsed.bytes)))
}

/// What a flow's debt calls for.
#[derive(Clone, Copy)]
pub struct Due {
    signal: bool,
    drop: bool,
}

impl Due {
    /// For a packet that is subject to sampling. Both go by one `draw`, so that it can rule both out.
    fn by_chance(hazard: u64, excess: u32, bytes: u32, draw: u32) -> Self {
        Self {
            signal: Account::chance(hazard).covers(draw),
            drop: excess > DROP_EXCESS && chance_of_drop(excess, bytes).covers(draw),
        }
    }

    /// The same with no value, for a flow of this `trust` and `excess`.
    pub fn of_flow(
        brief: &FairBrief,
        (trust, excess): (Trust, u32),
        bytes: u32,
        draw: u32,
    ) -> Self {
        Self::by_chance(Account::hazard(level_of(brief, trust, excess), bytes), excess, bytes, draw)
    }

    /// The most that is due from a flow with no more than this `excess`.
    pub fn at_most(
        cx: &Context<impl Packet, impl Runtime>,
        excess: u32,
        bytes: u32,
        draw: u32,
    ) -> Self {
        let ratio = if cx.has(Feature::Value) { MAX_RATIO.into() } else { 1 };
        let hazard = Account::hazard(cx.brief.fair.level(excess), bytes).wrapping_mul(ratio);
        Self::by_chance(hazard, excess, bytes, draw)
    }

    pub fn is_any(self) -> bool {
        self.signal || self.drop
    }

    fn overrides_marks(self, ecn: Ecn, trust: Trust, fair: &FairParams) -> bool {
        self.drop && ecn != Ecn::NOT_ECT && !trust.is_forgiven(fair)
    }

    pub fn verdict(self, ecn: Ecn, trust: Trust, fair: &FairParams) -> Verdict {
        match ecn {
            Ecn::NOT_ECT if self.is_any() => Verdict::Drop,
            _ if self.overrides_marks(ecn, trust, fair) => Verdict::Drop,
            _ if self.signal && trust.ignores_marks() => Verdict::Drop,
            ecn if self.signal && ecn != Ecn::CE => Verdict::Mark,
            _ => Verdict::Pass,
        }
    }
}

fn level_of(brief: &FairBrief, trust: Trust, excess: u32) -> u32 {
    brief.level(excess).min(if trust.ignores_marks() { MAX_LEVEL_IN_DROPS } else { u32::MAX })
}

/// For a flow that ignores its price.
fn chance_of_drop(excess: u32, bytes: u32) -> Chance {
    let head_start = HEAD_START.saturating_sub(bytes.wrapping_mul(HEAD_START_PER_BYTE));
    Chance::from_fixed(excess.saturating_sub(DROP_EXCESS + head_start), RAMP_BITS)
}

/// What should be done to a packet whose share is in this CPU's state.
pub fn signal(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    flow: Option<FlowId>,
) -> Verdict {
    if is_exempt(cx, parsed) {
        return Verdict::Pass;
    }
    let is_mlp = cx.has(Feature::Mlp) && is_selected_for_mlp(cx, &parsed.ip);
    let ratio = flow.map_or(1 << RATIO_BITS, |id| ratio_by_value(cx, id));
    let (fair, ecn) = (&cx.params().fair, parsed.ecn(cx));
    // Senders that are very near lose only what is over the link's token bucket.
    let (budget, now_ns) = (&cx.params().overload.policer, cx.params().issued_ns);
    let (is_policed, has_tokens) =
        (budget.is_limited(), cx.runtime.shared().policer.has_tokens(now_ns));
    let (Handover { weight, draw, .. }, share) = (cx.cpu.handover, cx.cpu.share);
    let (counted_bytes, counters) = (weight.of(parsed.bytes), &mut cx.cpu.counters);
    let Some(account) = cx.runtime.account(share.flow) else {
        add(&mut counters.refused_bytes, counted_bytes);
        return if weight == Weight::NONE { Verdict::Pass } else { Verdict::Drop };
    };
    let excess = account.excess(share.slope);
    let level = level_of(&cx.brief.fair, account.trust, excess);
    let hazard = Account::hazard(level, parsed.bytes).wrapping_mul(ratio) >> RATIO_BITS;
    let is_priced = !is_mlp && level != 0;
    let due = if weight == Weight::OWN {
        let signal = is_priced && !account.is_spared(hazard);
        if signal {
            account.renew_grace(cx.cpu.random.draw());
        }
        Due { signal, drop: chance_of_drop(excess, parsed.bytes).covers(cx.cpu.random.draw()) }
    } else {
        Due::by_chance(if is_priced { hazard } else { 0 }, excess, parsed.bytes, draw)
    };
    let is_bulk = account.has_stood() || excess != 0;
    let verdict = match ecn {
        _ if is_policed && is_bulk && !has_tokens => Verdict::Drop,
        Ecn::NOT_ECT | Ecn::CE if is_policed => Verdict::Pass,
        _ if is_policed && due.signal => Verdict::Mark,
        _ if is_policed => Verdict::Pass,
        _ => {
            let verdict = due.verdict(ecn, account.trust, fair);
            if weight != Weight::NONE && due.overrides_marks(ecn, account.trust, fair) {
                account.trust.note_drop(fair, cx.cpu.random.draw());
            }
            verdict
        }
    };
    if excess >= HELD_EXCESS {
        add(&mut counters.held_bytes, counted_bytes);
        add(
            &mut counters.held_dropped_bytes,
            if verdict == Verdict::Drop { counted_bytes } else { 0 },
        );
    }
    if is_policed && verdict != Verdict::Drop && weight != Weight::NONE {
        let wire_bytes = weight.of(parsed.wire_bytes(cx));
        cx.runtime.shared().policer.charge(wire_bytes, budget, now_ns);
    }
    verdict
}

/// The reference value over that of the flow's full-size packets. A tunnel's short packets are worth
/// little each, but must not lose more than its long ones.
fn ratio_by_value(cx: &mut Context<impl Packet, impl Runtime>, id: FlowId) -> u64 {
    let (reference, worth) = (cx.params().value.reference, id.get(cx.runtime).value(SEGMENT_BYTES));
    let ratio = (reference << RATIO_BITS).checked_div(worth).unwrap_or(1 << RATIO_BITS);
    ratio.min(u64::from(MAX_RATIO) << RATIO_BITS)
}
