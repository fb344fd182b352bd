//! Classify, under the fair price and in a circuit: tells the flows inside a tunnel apart.
//!
//! A tunnel's sender can write any inner header. That gains it nothing: it could as well open more flows,
//! and [`super::inside`] believes an inner address only if the tunnel ends on this machine.

use super::context::Context;
use super::parse::{self, Parsed};
use crate::params::{Feature, Flags};
use crate::runtime::{Host, Packet, Runtime};
use crate::state::{Ceiling, change};
use crate::wire::ip::Ip;
use crate::wire::tunnel::{Tunnel, is_wireguard};

/// For a packet that has been handed over. Leaves the hash of its flow in this CPU's state, with the place
/// of its inner header.
#[inline(never)]
pub fn find_flow(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = Context::new(packet, host, None)
        .filter(|cx| cx.has(Feature::Fair) || cx.has(Feature::Subscribers))?;
    let ip = Parsed::take_over(packet, &cx.cpu.handover)?.ip;
    let outer = ip.flow_hash(cx.brief.flow_key);
    (cx.cpu.flow, cx.cpu.inner_offset) = (outer, 0);
    // Only the first of a packet's fragments has an inner header, and they must stay together.
    (!ip.is_fragment()).then_some(())?;
    let inner = if Tunnel::of(&ip).is_some() {
        parse::pull_inner_headers(packet);
        read_inner_flow(packet, host)?
    } else if is_wireguard(&ip) && !cx.params().flags.has(Flags::INGRESS) {
        Some(packet.original_hash()).filter(|hash| *hash != 0)?
    } else {
        return None;
    };
    let cx = Context::new(packet, host, None)?;
    cx.cpu.flow = outer ^ inner;
    // A packet that sampling leaves out looks only at its outer header. This sends it here as well.
    change(cx.runtime.shared().ceiling(outer), |_| Ceiling::HIGHEST);
    Some(())
}

#[inline(never)]
fn read_inner_flow(packet: &impl Packet, host: &mut impl Host) -> Option<u32> {
    let cx = Context::new(packet, host, None)?;
    let outer = Parsed::take_over(packet, &cx.cpu.handover)?.ip;
    let offset = cx.cpu.hide_from_verifier(Tunnel::of(&outer)?.inner_offset(&outer)?);
    let inner = Ip::at(packet.bytes(), offset, packet.length())?;
    (cx.cpu.inner_offset, cx.cpu.inner_flow) = (offset, inner.flow_hash(cx.brief.flow_key));
    Some(cx.cpu.inner_flow)
}
