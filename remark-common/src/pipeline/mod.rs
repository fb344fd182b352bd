//! A packet's way through remark, in five stages. Each takes what the ones before it made, and calls
//! none that comes after it.
//!
//! | stage | what it makes |
//! | --- | --- |
//! | `parse` | the IP header, and the packet's size on the wire |
//! | `classify` | its class |
//! | `account` | the counts of the link, the class and the flow |
//! | `probability` | the signal that the price and overload protection call for |
//! | `act` | the mark or the drop, and the choice of a queue |
//!
//! A call can cost as much as all five, so the eBPF build inlines everything, and only what is rare
//! is a function of its own. In BPF such a function can have five arguments at most.

mod account;
mod accounts;
mod act;
mod classify;
mod context;
mod control_traffic;
mod expiry;
mod fair_price;
mod inside;
mod l4s;
mod mlp_end;
mod parse;
mod probability;
mod reverse;
mod rewrite;
mod subscriber;

pub use expiry::has_controller;
pub use reverse::run_reverse;

use core::hint::black_box;
use core::num::NonZeroU32;

use crate::params::{Feature, Features};
use crate::runtime::{Host, Packet, Runtime, Verdict};
use crate::state::circuit::NO_CIRCUIT;
use crate::wire::ethernet;
use crate::wire::ip::Version;
use account::FlowId;
use classify::{Classified, NO_CLASS};
use context::Context;
use parse::Parsed;

/// Counts a packet, decides on it, and marks it if that is the verdict.
///
/// A caller that has the host's features as a constant can pass them as `known`. The compiler then
/// leaves out what is off, and sets no registers aside for it.
pub fn run(packet: &impl Packet, host: &mut impl Host, known: Option<Features>) -> Verdict {
    let Some(cx) = &mut Context::new(packet, host, known) else { return Verdict::Pass };
    // In network order, as it lies in the frame.
    let ethertype = parse::outer_type(cx).map(u16::to_be);
    // Every packet goes on in the same way. The compiler makes a copy of that for each of the first
    // two cases, in which it knows every offset.
    let verdict = if ethertype == Some(ethernet::IPV4.to_be())
        && let Some(parsed) = parse::plain(cx, Version::V4)
    {
        after_parsing(cx, &parsed)
    } else if ethertype == Some(ethernet::IPV6.to_be())
        && let Some(parsed) = parse::plain(cx, Version::V6)
    {
        after_parsing(cx, &parsed)
    } else {
        run_any(packet, host)
    };
    if let Some(verdict) = verdict {
        return verdict;
    }
    // Called from here, since Linux 6.1 has no stack for it any deeper.
    if known.is_none_or(|known| known.has(Feature::Hosts) || known.has(Feature::Nat)) {
        inside::find(packet, host);
    }
    if Context::new(packet, host, known).is_some_and(|cx| cx.has(Feature::Subscribers))
        && let Some(signal) = subscriber::weigh(packet, host)
    {
        let Some(cx) = &mut Context::new(packet, host, known) else { return Verdict::Pass };
        if signal == Verdict::Pass && cx.brief.sees_all == 0 {
            return signal;
        }
        // It has no account under the fair price, and no lane.
        (cx.cpu.circuit_signal, cx.cpu.l4s) = (signal as u32, Default::default());
        cx.cpu.share = accounts::NO_SHARE;
        return after_accounting(packet, host).unwrap_or(Verdict::Pass);
    }
    if known.is_none_or(|known| known.has(Feature::Fair)) {
        accounts::find(packet, host);
    }
    l4s::weigh(packet, host);
    after_accounting(packet, host).unwrap_or(Verdict::Pass)
}

/// For tagged, offloaded and odd packets. It returns what [`after_parsing`] does.
#[inline(never)]
fn run_any(packet: &impl Packet, host: &mut impl Host) -> Option<Verdict> {
    parse::pull_headers(packet, host);
    let Some(cx) = &mut Context::new(packet, host, None) else { return Some(Verdict::Pass) };
    let Some(parsed) = parse::any(cx) else {
        account::unparsed(cx);
        return Some(act::on_unparsed(cx));
    };
    // By way of the map, the verifier forgets how it got here, and checks what follows far fewer times.
    parsed.hand_over(&mut cx.cpu.handover);
    let Some(parsed) = Parsed::take_over(packet, black_box(&cx.cpu.handover)) else {
        return Some(Verdict::Pass);
    };
    after_parsing(cx, &parsed)
}

/// `None` if the packet has been handed over to [`after_accounting`].
fn after_parsing(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> Option<Verdict> {
    let class = classify::classify(cx, parsed);
    let draw = cx.draw(parsed.segments);
    let flow = account::account(cx, parsed, class, draw);
    let circuit = if cx.has(Feature::Subscribers) {
        subscriber::at_hand(cx, parsed)
    } else {
        Some(NO_CIRCUIT)
    };
    if circuit != Some(NO_CIRCUIT) {
        if circuit.is_some_and(|slot| subscriber::passes_quietly(cx, parsed, slot)) {
            return Some(Verdict::Pass);
        }
    } else if l4s::may_apply(cx, parsed) {
        // Its signal depends on the very moment, so nothing rules one out.
    } else if cx.has(Feature::Fair) {
        if let Some(share) = accounts::at_hand(cx, parsed)
            && fair_price::is_ruled_out(cx, parsed, share)
        {
            act::charge(cx, parsed, share, false);
            return Some(act::without_signal(cx, parsed, class, flow));
        }
    } else if probability::is_ruled_out(cx, parsed, flow, draw) {
        return Some(act::without_signal(cx, parsed, class, flow));
    }
    let handover = &mut cx.cpu.handover;
    parsed.hand_over(handover);
    (handover.account, handover.hazard) = (class.account, class.hazard);
    (handover.flow, handover.draw) = (flow.map_or(0, |id| id.0.get()), draw.number);
    None
}

/// Out of line, so that the few packets that get this far cost the others no registers.
#[inline(never)]
fn after_accounting(packet: &impl Packet, host: &mut impl Host) -> Option<Verdict> {
    let cx = &mut Context::new(packet, host, None)?;
    let handover = cx.cpu.handover;
    let parsed = &Parsed::take_over(packet, &handover)?;
    // Asking for the features again lets the verifier remove the code of those that are off.
    let class = Classified {
        account: if cx.has(Feature::Classes) { handover.account } else { NO_CLASS },
        hazard: handover.hazard,
    };
    let has_flows = cx.has(Feature::Value) && cx.params().value.is_on();
    let flow = NonZeroU32::new(handover.flow).filter(|_| has_flows).map(FlowId);

    let has_circuit = cx.has(Feature::Subscribers) && cx.cpu.circuit != NO_CIRCUIT;
    let signal = if has_circuit {
        Verdict::of(cx.cpu.circuit_signal)
    } else if cx.has(Feature::Fair) {
        fair_price::signal(cx, parsed, flow)
    } else {
        probability::signal(cx, parsed, class, flow, handover.draw)
    };
    let signal = l4s::signal(cx, parsed, signal);
    let verdict = act::act(cx, parsed, class, flow, signal);
    if cx.has(Feature::Subscribers) {
        // A mark may have moved the packet's bytes, so only its sizes are read.
        subscriber::record(cx, parsed, verdict);
    }
    Some(verdict)
}
