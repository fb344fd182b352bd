//! What all CPUs write, with no lock. A write that is lost in a race costs a packet in a count.

use super::accounts::ACCOUNTS;
use super::ceiling::Ceiling;
use super::flow::{FLOW_SLOTS, Flow};
use crate::bucket::{Bucket, Budget};
use crate::wire::control::Kind;

/// Powers of two, so that the verifier sees that an index is in bounds.
const CONTROL_KINDS: usize = 8;
const CONTROL_FLOWS: usize = 256;

#[repr(C)]
pub struct Shared {
    flows: [Flow; FLOW_SLOTS as usize],
    ceilings: [Ceiling; ACCOUNTS as usize],
    /// By the accounts of circuits' flows: when the last packet leaves. It outlasts a change of their table.
    departures_ns: [u64; ACCOUNTS as usize],
    pub(crate) policer: Bucket,
    /// Mirrors the L4S lane, whose real length no program can read.
    pub(crate) l4s_queue: Bucket,
    control_kinds: [Bucket; CONTROL_KINDS],
    control_flows: [Bucket; CONTROL_FLOWS],
}

impl Shared {
    // SAFETY: it is all integers.
    pub const NEW: Self = unsafe { core::mem::zeroed() };

    pub(crate) fn flow(&mut self, hash: u32) -> &mut Flow {
        &mut self.flows[(hash % FLOW_SLOTS) as usize]
    }

    pub(crate) fn ceiling(&mut self, hash: u32) -> &mut Ceiling {
        &mut self.ceilings[(hash % ACCOUNTS) as usize]
    }

    pub(crate) fn departure_ns(&mut self, slot: u32) -> &mut u64 {
        &mut self.departures_ns[(slot % ACCOUNTS) as usize]
    }

    /// Charges a control packet to the `budget` of its kind, and tells whether there was room. One
    /// flow may spend half of that, so a flood leaves room for the real thing.
    pub(crate) fn admit_control(
        &mut self,
        (kind, flow): (Kind, u32),
        bytes: u32,
        budget: &Budget,
        now_ns: u64,
    ) -> bool {
        let of_kind = &mut self.control_kinds[kind as usize % CONTROL_KINDS];
        let of_flow = &mut self.control_flows[flow as usize % CONTROL_FLOWS];
        let has_room = of_kind.has_tokens(now_ns) && of_flow.has_tokens(now_ns);
        if has_room {
            of_kind.charge(bytes, budget, now_ns);
            of_flow.charge(bytes, &budget.halved(), now_ns);
        }
        has_room
    }
}
