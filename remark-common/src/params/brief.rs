//! The few parameters that every packet reads. They lie in a place of their own, which takes no
//! lookup, and say which slot of the ring holds the rest.

use super::fair::FairBrief;
use super::mlp::ProbeType;
use super::sampling::Quantum;
use super::value::MAX_RATIO;
use super::whole::{Flags, Params};
use crate::chance::{Chance, Hazard, Random};
use crate::wire::ethernet::{MAX_TAGS, TAG_BYTES};

/// So many stay in a core's own cache, and are then quicker to read than to guess from their ceilings.
const CACHED_ACCOUNTS: u32 = 4096;

/// A packet may see some fields of one period and some of the next. The worst outcome of that is one
/// packet that passes with no signal.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Brief {
    /// A random state above this one signals no single segment, whatever its class or value. There is
    /// none above it while the last stage has to see every packet.
    pub(crate) last_signalled: Random,
    /// Under the value scheme, the highest price times the reference value. A packet's chance is at
    /// most this over its own value.
    pub(crate) price_of_reference: u64,
    pub(crate) flow_key: u64,
    pub(crate) fair: FairBrief,
    pub(crate) quantum: Quantum,
    /// Each is 1 or 0.
    pub(crate) has_lanes: u16,
    pub(crate) has_few_in_debt: u16,
    pub(crate) extra_bytes: i32,
    /// 1 while the last stage has to see every packet.
    pub(crate) sees_all: u16,
    /// The bit of the traffic class that ECT(1) and CE have set, or 0 without L4S.
    pub(crate) l4s_bit: u16,
    pub(crate) now_ms: u32,
    pub(crate) light_bytes: u32,
    pub(crate) circuit_mask: u32,
    /// Each is 1 or 0.
    pub(crate) is_paced: u16,
    pub(crate) is_inside_destination: u16,
    /// The longest frame, with the VLAN tags that the MTU does not count.
    pub(crate) longest_bytes: u32,
    pub(crate) own_probes: ProbeType,
    pub slot: u16,
}

impl Brief {
    pub fn of(params: &Params, slot: u16) -> Self {
        let highest =
            params.classes.in_use().map(|class| class.hazard).fold(params.hazard, Hazard::max);
        let ratio = if params.value.is_on() { MAX_RATIO } else { 1 };
        let sees_all = params.overload.is_on()
            || params.flags.has(Flags::LONG_QUEUE)
            || params.flags.has(Flags::TRACE);
        Self {
            last_signalled: Random::last_covered_by(if sees_all {
                Chance::ALWAYS
            } else {
                highest.times(ratio).chance()
            }),
            price_of_reference: if sees_all || !params.value.is_on() {
                u64::MAX
            } else {
                highest.times_value(params.value.reference)
            },
            flow_key: params.flow_key,
            fair: params.fair.brief,
            extra_bytes: params.extra_bytes,
            sees_all: sees_all.into(),
            l4s_bit: params.flags.has(Flags::L4S).into(),
            now_ms: params.now_ms(),
            light_bytes: params.value.light_bytes,
            circuit_mask: params.circuit_groups.saturating_sub(1),
            is_paced: params.flags.has(Flags::PACE).into(),
            is_inside_destination: params.flags.has(Flags::INSIDE_DESTINATION).into(),
            quantum: params.quantum,
            has_few_in_debt: (params.fair.flows_in_debt < CACHED_ACCOUNTS).into(),
            has_lanes: params.flags.has(Flags::LANES).into(),
            longest_bytes: params.frame_bytes.saturating_add(MAX_TAGS * TAG_BYTES),
            own_probes: params.mlp.own_probes(),
            slot,
        }
    }
}
