//! Account and probability, for subscribers. The debt of a packet's circuit says how many signals to
//! give, and they go to the circuit's heaviest flows. docs/subscribers.md has the whole method.

use super::context::Context;
use super::parse::{self, Parsed};
use super::probability::is_exempt;
use super::{inside, l4s, tally};
use crate::chance::Chance;
use crate::params::{Brief, Feature};
use crate::rule::FRAME_BYTES;
use crate::rule::LEVEL_BITS;
use crate::runtime::{Host, Packet, Runtime, Verdict};
use crate::state::circuit::{ACTIVITY_GROUP, NO_CIRCUIT, RANGE_BITS};
use crate::state::{Circuit, CircuitFlow, CpuState};
use crate::wire::ip::Ip;
use crate::wire::tunnel::Tunnel;
use crate::wire::{Address, Ecn};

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
/// For a flow that is alone, the load must be this much higher, and signals this far apart. The load of
/// one window a round trip swings, and takes as long to show a cut.
const LONE_LOAD_MARGIN: u64 = 3 * ONE / 16;
const LONE_GAP_MS: u64 = 600;
const LAST_CALL_EXCESS: u64 = 9 * ONE / 8;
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

/// The group and the tag of an inside address.
fn place_of(brief: &Brief, address: Address) -> (u32, u32) {
    let hash = address.long_hash(brief.flow_key);
    ((hash >> 40) as u32 & brief.circuit_mask, (hash >> 8) as u32)
}

/// In the place of a slot. The verifier would refuse to copy the unset half of a `None`.
pub const NOT_AT_HAND: u32 = NO_CIRCUIT - 1;

/// The packet's circuit or [`NO_CIRCUIT`], if that takes no search.
pub fn at_hand(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> u32 {
    if cx.has(Feature::Nat) || cx.has(Feature::Tunnels) {
        return NOT_AT_HAND;
    }
    let (group, tag) = place_of(cx.brief, inside::address(cx, &parsed.ip));
    cx.runtime.known_addresses(group).and_then(|it| it.circuit_of(tag)).unwrap_or(NOT_AT_HAND)
}

/// Counts the packet and lets it pass, if its circuit is quiet, as most are.
pub fn passes_quietly(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    slot: u32,
) -> bool {
    let (bytes, has_more_to_do) =
        (parsed.wire_bytes(cx), cx.brief.sees_all != 0 || cx.brief.is_paced != 0);
    let Some(circuit) = settled(cx.runtime, slot, cx.brief.now_ms) else { return false };
    let passes = !has_more_to_do && circuit.is_quiet();
    if passes
        && let Some(earlier_bytes) = tally::count(cx, parsed, slot)
        && let Some(circuit) = cx.runtime.circuit(slot)
    {
        circuit.note_passed(bytes.wrapping_add(earlier_bytes));
    }
    passes
}

/// The circuit, brought up to date.
fn settled(runtime: &mut impl Runtime, slot: u32, now_ms: u32) -> Option<&mut Circuit> {
    if runtime.circuit(slot)?.settle(now_ms) {
        runtime.activity(slot / ACTIVITY_GROUP as u32)?[slot as usize % ACTIVITY_GROUP] = 1;
    }
    runtime.circuit(slot)
}

/// For a packet that has been handed over. Leaves its circuit and its flow in this CPU's state.
#[inline(never)]
pub fn find(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = &mut Context::new(packet, host, None)?;
    cx.cpu.circuit = NO_CIRCUIT;
    let ip = Parsed::take_over(packet, &cx.cpu.handover)?.ip;
    if !cx.has(Feature::Nat) {
        cx.cpu.host = inside::address(cx, &ip);
    }
    look_up(cx, &ip);
    Some(())
}

/// As [`find`], by the packet inside a tunnel's. A subscriber's own tunnel is never looked into, or it
/// could name any address there.
#[inline(never)]
pub fn find_in_tunnel(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = Context::new(packet, host, None).filter(|cx| cx.cpu.circuit == NO_CIRCUIT)?;
    let tunnel = Tunnel::of(&Parsed::take_over(packet, &cx.cpu.handover)?.ip)?;
    parse::pull_inner_headers(packet);
    let offset = tunnel.inner_offset(&Parsed::take_over(packet, &cx.cpu.handover)?.ip)?;
    let cx = &mut Context::new(packet, host, None)?;
    let ip = Ip::at(packet.bytes(), cx.cpu.hide_from_verifier(offset), packet.length())?;
    cx.cpu.host = inside::address(cx, &ip);
    look_up(cx, &ip);
    Some(())
}

fn look_up(cx: &mut Context<impl Packet, impl Runtime>, ip: &Ip) {
    cx.cpu.circuit_flow = ip.flow_hash(cx.brief.flow_key).into();
    look_up_host(cx.runtime, cx.cpu, cx.brief);
}

#[inline(never)]
fn look_up_host(runtime: &mut impl Runtime, cpu: &mut CpuState, brief: &Brief) {
    let (group, tag) = place_of(brief, cpu.host);
    let known = runtime.known_addresses(group).and_then(|known| known.circuit_of(tag));
    cpu.circuit = known.unwrap_or_else(|| search(runtime, cpu, group, tag));
}

/// After [`find`]. `None` if the packet has no circuit. Otherwise it is counted there.
#[inline(never)]
pub fn weigh(packet: &impl Packet, host: &mut impl Host) -> Option<Verdict> {
    let cx = &mut Context::new(packet, host, None)?;
    let parsed = &Parsed::take_over(packet, &cx.cpu.handover)?;
    let (now_ms, bytes) = (cx.brief.now_ms, parsed.wire_bytes(cx));
    let (slot, tag) = (cx.cpu.circuit, cx.cpu.circuit_flow as u32);
    let excess = settled(cx.runtime, slot, now_ms)?.excess().into();
    let (group, way, is_new) = find_flow(cx, tag)?;
    let volume = flow(cx.runtime, group, way)?.volume_at(now_ms);
    let load = Load {
        excess,
        volume: if is_new { bytes } else { volume.saturating_add(bytes) },
        bytes,
        is_new,
    };
    let verdict = if excess == 0 { Verdict::Pass } else { signal(cx, parsed, slot, load)? };
    let Some(earlier_bytes) = tally::count(cx, parsed, slot) else { return Some(verdict) };
    // This packet stands for those of the batch, as a sample does.
    let passed = earlier_bytes.wrapping_add(if verdict == Verdict::Drop { 0 } else { bytes });
    let volume = (load.volume - bytes).saturating_add(passed);
    cx.runtime.circuit(slot)?.note_volume(volume, passed);
    if verdict != Verdict::Drop && cx.brief.is_paced != 0 {
        pace(cx, slot, load);
    }
    *flow(cx.runtime, group, way)? = CircuitFlow { tag, volume, at_ms: now_ms, reserved: 0 };
    Some(verdict)
}

/// Finds the circuit of the packet's inside address among the ranges, and remembers it.
fn search(runtime: &mut impl Runtime, cpu: &mut CpuState, group: u32, tag: u32) -> u32 {
    let mut place = 0;
    for bit in (0..RANGE_BITS).rev() {
        let is_past = runtime.range(place | 1 << bit).is_some_and(|range| range.start <= cpu.host);
        place = cpu.hide_from_verifier(place | u32::from(is_past) << bit);
    }
    let circuit = runtime.range(place).map_or(NO_CIRCUIT, |range| range.circuit);
    if let Some(known) = runtime.known_addresses(group) {
        known.learn(tag, circuit);
    }
    circuit
}

/// Its group, its way, and whether it takes another flow's place there.
fn find_flow(cx: &mut Context<impl Packet, impl Runtime>, tag: u32) -> Option<(u32, u32, bool)> {
    // While tables are swapped, the mask may be that of a larger one.
    let group =
        Some(tag & cx.brief.circuit_mask).filter(|it| cx.runtime.circuit_flows(*it).is_some());
    let group = cx.cpu.hide_from_verifier(group.unwrap_or(0));
    let flows = cx.runtime.circuit_flows(group)?;
    let found = flows.0.iter().position(|flow| flow.tag == tag);
    let way = found.unwrap_or_else(|| flows.lightest(cx.brief.now_ms)) as u32;
    // From here on the verifier sees one path.
    let both = cx.cpu.hide_from_verifier(way << 1 | u32::from(found.is_none()));
    Some((group, both >> 1, both & 1 != 0))
}

fn flow(runtime: &mut impl Runtime, group: u32, way: u32) -> Option<&mut CircuitFlow> {
    let flows = &mut runtime.circuit_flows(group)?.0;
    Some(&mut flows[way as usize % flows.len()])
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
    let is_paced = cx.brief.is_paced != 0;
    let most = if is_paced { MOST_PACED_CHANCE } else { MOST_CHANCE };
    let is_l4s = l4s::may_apply(cx, parsed);
    let (draw, now_ms, circuit) =
        (cx.cpu.handover.draw, cx.brief.now_ms, cx.runtime.circuit(slot)?);
    let ratio = if load.is_light(circuit) { 0 } else { load.ratio(circuit) };
    let [first, last] = DROP_EXCESSES;
    let is_over = excess > first && ratio > last.saturating_sub(excess) * 5 / 4
        || excess > if load.is_new { NEWCOMERS_EXCESS } else { TOP_EXCESS };
    // RFC 9332's coupling, with k = 2.
    let price = if is_l4s {
        2 * excess
    } else {
        // A short path needs many signals, and with ECN they should not come from the drops.
        let is_last_call =
            ecn != Ecn::NOT_ECT && excess > LAST_CALL_EXCESS && circuit.load() >= ONE;
        let share = if is_paced || is_last_call { 0 } else { circuit.mean_share() };
        classic_price(circuit, excess, share, now_ms)
    };
    let weight = (ratio.saturating_sub(FREE_RATIO) * ONE / (ONE - FREE_RATIO)).min(2 * ONE);
    let chance = (price * weight).wrapping_mul(load.bytes.into()) / u64::from(FRAME_BYTES);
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

/// The chance of a signal for a full frame of a flow at the mean, which has this `share` of the circuit.
///
/// A flow that has the circuit to itself must not be cut twice for one excess, since nothing fills the
/// gap. If one signal is too few, the drops hold it. Under `--pace` its queue does fill the gap.
fn classic_price(circuit: &Circuit, excess: u64, share: u64, now_ms: u32) -> u64 {
    let times = |one: u64, other: u64| (one * other) >> LEVEL_BITS;
    let quiet_ms = u64::from(circuit.unsignalled_ms(now_ms));
    let (alone, surplus) = (times(share, share), excess.saturating_sub(CHANCE_EXCESS));
    if circuit.load() < PAYING_LOAD + times(alone, LONE_LOAD_MARGIN)
        || quiet_ms < times(times(alone, alone), LONE_GAP_MS)
    {
        0
    } else if times(excess, excess) * quiet_ms > GAP_MS * ONE {
        ONE
    } else {
        times(surplus, surplus)
    }
}

/// The packets of flows that send little take their part of the rate, but do not wait.
fn pace(cx: &mut Context<impl Packet, impl Runtime>, slot: u32, load: Load) -> Option<()> {
    let now_ns = cx.runtime.precise_ns();
    let circuit = cx.runtime.circuit(slot)?;
    let departure_ns = circuit.pace(load.bytes, load.excess == 0, now_ns);
    let is_sparse = load.is_light(circuit) || load.volume < circuit.mean_volume >> 3;
    (!is_sparse).then(|| cx.packet.depart_at(departure_ns))
}
