//! What all CPUs write, with no lock. A write that is lost in a race costs a packet in a count.

use super::account::ACCOUNTS;
use super::ceiling::Ceiling;
use super::flow::{FLOW_SLOTS, Flow};
use crate::bucket::{Bucket, Budget};
use crate::params::Params;
use crate::wire::control::Kind;

/// Powers of two, so that the verifier sees that an index is in bounds.
const CONTROL_KINDS: usize = 8;
const CONTROL_FLOWS: usize = 256;
const NEWCOMERS_HOSTS: usize = 4096;

#[repr(C)]
pub struct Shared {
    flows: [Flow; FLOW_SLOTS as usize],
    ceilings: [Ceiling; ACCOUNTS as usize],
    pub(crate) policer: Bucket,
    /// Mirrors the L4S lane, whose real length no program can read.
    pub(crate) l4s_queue: Bucket,
    control_kinds: [Bucket; CONTROL_KINDS],
    control_flows: [Bucket; CONTROL_FLOWS],
    newcomers: Bucket,
    newcomers_by_host: [Bucket; NEWCOMERS_HOSTS],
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

    /// Charges a packet that starts a flow, which counts as `costed_bytes` for its `host`. Returns
    /// `None` if there is no room, and otherwise whether there is plenty.
    pub(crate) fn admit_newcomer(
        &mut self,
        host: u32,
        (bytes, costed_bytes): (u32, u32),
        params: &Params,
    ) -> Option<bool> {
        let (fair, now_ns) = (&params.fair, params.issued_ns);
        let (of_host, of_all) =
            (&mut self.newcomers_by_host[host as usize % NEWCOMERS_HOSTS], &mut self.newcomers);
        (of_host.has_tokens(now_ns) && of_all.has_tokens(now_ns)).then(|| {
            of_host.charge(costed_bytes, &fair.newcomers_of_host, now_ns);
            of_all.charge(bytes, &fair.newcomers, now_ns);
            of_host.is_half_full(&fair.newcomers_of_host, now_ns)
                && of_all.is_half_full(&fair.newcomers, now_ns)
        })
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
