//! Stage 2: finds which of the operator's selections a packet belongs to.

use super::context::Context;
use super::parse::Parsed;
use crate::chance::Hazard;
use crate::params::mlp::Role;
use crate::params::{Feature, Params, Selector};
use crate::runtime::{Packet, Runtime};
use crate::state::{ClassCounters, CpuState};
use crate::wire::Tuple;
use crate::wire::ip::Ip;

#[derive(Clone, Copy)]
pub struct Classified {
    /// The counters of the first class that matches, or [`NO_CLASS`].
    pub account: u32,
    /// The price in that class.
    pub hazard: Hazard,
}

pub const NO_CLASS: u32 = u32::MAX;

impl Classified {
    pub fn hazard(self, params: &Params) -> Hazard {
        if self.account == NO_CLASS { params.hazard } else { self.hazard }
    }

    pub fn counters(self, runtime: &mut impl Runtime) -> Option<&mut ClassCounters> {
        (self.account != NO_CLASS).then(|| runtime.class_counters(self.account))?
    }
}

pub fn classify(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> Classified {
    let ip = &parsed.ip;
    let candidates = if cx.has(Feature::Classes) { cx.runtime.sieve().candidates(ip) } else { 0 };
    if candidates == 0 {
        return Classified { account: NO_CLASS, hazard: Hazard::default() };
    }
    // By way of the map, so that the verifier checks the search once.
    (cx.cpu.handover.ip_offset, cx.cpu.handover.account) = (ip.offset, candidates.into());
    find_class(cx.packet, cx.params(), cx.cpu);
    Classified { account: cx.cpu.handover.account, hazard: cx.cpu.handover.hazard }
}

/// Whether the packet's ECN field carries the maximum link price, and no marks. For most packets it
/// makes no difference, so a later stage asks only when it does.
pub fn is_selected_for_mlp(cx: &mut Context<impl Packet, impl Runtime>, ip: &Ip) -> bool {
    let (role, selector) = (cx.params().mlp.role, &cx.params().mlp.selector);
    if selector.matches_all() {
        // While `set` changes the scheme, a program may meet parameters that lack it.
        role != Role::NONE
    } else if selector.needs_addresses() || ip.has_extension_header() {
        matches_in_full(cx.packet, selector, cx.cpu, ip.offset)
    } else {
        selector.matches(&Tuple::without_addresses(ip, ip.next_header()))
    }
}

/// Out of line, since addresses take many registers.
#[inline(never)]
fn matches_in_full(
    packet: &impl Packet,
    selector: &Selector,
    cpu: &mut CpuState,
    ip_offset: u32,
) -> bool {
    selector.matches(read_tuple(packet, cpu, ip_offset))
}

fn read_tuple<'a>(packet: &impl Packet, cpu: &'a mut CpuState, ip_offset: u32) -> &'a Tuple {
    if let Some(ip) = Ip::at(packet.bytes(), ip_offset, packet.length()) {
        cpu.tuple.read(&ip);
    }
    &cpu.tuple
}

/// Finds the sieve's candidates in the handover, and leaves its answer there. Out of line, since the
/// loop needs every register.
#[inline(never)]
fn find_class(packet: &impl Packet, params: &Params, cpu: &mut CpuState) {
    let likely = cpu.hide_from_verifier(cpu.handover.account.trailing_zeros());
    let class = params.classes.first_match(read_tuple(packet, cpu, cpu.handover.ip_offset), likely);
    (cpu.handover.account, cpu.handover.hazard) =
        class.map_or((NO_CLASS, Hazard::default()), |class| (class.account as u32, class.hazard));
}
