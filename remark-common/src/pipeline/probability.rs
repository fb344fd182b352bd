//! Stage 4: turns the price into the packet's chance of a signal, and draws against it.

use super::account::FlowId;
use super::classify::{Classified, is_selected_for_mlp};
use super::context::{Context, Draw};
use super::parse::Parsed;
use crate::chance::{Chance, Hazard};
use crate::params::value::MAX_RATIO;
use crate::params::{Feature, Flags};
use crate::runtime::{Packet, Runtime, Verdict};
use crate::state::meter::Arrival;
use crate::state::{Standing, add};
use crate::wire::Ecn;

/// The fixed point of the ratio between two values.
pub const RATIO_BITS: u32 = 16;

/// Whether [`signal`] is sure to find none, as it is for nearly every packet.
pub fn is_ruled_out(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    flow: Option<FlowId>,
    draw: Draw,
) -> bool {
    let Some(flow) = flow.map(|id| id.get(cx.runtime)) else { return draw.rules_out_signal };
    // The highest price is that of a worthless packet, so it pays to try this packet's own value too.
    flow.standing() != Standing::Held
        && (draw.rules_out_signal
            || parsed.segments == 1
                && !parsed.ip.has_extension_header()
                && u64::from(draw.number)
                    * flow.value(parsed.payload_after(parsed.ip.next_header()))
                    > cx.brief.price_of_reference)
}

/// What should be done to the packet. The next stage may still find that it cannot or need not.
pub fn signal(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    classified: Classified,
    flow: Option<FlowId>,
    draw: u32,
) -> Verdict {
    let params = cx.params();
    let ecn = parsed.ecn(cx);
    if is_exempt(cx, parsed) {
        return Verdict::Pass;
    }
    let hazard = classified.hazard(params).times(parsed.segments);
    let is_mlp = cx.has(Feature::Mlp) && is_selected_for_mlp(cx, &parsed.ip);
    let is_signalled = !is_mlp
        && match flow {
            Some(flow) => chance_by_value(cx, parsed, flow, hazard),
            None => hazard.chance(),
        }
        .covers(draw);
    let is_marked = is_signalled && ecn != Ecn::NOT_ECT;

    let mut is_dropped = if params.overload.is_on() {
        // The price is at its ceiling because some flows ignore it. Dropping every Not-ECT packet
        // that it signals would take out pings, handshakes and retransmissions, and relieve nothing.
        chance_under_overload(cx, parsed, is_marked).covers(cx.cpu.random.draw())
    } else {
        is_signalled && !is_marked && !follows_a_drop(cx, parsed)
    };
    if let Some(id) = flow {
        let over_share = id.get(cx.runtime).excess(&params.value);
        is_dropped |= over_share != Chance::NEVER && over_share.covers(cx.cpu.random.draw());
    }
    if is_dropped {
        Verdict::Drop
    } else if is_marked && ecn != Ecn::CE {
        Verdict::Mark
    } else {
        Verdict::Pass
    }
}

/// Under `--not-ect pass`, a packet that cannot be marked.
pub fn is_exempt(cx: &Context<impl Packet, impl Runtime>, parsed: &Parsed) -> bool {
    parsed.ecn(cx) == Ecn::NOT_ECT && cx.params().flags.has(Flags::PASS_NOT_ECT)
}

/// A packet pays the price times the reference value over its own.
/// One with no value of its own, such as an acknowledgement, pays just the price.
fn chance_by_value(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    id: FlowId,
    hazard: Hazard,
) -> Chance {
    let (params, payload) = (cx.params(), parsed.payload_bytes());
    let flow = id.get(cx.runtime);
    let worth = flow.value(payload);
    let Some(ratio) = (params.value.reference << RATIO_BITS).checked_div(worth) else {
        return hazard.chance();
    };
    let most = if flow.pays_link_price_at_most(params) { 1 } else { MAX_RATIO };
    let ratio = ratio.min(u64::from(most) << RATIO_BITS);
    if params.flags.has(Flags::LINEAR) {
        // Eq. 6 scales the probability, and is held below a certainty that would shut the flow out.
        hazard.chance().scaled(ratio, RATIO_BITS).min(hazard.times(MAX_RATIO).chance())
    } else {
        // Eq. 7 raises 1 − p to the ratio, which is to scale the hazard.
        hazard.scaled(ratio, RATIO_BITS).chance()
    }
}

/// Meters the packet's flow, and returns its chance of a drop.
fn chance_under_overload(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    is_marked: bool,
) -> Chance {
    let (params, &Parsed { ip, segments, bytes }) = (cx.params(), parsed);
    let (overload, now_ns) = (&params.overload, params.issued_ns);
    let flow = ip.flow_hash(params.flow_key);
    let arrival = Arrival { flow, bytes, segments, tcp_flags: ip.tcp_flags(), is_marked };
    let conduct = cx.runtime.meters().map(|meters| meters.add(arrival, params)).unwrap_or_default();
    if overload.policer.is_limited() {
        let wire_bytes = cx.weigh(bytes, cx.cpu.handover.draw).of(parsed.wire_bytes(cx));
        let policer = &mut cx.runtime.shared().policer;
        if conduct.is_heavy && !policer.has_tokens(now_ns) {
            return overload.heavy;
        }
        if wire_bytes != 0 {
            policer.charge(wire_bytes, &overload.policer, now_ns);
        }
        return overload.light;
    }
    let chance = if conduct.is_heavy { overload.heavy } else { overload.light };
    if conduct.is_unresponsive { chance.max(overload.unresponsive) } else { chance }
}

/// Whether to withhold a drop because its flow has just had one.
fn follows_a_drop(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> bool {
    let params = cx.params();
    let is_spared = params.flags.has(Flags::SPACE_DROPS)
        && cx.cpu.recent_drops.spares(parsed.ip.flow_hash(params.flow_key), params.now_ms());
    // It counts as given, or the controller would ask for another in its place.
    add(&mut cx.cpu.counters.signals, is_spared);
    is_spared
}
