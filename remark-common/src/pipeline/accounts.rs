//! Account, under the fair price: finds the accounts of a packet's flow and host, and brings them up
//! to date. Only a flow's first packet in each period has much to do here.

use super::context::Context;
use super::inside;
use super::parse::Parsed;
use crate::lane::Lane;
use crate::params::fair::{COST_BITS, MAX_SLOPE};
use crate::params::{Feature, Flags, Params, Weight};
use crate::runtime::{Host, Packet, Runtime};
use crate::state::account::{FORGOTTEN_MS, WAYS, WINDOW_BITS};
use crate::state::{ACCOUNTS, Account, Ceiling, CpuState, HEAVIEST_GROUPS, Share, add, change};
use crate::wire::Ecn;

/// In the place of a slot.
pub const NO_ACCOUNT: u32 = ACCOUNTS;
pub const NO_SHARE: Share = Share { slope: 0, flow: NO_ACCOUNT, host: NO_ACCOUNT };
const UNIT_COST: u64 = 1 << COST_BITS;
const BUSY_COST: u64 = 4 * UNIT_COST;
/// Calls and games send less.
const LONG_PACKET_BYTES: u32 = 1_000;

/// The packet's share, if that takes no search and no update.
pub fn at_hand(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed) -> Option<Share> {
    // With these, flows differ in their cost.
    if cx.has(Feature::Hosts) || cx.has(Feature::Classes) || cx.has(Feature::Value) {
        return None;
    }
    let hash = parsed.ip.flow_hash(cx.brief.flow_key);
    up_to_date(cx, hash)?;
    Some(Share {
        slope: cx.brief.fair.slope.min(MAX_SLOPE),
        flow: hash % ACCOUNTS,
        host: NO_ACCOUNT,
    })
}

/// The account of the flow with this `hash`, if it has its first way and has had a packet in this period.
pub fn up_to_date<'a>(
    cx: &'a mut Context<impl Packet, impl Runtime>,
    hash: u32,
) -> Option<&'a mut Account> {
    let account = cx.runtime.account(hash % ACCOUNTS)?;
    (account.hash == hash && account.at_ms == cx.brief.now_ms).then_some(account)
}

/// For a packet that has been handed over. Leaves its share in this CPU's state.
#[inline(never)]
pub fn find(packet: &impl Packet, host: &mut impl Host) -> Option<()> {
    let cx = &mut Context::new(packet, host, None).filter(|cx| cx.has(Feature::Fair))?;
    cx.cpu.share = NO_SHARE;
    let parsed = Parsed::take_over(packet, &cx.cpu.handover)?;
    let (params, bytes, weight) = (cx.params(), parsed.wire_bytes(cx), cx.cpu.handover.weight);
    let hash = cx.cpu.hide_from_verifier(parsed.ip.flow_hash(params.flow_key));
    let (fair, now_ms) = (&params.fair, params.now_ms());
    let field = parsed.ecn(cx);
    // Under `--fair flows` a host matters only as the sender of a flood.
    let source = || parsed.ip.addresses().unwrap_or_default()[0];
    let address = if cx.has(Feature::Hosts) { cx.cpu.host } else { source() };
    let host_hash = cx.cpu.hide_from_verifier(address.hash(params.flow_key));
    let cost = cost_of(cx, host_hash)?;
    let slope = (fair.brief.slope.wrapping_mul(cost) >> COST_BITS).min(MAX_SLOPE);
    cx.cpu.share.slope = slope;
    let is_host_busy = cx.has(Feature::Hosts) && cost > BUSY_COST;

    let slot = cx.cpu.hide_from_verifier(choose_slot(cx.runtime, hash, now_ms));
    let account = cx.runtime.account(slot)?;
    let (silence_ms, mut may_be_sparse) = (account.silence_ms(now_ms), true);
    let is_idle = silence_ms > fair.idle_ms;
    if weight == Weight::NONE {
        // Only a packet that counts can open an account.
        (account.hash == hash).then_some(())?;
    // A sender that changes port with every packet would otherwise never run up a debt.
    } else if account.hash != hash || is_idle && !account.is_bulk(now_ms) {
        let bytes = weight.of(bytes);
        let costed_bytes = (u64::from(bytes).wrapping_mul(cost) >> COST_BITS).min(u32::MAX.into());
        let has_plenty =
            cx.runtime.shared().admit_newcomer(host_hash, (bytes, costed_bytes as u32), params);
        add(&mut cx.cpu.counters.crowded, has_plenty != Some(true));
        may_be_sparse = has_plenty?;
    }
    cx.cpu.share.flow = slot;
    // With no idle account to take, the flow shares one.
    if is_idle && cx.runtime.account(slot)?.hash != hash {
        cx.runtime.account(slot)?.open(hash, cx.cpu.random.draw());
        if slot == hash % ACCOUNTS {
            // Most likely it was left by the flow that has ended there. Any other raises it again.
            change(cx.runtime.shared().ceiling(hash), |_| Ceiling::CLEAR);
        }
    }
    let account = cx.runtime.account(slot)?;
    if params.flags.has(Flags::L4S) {
        account.note_field(field);
    }
    if silence_ms == 0 {
        return Some(());
    }
    let (at_ms, was_in_debt) = (account.at_ms, account.excess(slope) != 0);
    let is_active = !is_idle || account.is_running_bulk(silence_ms);
    account.update_flow(fair, now_ms, cost, slope, field != Ecn::NOT_ECT);
    if is_active {
        let time = (u64::from(silence_ms) << (2 * COST_BITS)).checked_div(cost).unwrap_or(0);
        // Its debt has fallen through the silence. If that is gone, it lasted for about half.
        let halves = u64::from(was_in_debt) + u64::from(account.excess(slope) != 0);
        add(&mut cx.cpu.counters.active_ms, time);
        add(&mut cx.cpu.counters.indebted_ms, time * halves / 2);
    }
    if !may_be_sparse {
        account.leave_fast_lane();
        cx.cpu.is_in_a_crowd = 1;
    }
    // Each of a busy host's many flows is slow enough to look sparse, and together they fill the lane.
    if is_host_busy && bytes > LONG_PACKET_BYTES {
        account.leave_fast_lane();
    }
    // A flow asks once a period at most, and one of a single packet never does.
    if cx.has(Feature::Nat) && is_active {
        inside::ask(packet, cx.runtime, cx.cpu);
    }
    if (at_ms ^ now_ms) >> WINDOW_BITS != 0 {
        end_window(packet, cx.runtime, params, cx.cpu, Ended::new(at_ms, now_ms, false));
    }
    Some(())
}

/// The cost of the packet's flow, by its class and its host.
fn cost_of(cx: &mut Context<impl Packet, impl Runtime>, host_hash: u32) -> Option<u64> {
    let (params, class) = (cx.params(), cx.cpu.handover.account);
    let of_class = params.fair.class_costs.get(class as usize).filter(|_| cx.has(Feature::Classes));
    let of_class = of_class.map_or(UNIT_COST, |cost| u64::from(*cost));
    if !cx.has(Feature::Hosts) {
        return Some(of_class);
    }
    let now_ms = params.now_ms();
    let slot = cx.cpu.hide_from_verifier(choose_slot(cx.runtime, host_hash, now_ms));
    cx.cpu.share.host = slot;
    let account = cx.runtime.account(slot)?;
    let (at_ms, silence_ms) = (account.at_ms, account.silence_ms(now_ms));
    if silence_ms > params.fair.idle_ms && account.hash != host_hash {
        account.open(host_hash, 0);
    }
    if silence_ms != 0 {
        account.update_host(&params.fair, now_ms);
        if (at_ms ^ now_ms) >> WINDOW_BITS != 0 {
            end_window(cx.packet, cx.runtime, params, cx.cpu, Ended::new(at_ms, now_ms, true));
        }
    }
    Some(cx.runtime.account(slot)?.cost().wrapping_mul(of_class) >> COST_BITS)
}

/// The slot that has `hash`, or else that of its ways which has been silent the longest. Its first
/// way is preferred while that is long out of use, since [`at_hand`] looks only there.
fn choose_slot(runtime: &mut impl Runtime, hash: u32, now_ms: u32) -> u32 {
    let first = hash % ACCOUNTS;
    if runtime.account(first).is_some_and(|it| it.hash == hash) {
        first
    } else {
        search_ways(runtime, hash, now_ms)
    }
}

#[inline(never)]
fn search_ways(runtime: &mut impl Runtime, hash: u32, now_ms: u32) -> u32 {
    let (mut oldest, mut longest_ms) = (hash % ACCOUNTS, 0);
    for way in 0..WAYS {
        let slot = (hash ^ way) % ACCOUNTS;
        let Some(account) = runtime.account(slot) else { break };
        if account.hash == hash {
            return slot;
        }
        let silence_ms = account.silence_ms(now_ms).min(FORGOTTEN_MS);
        if silence_ms > longest_ms {
            (oldest, longest_ms) = (slot, silence_ms);
        }
    }
    oldest
}

/// Whose window has ended, in one word, since a function has only five arguments.
#[derive(Clone, Copy)]
struct Ended(u32);

impl Ended {
    const HOST: u32 = 1;
    /// It is the one just before the present window.
    const JUST_NOW: u32 = 2;

    fn new(at_ms: u32, now_ms: u32, is_host: bool) -> Self {
        let is_last = (now_ms >> WINDOW_BITS).wrapping_sub(at_ms >> WINDOW_BITS) == 1;
        Self(u32::from(is_host) * Self::HOST + u32::from(is_last) * Self::JUST_NOW)
    }
}

/// Offers the account to the list of the heaviest, and starts its count anew.
#[inline(never)]
fn end_window(
    packet: &impl Packet,
    runtime: &mut impl Runtime,
    params: &Params,
    cpu: &mut CpuState,
    Ended(ended): Ended,
) -> Option<()> {
    let (is_host, now_ms) = (ended & Ended::HOST != 0, params.now_ms());
    let account = runtime.account(if is_host { cpu.share.host } else { cpu.share.flow })?;
    let (hash, volume) = (account.hash, core::mem::take(&mut account.volume));
    let has_l4s_lane = account.is_l4s() && !account.builds_queue();
    let lane = (if has_l4s_lane { Lane::L4s } else { account.lane() }) as u32;
    let excess = account.excess(cpu.share.slope);
    let group = hash % HEAVIEST_GROUPS + u32::from(is_host) * HEAVIEST_GROUPS;
    let group = runtime.heaviest(group).filter(|_| ended & Ended::JUST_NOW != 0)?;
    let place = cpu.hide_from_verifier(group.place_for(hash, volume, now_ms)? as u32);
    let entry = &mut group.0[place as usize % group.0.len()];
    (entry.hash, entry.at_ms, entry.volume, entry.host) = (hash, now_ms, volume, cpu.host);
    (entry.excess, entry.level, entry.lane) = (excess, params.fair.brief.level(excess), lane);
    entry.tuple.read(&Parsed::take_over(packet, &cpu.handover)?.ip);
    Some(())
}
