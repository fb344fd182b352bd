//! Account and probability, for subscribers. The debt of a packet's circuit says how many signals to
//! give, and they go to the circuit's heaviest flows. docs/subscribers.md has the whole method.

use super::context::Context;
use super::parse::Parsed;
use super::probability::is_exempt;
use super::{inside, l4s};
use crate::chance::Chance;
use crate::params::fair::LEVEL_BITS;
use crate::params::{Feature, Flags};
use crate::runtime::{Host, Packet, Runtime, Verdict};
use crate::state::circuit::{ACTIVITY_GROUP, NO_CIRCUIT, RANGE_BITS, Tally};
use crate::state::{Circuit, CircuitFlow, CpuState};
use crate::wire::Ecn;

const ONE: u64 = 1 << LEVEL_BITS;
/// A flow pays nothing up to this part of the mean volume, the circuit's price at the mean, and at most
/// twice that.
const FREE_RATIO: u64 = 5 * ONE / 8;
/// Under this load the senders have slowed down already. More signals for the debt that is left would
/// cut a long path's window several times over.
const PAYING_LOAD: u64 = 15 * ONE / 16;
/// A few fast flows need a signal every few seconds, so signals are first spaced in time: by this
/// long over the square of the excess. Many slow flows need more, and from the excess that follows each
/// packet has a chance too.
const GAP_MS: u64 = 64;
const CHANCE_EXCESS: u64 = ONE / 2;
/// Drops start at the first excess with the heaviest flows, and reach all but light ones at the second.
const DROP_EXCESSES: [u64; 2] = [5 * ONE / 4, 9 * ONE / 4];
/// A packet that starts a flow has no volume, so a sender that changes port is stopped here.
const NEWCOMERS_EXCESS: u64 = 7 * ONE / 4;
const TOP_EXCESS: u64 = 5 * ONE / 2;
/// A light flow, such as a call, has short packets and under a sixteenth of the rate.
const LIGHT_PACKET_BYTES: u32 = 400;
const LIGHT_BITS: u32 = 4;
/// The most chance of a signal. Under `--pace` the wait itself slows a flow down.
const MOST_CHANCE: u64 = ONE / 2;
const MOST_PACED_CHANCE: u64 = ONE / 32;
const FRAME_BYTES: u64 = 1514;

/// For a packet that has been handed over. `None` if it has no circuit. Otherwise it is counted there,
/// and the circuit's slot is left in this CPU's state.
#[inline(never)]
pub fn weigh<R: Runtime>(
    packet: &impl Packet,
    host: &mut impl Host<Runtime = R>,
) -> Option<Verdict> {
    let cx = &mut Context::new(packet, host, None)?;
    cx.cpu.circuit = NO_CIRCUIT;
    let parsed = &Parsed::take_over(packet, &cx.cpu.handover)?;
    let (key, now_ms, bytes) = (cx.brief.flow_key, cx.brief.now_ms, parsed.wire_bytes(cx));
    if !cx.has(Feature::Nat) {
        cx.cpu.host = inside::address(cx, &parsed.ip);
    }
    // A flow's own hash leaves out some of an IPv6 address, and is too short for a tag and a place.
    let of_host = cx.cpu.host.hash(key);
    let both = (u64::from(of_host) << 32 | u64::from(parsed.ip.flow_hash(key))).wrapping_mul(key);
    let group = (both >> 40) as u32 & cx.brief.circuit_flow_mask;
    // While tables are swapped, the mask may be that of a larger one.
    let group = if cx.runtime.circuit_flows(group).is_some() { group } else { 0 };
    let (group, tag) = (cx.cpu.hide_from_verifier(group), ((both >> 8) as u32 ^ of_host) | 1);
    let (flow, way, is_new) = find_flow(cx, group, tag)?;
    let slot = flow.circuit;
    // Under the fair price, `accounts` asks for a flow of no circuit.
    if cx.has(Feature::Nat)
        && flow.at_ms != now_ms
        && (slot != NO_CIRCUIT || !cx.has(Feature::Fair))
    {
        inside::ask(packet, cx.runtime, cx.cpu);
    }
    let (volume, is_paced) = (flow.volume_at(now_ms), cx.params().flags.has(Flags::PACE));
    let mut noted = CircuitFlow { volume: volume.saturating_add(bytes), at_ms: now_ms, ..flow };
    let mut verdict = None;
    if let Some(circuit) = cx.runtime.circuit(slot) {
        let is_first = circuit.settle(now_ms);
        let load = Load { excess: circuit.excess().into(), volume: noted.volume, bytes, is_new };
        R::add_atomically(&mut circuit.arrived.0, Tally::of(parsed.segments, bytes));
        let signal = if load.excess == 0 { Verdict::Pass } else { signal(cx, parsed, slot, load)? };
        if signal == Verdict::Drop {
            noted.volume = volume;
        } else {
            cx.runtime.circuit(slot)?.note_volume(noted.volume, bytes);
            if is_paced {
                pace(cx, slot, load);
            }
        }
        if is_first {
            cx.runtime.activity(slot / ACTIVITY_GROUP as u32)?[slot as usize % ACTIVITY_GROUP] = 1;
        }
        (cx.cpu.circuit, verdict) = (slot, Some(signal));
    }
    let flows = &mut cx.runtime.circuit_flows(group)?.0;
    flows[way as usize % flows.len()] = noted;
    verdict
}

/// With its way in the group, and whether it is new.
fn find_flow(
    cx: &mut Context<impl Packet, impl Runtime>,
    group: u32,
    tag: u32,
) -> Option<(CircuitFlow, u32, bool)> {
    let found = cx.runtime.circuit_flows(group)?.0.iter().position(|flow| flow.tag == tag);
    let way = found.map_or_else(
        || open_flow(cx.runtime, cx.cpu, group, tag, cx.brief.now_ms),
        |way| way as u32,
    );
    // From here on the verifier sees one path.
    let both = cx.cpu.hide_from_verifier(way << 1 | u32::from(found.is_none()));
    let flows = &cx.runtime.circuit_flows(group)?.0;
    Some((flows[(both >> 1) as usize % flows.len()], both >> 1, both & 1 != 0))
}

/// Searches the ranges for the packet's inside address, and returns the way that its flow now has.
#[inline(never)]
fn open_flow(
    runtime: &mut impl Runtime,
    cpu: &mut CpuState,
    group: u32,
    tag: u32,
    now_ms: u32,
) -> u32 {
    let mut place = 0;
    for bit in (0..RANGE_BITS).rev() {
        let is_past = runtime.range(place | 1 << bit).is_some_and(|range| range.start <= cpu.host);
        place = cpu.hide_from_verifier(place | u32::from(is_past) << bit);
    }
    let circuit = runtime.range(place).map_or(NO_CIRCUIT, |range| range.circuit);
    let Some(flows) = runtime.circuit_flows(group) else { return 0 };
    let way = cpu.hide_from_verifier(flows.lightest(now_ms) as u32);
    flows.0[way as usize % flows.0.len()] = CircuitFlow { tag, circuit, volume: 0, at_ms: now_ms };
    way
}

/// A packet, with its flow's volume and its circuit's excess.
#[derive(Clone, Copy)]
struct Load {
    excess: u64,
    volume: u32,
    bytes: u32,
    is_new: bool,
}

impl Load {
    fn is_light(&self, circuit: &Circuit) -> bool {
        self.bytes <= LIGHT_PACKET_BYTES && self.volume < circuit.unit_bytes() >> LIGHT_BITS
    }

    /// The flow's volume over the circuit's mean.
    fn ratio(&self, circuit: &Circuit) -> u64 {
        (u64::from(self.volume) << LEVEL_BITS) / u64::from(circuit.mean_volume | 1)
    }
}

/// For a circuit that is in debt.
fn signal(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    slot: u32,
    load: Load,
) -> Option<Verdict> {
    let (ecn, is_exempt, excess) = (parsed.ecn(cx), is_exempt(cx, parsed), load.excess);
    let most = if cx.params().flags.has(Flags::PACE) { MOST_PACED_CHANCE } else { MOST_CHANCE };
    let is_l4s = l4s::may_apply(cx, parsed);
    let (draw, now_ms, circuit) =
        (cx.cpu.handover.draw, cx.brief.now_ms, cx.runtime.circuit(slot)?);
    let ratio = if load.is_light(circuit) { 0 } else { load.ratio(circuit) };
    let [first, last] = DROP_EXCESSES;
    let is_over = excess > first && ratio > last.saturating_sub(excess) * 5 / 4
        || excess > if load.is_new { NEWCOMERS_EXCESS } else { TOP_EXCESS };
    let squared = |level: u64| (level * level) >> LEVEL_BITS;
    let price = if is_l4s {
        // RFC 9332's coupling, with k = 2.
        2 * excess
    } else if circuit.load() < PAYING_LOAD {
        0
    } else if squared(excess) * u64::from(circuit.unsignalled_ms(now_ms)) > GAP_MS * ONE {
        ONE
    } else {
        squared(excess.saturating_sub(CHANCE_EXCESS))
    };
    let weight = (ratio.saturating_sub(FREE_RATIO) * ONE / (ONE - FREE_RATIO)).min(2 * ONE);
    let chance = (price * weight).wrapping_mul(load.bytes.into()) / FRAME_BYTES;
    let is_signalled =
        Chance::from_fixed(chance.min(most * ONE) as u32, 2 * LEVEL_BITS).covers(draw);
    if is_exempt || !is_over && !is_signalled {
        return Some(Verdict::Pass);
    }
    circuit.note_signal(now_ms);
    Some(match ecn {
        _ if is_over => Verdict::Drop,
        Ecn::NOT_ECT => Verdict::Drop,
        Ecn::CE => Verdict::Pass,
        _ => Verdict::Mark,
    })
}

/// The packets of flows that send little take their part of the rate, but do not wait.
fn pace(cx: &mut Context<impl Packet, impl Runtime>, slot: u32, load: Load) -> Option<()> {
    let now_ns = cx.runtime.precise_ns();
    let circuit = cx.runtime.circuit(slot)?;
    let departure_ns = circuit.pace(load.bytes, load.excess == 0, now_ns);
    let is_sparse = load.is_light(circuit) || load.volume < circuit.mean_volume >> 3;
    (!is_sparse).then(|| cx.packet.depart_at(departure_ns))
}

/// Counts what the last stage has really done to a packet.
pub fn record<R: Runtime>(cx: &mut Context<impl Packet, R>, parsed: &Parsed, verdict: Verdict) {
    let bytes = parsed.wire_bytes(cx);
    let Some(circuit) = cx.runtime.circuit(cx.cpu.circuit) else { return };
    match verdict {
        Verdict::Pass => {}
        Verdict::Mark => R::add_atomically(&mut circuit.marked, parsed.segments.into()),
        Verdict::Drop => {
            R::add_atomically(&mut circuit.dropped.0, Tally::of(parsed.segments, bytes))
        }
    }
}
