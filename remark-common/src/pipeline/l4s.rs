//! Probability, for L4S: chooses such a packet's lane and its mark. Its drops are the classic ones.

use super::classify::is_selected_for_mlp;
use super::context::Context;
use super::parse::Parsed;
use crate::lane::Lane;
use crate::params::l4s::coupled_chance;
use crate::params::{Feature, Flags, Weight};
use crate::rule::{Account, Level, Parent};
use crate::runtime::{Host, Packet, Runtime, Verdict};
use crate::state::{CpuState, Handover, add};
use crate::wire::Ecn;

/// The mirror of the lane holds no more, so that marks end soon after a flood does.
const LONGEST_WAIT_NS: u64 = 100_000_000;

/// Whether the packet has to go on to [`weigh`].
pub fn may_apply(cx: &Context<impl Packet, impl Runtime>, parsed: &Parsed) -> bool {
    u16::from(parsed.ip.traffic_class()) & cx.brief.l4s_bit != 0
}

/// For a packet in the L4S lane that sampling leaves out. Whether [`weigh`] would mark it, for a flow with
/// this `level` and `credit_bytes`.
pub fn marks_uncounted(
    cx: &Context<impl Packet, impl Runtime>,
    (level, credit_bytes): (u32, u32),
    draw: u32,
) -> bool {
    let wait_ns = cx.cpu.l4s_wait_ns;
    coupled_chance(level).covers(draw)
        || wait_ns != 0 && wait_ns > cx.params().l4s.bearable_ns(credit_bytes, other_half(draw))
}

/// Whether a packet that [`may_apply`] to is surely of L4S.
pub fn surely_applies(cx: &Context<impl Packet, impl Runtime>, parsed: &Parsed) -> bool {
    parsed.ip.ecn() == Ecn::ECT_1 && !cx.has(Feature::Mlp)
}

/// Whether [`weigh`] would surely leave a flow of this `level` in the lane, and its account as it is.
pub fn stays(account: &Account, level: Level) -> bool {
    account.is_l4s() && !account.builds_queue() && !account.ignores_marks() && level < Level::HIGH
}

/// The `level` of a flow's marks in the packet path's fixed point, and how far it is behind the other flows.
pub fn standing_of(account: &Account, level: Level, parent: &Parent) -> (u32, u32) {
    (level.fixed(), parent.mean_debt().saturating_sub(account.debt(parent)))
}

/// Counts a packet that sampling leaves out, and puts it in the lane.
pub fn admit_uncounted(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) {
    count(cx, parsed);
    cx.packet.take_lane(Lane::L4s);
}

/// A second random number from the first.
fn other_half(draw: u32) -> u32 {
    draw << 16
}

pub fn count(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) {
    add(&mut cx.cpu.counters.l4s_packets, parsed.segments);
    add(&mut cx.cpu.counters.l4s_bytes, parsed.bytes);
}

/// For a packet that has been handed over. Leaves its treatment in this CPU's state.
#[inline(never)]
pub fn weigh(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = &mut Context::new(packet, host, None)?;
    let params = Some(cx.params()).filter(|params| params.flags.has(Flags::L4S))?;
    let parsed = &Parsed::take_over(packet, &cx.cpu.handover)?;
    if !is_l4s(cx, parsed) {
        return None;
    }
    cx.cpu.l4s.is_l4s = 1;
    count(cx, parsed);

    let (l4s, Handover { weight, draw, .. }) = (&params.l4s, cx.cpu.handover);
    let mut now_ns = 0;
    if weight != Weight::NONE {
        now_ns = cx.runtime.precise_ns();
        cx.cpu.l4s_wait_ns = cx.runtime.shared().l4s_queue.wait_ns(now_ns);
    }
    let wait_ns = cx.cpu.l4s_wait_ns;
    let (level, credit_bytes) = if cx.has(Feature::Fair) {
        let Some(account) = cx.runtime.account(cx.cpu.share.flow) else {
            // No packet of its flow has been counted yet.
            cx.cpu.l4s.has_lane = 1;
            return None;
        };
        let level = account.level(&cx.cpu.parent);
        let is_out = cx.cpu.is_in_a_crowd != 0
            || builds_queue(account, level, wait_ns > l4s.limit_ns.into());
        account.set_builds_queue(is_out);
        cx.cpu.l4s.has_lane = (!is_out).into();
        standing_of(account, level, &cx.cpu.parent)
    } else {
        // Under overload nobody goes ahead, so a flood gains nothing by asking to.
        cx.cpu.l4s.has_lane = (!params.overload.is_on()).into();
        let class = cx.cpu.handover.account as usize;
        let of_class = l4s.class_levels.get(class).filter(|_| cx.has(Feature::Classes));
        (*of_class.unwrap_or(&l4s.level), 0)
    };
    // Under sampling, by the numbers that `marks_uncounted` has seen.
    let draw_or =
        |cpu: &mut CpuState, seen| if weight == Weight::OWN { cpu.random.draw() } else { seen };
    cx.cpu.l4s.is_marked = coupled_chance(level).covers(draw_or(cx.cpu, draw)).into();
    if cx.cpu.l4s.has_lane != 0 {
        let bearable_ns = l4s.bearable_ns(credit_bytes, draw_or(cx.cpu, other_half(draw)));
        cx.cpu.l4s.is_marked |= u32::from(wait_ns > bearable_ns);
        if weight != Weight::NONE {
            join_queue(cx, parsed, weight, now_ns);
        }
    }
    Some(())
}

/// Puts the L4S mark in the place of a classic one.
pub fn signal(
    cx: &Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    classic: Verdict,
) -> Verdict {
    if cx.cpu.l4s.is_l4s == 0 || classic == Verdict::Drop {
        classic
    } else if cx.cpu.l4s.is_marked != 0 && parsed.ip.ecn() != Ecn::CE {
        Verdict::Mark
    } else {
        Verdict::Pass
    }
}

fn is_l4s(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> bool {
    let (field, mut is_classic) = (parsed.ip.ecn(), false);
    if cx.has(Feature::Mlp) && is_selected_for_mlp(cx, &parsed.ip) {
        return false;
    }
    if cx.has(Feature::Fair)
        && let Some(account) = cx.runtime.account(cx.cpu.share.flow)
    {
        // A packet whose account was at hand has not been noted yet.
        account.note_field(field);
        is_classic = account.is_classic();
    }
    is_of_l4s(field, is_classic)
}

/// For a packet with this `field`, whose flow `is_classic` or not (RFC 9331, 5.1 and 5.3).
pub fn is_of_l4s(field: Ecn, is_classic: bool) -> bool {
    field == Ecn::ECT_1 || field == Ecn::CE && !is_classic
}

/// A flow leaves the lane if that is too long though half of the flow's packets are marked. Coming back
/// reorders the flow once, so it waits until its price is well under that.
pub fn builds_queue(account: &Account, level: Level, is_too_long: bool) -> bool {
    let is_building = if account.builds_queue() {
        account.base().fixed() >= Level::HIGH.fixed() / 2 || level >= Level::HIGH
    } else {
        level >= Level::HIGH && is_too_long
    };
    is_building || account.ignores_marks()
}

fn join_queue(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    weight: Weight,
    now_ns: u64,
) {
    let (bytes, packets) = (weight.of(parsed.wire_bytes(cx)), weight.of(parsed.segments.into()));
    let (wait_ns, service) = (cx.cpu.l4s_wait_ns, &cx.params().l4s.service);
    if wait_ns < LONGEST_WAIT_NS {
        cx.runtime.shared().l4s_queue.charge(bytes, service, now_ns);
    }
    let counters = &mut cx.cpu.counters;
    add(&mut counters.l4s_queued_packets, packets);
    add(&mut counters.l4s_queued_bytes, bytes);
    add(&mut counters.l4s_waited_ns, wait_ns.wrapping_mul(packets.into()));
}
