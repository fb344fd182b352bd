//! Probability and act under the fair price, for a packet that sampling leaves out. Nearly every one
//! ends here, having written nothing that another CPU reads. For any other, the later stages come to the
//! same verdict from the same random number.

use super::classify::Classified;
use super::context::Context;
use super::parse::Parsed;
use super::probability::is_exempt;
use super::{accounts, act, control_traffic, expiry, fair_price, l4s};
use crate::lane::Lane;
use crate::params::{Features, Flags};
use crate::rule::Level;
use crate::runtime::{Leg, Packet, Runtime, Step, Verdict};
use crate::state::Ceiling;
use crate::wire::ip::Version;

/// `None` leaves the packet to the later stages.
pub fn decide<P: Packet>(
    cx: &mut Context<P, impl Runtime>,
    parsed: &Parsed,
    class: Classified,
    draw: u32,
) -> Option<Step> {
    let is_l4s = l4s::may_apply(cx, parsed);
    if cx.brief.sees_all != 0 || is_l4s && !l4s::surely_applies(cx, parsed) {
        return None;
    }
    if cx.brief.fair.is_calm != 0 && !is_l4s {
        return Some(Step::End(act::without_signal(cx, parsed, class, None)));
    }
    let hash = parsed.ip.flow_hash(cx.brief.flow_key);
    let ceiling = *cx.runtime.shared().ceiling(hash);
    let (level, mut lane) = (ceiling.level(), Lane::Fast);
    // Another feature could change the flow's price, and would need too many registers here.
    let knows_price = cx.is_made_for(Features::FAIR);
    let may_be_signalled = if ceiling == Ceiling::CLEAR {
        is_l4s && l4s::marks_uncounted(cx, (0, 0), draw)
    } else {
        knows_price && cx.brief.has_few_in_debt != 0 && accounts::up_to_date(cx, hash).is_some()
            || is_l4s && l4s::marks_uncounted(cx, (level.fixed(), 0), draw)
            || fair_price::may_be_due(cx, level, parsed.bytes, draw)
    };
    if may_be_signalled {
        return knows_price.then(|| signal(cx, parsed, hash, draw))?;
    }
    if P::HAS_QUEUE && cx.brief.has_lanes != 0 && ceiling != Ceiling::CLEAR {
        lane = accounts::up_to_date(cx, hash).filter(|it| !it.builds_queue())?.lane();
    }
    admit(cx, parsed, lane);
    Some(Step::End(act::without_signal(cx, parsed, class, None)))
}

fn admit(cx: &mut Context<impl Packet, impl Runtime>, parsed: &Parsed, lane: Lane) {
    if l4s::may_apply(cx, parsed) {
        l4s::admit_uncounted(cx, parsed);
    } else {
        cx.packet.take_lane(lane);
    }
}

/// By the flow's own account.
fn signal(
    cx: &mut Context<impl Packet, impl Runtime>,
    parsed: &Parsed,
    hash: u32,
    draw: u32,
) -> Option<Step> {
    let (params, brief, is_l4s) = (cx.params(), cx.brief, l4s::may_apply(cx, parsed));
    if is_exempt(cx, parsed) || !expiry::is_surely_fresh(params, cx.runtime, cx.cpu) {
        return None;
    }
    let (link, ecn) = (&brief.fair.link, parsed.ecn(cx));
    let account = accounts::up_to_date(cx, hash)?;
    let (level, lane) = (account.level(link), account.lane());
    let verdict = if is_l4s {
        // A flow leaves the lane before its marks give way to drops.
        l4s::stays(account, level).then_some(())?;
        let flow = l4s::standing_of(account, level, link);
        if l4s::marks_uncounted(cx, flow, draw) { Verdict::Mark } else { Verdict::Pass }
    } else if Level::chance(level.hazard(parsed.bytes)).covers(draw) {
        account.signal(level, ecn)
    } else {
        Verdict::Pass
    };
    match verdict {
        Verdict::Drop if control_traffic::may_be(&parsed.ip) => None,
        Verdict::Drop => {
            act::count_drop(cx, parsed, false);
            Some(Step::End(Verdict::Drop))
        }
        // The kernel has to mend the sum that a NIC may have made over such a packet.
        Verdict::Mark if parsed.ip.version == Version::V6 && params.flags.has(Flags::INGRESS) => {
            None
        }
        Verdict::Mark => {
            admit(cx, parsed, lane);
            act::count_mark(cx, parsed, is_l4s);
            cx.cpu.handover.ip_offset = parsed.ip.offset;
            Some(Step::Go(Leg::Mark))
        }
        Verdict::Pass => {
            admit(cx, parsed, lane);
            Some(Step::PASS)
        }
    }
}
