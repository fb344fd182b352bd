//! Probability and act under the fair price, for a packet that sampling leaves out. Nearly every one
//! ends here, having written nothing that another CPU reads. For any other, the later stages come to the
//! same verdict from the same random number.

use super::classify::Classified;
use super::context::Context;
use super::fair_price::Due;
use super::parse::Parsed;
use super::probability::is_exempt;
use super::{accounts, act, control_traffic, expiry, l4s};
use crate::lane::Lane;
use crate::params::fair::MAX_SLOPE;
use crate::params::{Features, Flags};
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
    let hash = parsed.ip.flow_hash(cx.brief.flow_key);
    let (ceiling, is_l4s) = (*cx.runtime.shared().ceiling(hash), l4s::may_apply(cx, parsed));
    if cx.brief.sees_all != 0 || is_l4s && !l4s::surely_applies(cx, parsed) {
        return None;
    }
    let (excess, mut lane) = (ceiling.excess(), Lane::Fast);
    // Another feature could change the flow's price, and would need too many registers here.
    let knows_price = cx.is_made_for(Features::FAIR);
    let may_be_signalled = if ceiling == Ceiling::CLEAR {
        is_l4s && l4s::marks_uncounted(cx, (0, 0), draw)
    } else {
        knows_price && cx.brief.has_few_in_debt != 0 && accounts::up_to_date(cx, hash).is_some()
            || is_l4s && l4s::marks_uncounted(cx, (cx.brief.fair.l4s_level(excess), 0), draw)
            || Due::at_most(cx, excess, parsed.bytes, draw).is_any()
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
    let wait_ns = cx.cpu.l4s_wait_ns;
    let account = accounts::up_to_date(cx, hash)?;
    let (excess, trust, lane) =
        (account.excess(brief.fair.slope.min(MAX_SLOPE)), account.trust, account.lane());
    let verdict = if is_l4s {
        // A flow leaves the lane before its debt calls for a drop.
        (l4s::stays(account, excess, wait_ns, &params.l4s) && !trust.ignores_marks())
            .then_some(())?;
        let flow = (brief.fair.l4s_level(excess), account.credit_bytes());
        if l4s::marks_uncounted(cx, flow, draw) { Verdict::Mark } else { Verdict::Pass }
    } else {
        let due = Due::of_flow(&brief.fair, (trust, excess), parsed.bytes, draw);
        due.verdict(parsed.ecn(cx), trust, &params.fair)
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
