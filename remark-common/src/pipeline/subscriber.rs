//! Classify, for subscribers: finds a packet's circuit.

use super::context::Context;
use super::inside;
use super::parse::{self, Parsed};
use crate::params::{Brief, Feature};
use crate::runtime::{Host, Packet, Runtime};
use crate::state::CpuState;
use crate::state::circuit::{NO_CIRCUIT, RANGE_BITS};
use crate::wire::Address;
use crate::wire::ip::Ip;
use crate::wire::tunnel::Tunnel;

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

/// For a packet that has been handed over. Leaves its circuit in this CPU's state.
#[inline(never)]
pub fn find(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = &mut Context::new(packet, host, None)?;
    cx.cpu.circuit = NO_CIRCUIT;
    let ip = Parsed::take_over(packet, &cx.cpu.handover)?.ip;
    if !cx.has(Feature::Nat) {
        cx.cpu.host = inside::address(cx, &ip);
    }
    look_up(cx.runtime, cx.cpu, cx.brief);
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
    look_up(cx.runtime, cx.cpu, cx.brief);
    Some(())
}

#[inline(never)]
fn look_up(runtime: &mut impl Runtime, cpu: &mut CpuState, brief: &Brief) {
    let (group, tag) = place_of(brief, cpu.host);
    let known = runtime.known_addresses(group).and_then(|known| known.circuit_of(tag));
    cpu.circuit = known.unwrap_or_else(|| search(runtime, cpu, group, tag));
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
