//! Probability and act under the fair price: a flow's signals follow from its own account, which pays for
//! what passes.

use super::account::FlowId;
use super::classify::is_selected_for_mlp;
use super::context::Context;
use super::parse::Parsed;
use super::probability::{RATIO_BITS, is_exempt};
use crate::lane::Lane;
use crate::params::value::MAX_RATIO;
use crate::params::{Feature, Weight};
use crate::rule::{LEVEL_BITS, Level, Parent, Tally};
use crate::runtime::{Packet, Runtime, Verdict};
use crate::state::{Ceiling, Handover, Share, add, change};
use crate::wire::Ecn;

/// The payload of a full-size TCP segment.
const SEGMENT_BYTES: u32 = 1448;

/// Whether a packet whose parent is the link passes with no signal, as nearly all do. If so, it has used
/// its part of the flow's grace.
pub fn is_ruled_out(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    share: Share,
) -> bool {
    let Some(account) = cx.runtime.account(share.payer) else { return false };
    let level = account.level(&cx.brief.fair.link);
    cx.brief.sees_all == 0
        && (level == Level::FREE
            || level < Level::HELD && account.is_spared(level.hazard(parsed.bytes)))
}

/// Whether a packet that is subject to sampling may be due a signal, if its flow's level is at most this.
pub fn may_be_due(
    cx: &Context<impl Packet, impl Runtime>,
    level: Level,
    bytes: u32,
    draw: u32,
) -> bool {
    let ratio = if cx.has(Feature::Value) { MAX_RATIO.into() } else { 1 };
    Level::chance(level.hazard(bytes).saturating_mul(ratio)).covers(draw)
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
    let (ratio, ecn) = (flow.map_or(1 << RATIO_BITS, |id| ratio_by_value(cx, id)), parsed.ecn(cx));
    // Senders that are very near lose only what is over the link's token bucket.
    let (budget, now_ns) = (&cx.params().overload.policer, cx.params().issued_ns);
    let (is_policed, has_tokens) =
        (budget.is_limited(), cx.runtime.shared().policer.has_tokens(now_ns));
    let Handover { weight, draw, .. } = cx.cpu.handover;
    let Some(account) = cx.runtime.account(cx.cpu.share.payer) else { return Verdict::Pass };
    let level = if is_mlp && !account.ignores_marks() {
        Level::FREE
    } else {
        account.level(&cx.cpu.parent)
    };
    let hazard = level.hazard(parsed.bytes).min(1 << 46).wrapping_mul(ratio) >> RATIO_BITS;
    let is_due = if weight == Weight::OWN {
        account.is_due(hazard, cx.cpu.random.draw())
    } else {
        Level::chance(hazard).covers(draw)
    };
    let is_heavy = account.is_bulk() || account.debt(&cx.cpu.parent) != 0;
    let verdict = match ecn {
        _ if is_policed && is_heavy && !has_tokens => Verdict::Drop,
        _ if !is_due => Verdict::Pass,
        Ecn::NOT_ECT | Ecn::CE if is_policed => Verdict::Pass,
        _ if is_policed => Verdict::Mark,
        _ => account.signal(level, ecn),
    };
    // The level of a flow that heeds its price is as high at times, but not its base.
    if account.base() >= Level::HELD || level == Level::FULL {
        let (bytes, counters) = (weight.of(parsed.bytes), &mut cx.cpu.counters);
        add(&mut counters.held_bytes, bytes);
        add(&mut counters.held_dropped_bytes, if verdict == Verdict::Drop { bytes } else { 0 });
    }
    // A sample that is dropped is never charged, which is where a ceiling is raised otherwise.
    if verdict == Verdict::Drop && weight != Weight::NONE && cx.brief.quantum.is_on() {
        let ceiling = cx.runtime.shared().ceiling(cx.cpu.flow);
        change(ceiling, |it| it.max(Ceiling::over(level, false)));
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

/// Adds a packet that passes to its accounts, which also choose its lane unless it `has_lane` already.
pub fn charge<R: Runtime>(
    cx: &mut Context<impl Packet, R>,
    (share, parent): (Share, &Parent),
    (packet_bytes, wire_bytes): (u32, u32),
    weight: Weight,
    has_lane: bool,
) {
    let (bytes, brief) = (weight.of(wire_bytes), &cx.brief.fair);
    let Some(payer) = cx.runtime.account(share.payer) else {
        // No packet of its flow has been counted yet.
        if weight == Weight::NONE {
            cx.packet.take_lane(Lane::Fast);
        }
        return;
    };
    if weight == Weight::NONE {
        if !has_lane {
            cx.packet.take_lane(payer.lane());
        }
        return;
    }
    let debt = payer.pay(parent, share.cost_of(bytes), R::add_atomically);
    let (base, counters) =
        (u64::from(payer.base().fixed()).min(1 << LEVEL_BITS), &mut cx.cpu.counters);
    add(&mut counters.priced_bytes, (base * base * u64::from(bytes)) >> LEVEL_BITS);
    let mut debt_to_link = debt;
    if cx.has(Feature::Hosts)
        && let Some(host) = cx.runtime.host_account(share.host)
    {
        host.tally.add(Tally::of(bytes, debt));
        host.account.count(bytes);
        debt_to_link = host.account.pay(&brief.link, bytes.into(), R::add_atomically);
    }
    let tally = Tally::of(bytes, debt_to_link);
    add(&mut cx.cpu.counters.charged_bytes, tally.bytes);
    add(&mut cx.cpu.counters.debts, tally.debts);

    let Some(flow) = cx.runtime.account(share.flow) else { return };
    flow.count(bytes);
    let lane = flow.choose_lane(packet_bytes, debt != 0, brief.sparse_bytes);
    if cx.brief.quantum.is_on() {
        let is_behind = cx.brief.has_lanes != 0 && lane != Lane::Fast;
        let (hash, needed) = (flow.hash, Ceiling::over(flow.level(parent), is_behind));
        cx.runtime.shared().ceiling(hash).follow(needed);
    }
    match lane {
        _ if has_lane => {}
        Lane::Standing => add(&mut cx.cpu.counters.standing_bytes, bytes),
        _ => cx.packet.take_lane(lane),
    }
}
