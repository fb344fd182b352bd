//! What one CPU writes. No other CPU does, so it needs no lock or atomic.

use super::counters::Counters;
use super::owner::Question;
use super::recent_drops::RecentDrops;
use super::visit::Visit;
use crate::chance::{Hazard, Random};
use crate::params::fair::COST_BITS;
use crate::params::{Countdown, Weight};
use crate::rule::Parent;
use crate::wire::{Address, Tuple};

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CpuState {
    pub random: Random,
    pub(crate) countdown: Countdown,
    pub counters: Counters,
    /// That of the last L4S packet that was counted.
    pub(crate) l4s_wait_ns: u64,
    /// The monotonic clock as it was last read, and the timer tick in which that was.
    pub(crate) now_ns: u64,
    pub(crate) tick: u64,
    /// A rare event is not logged again before this time.
    pub(crate) quiet_until_ns: u64,
    /// Room for the present packet's fields. The kernel's stack has too little.
    pub(crate) tuple: Tuple,
    pub(crate) handover: Handover,
    /// Under the fair price, the hash of the present packet's flow. In a tunnel that is the inner flow.
    pub(crate) flow: u32,
    /// Where its inner IP header starts, or 0 if it has none, and the hash of that header's flow.
    pub(crate) inner_offset: u32,
    pub(crate) inner_flow: u32,
    /// Where the IP header starts that the `question` is about.
    pub(crate) question_offset: u32,
    /// The present packet's inside address.
    pub(crate) host: Address,
    /// Its `flow` is 0 unless the controller should be asked for that address.
    pub(crate) question: Question,
    pub(crate) share: Share,
    /// A copy of the parent of that share's payer.
    pub(crate) parent: Parent,
    /// 1 if the present packet starts a flow, and the account for such packets is in debt.
    pub(crate) is_in_a_crowd: u32,
    /// 1 if the controller has said that the present packet is of a tunnel that ends on this machine.
    pub(crate) is_own_tunnel: u32,
    pub(crate) l4s: Treatment,
    /// The slot of the present packet's circuit.
    pub(crate) circuit: u32,
    /// As a `Verdict`, the signal that its price calls for.
    pub(crate) signal: u32,
    pub(crate) visit: Visit,
    pub(crate) recent_drops: RecentDrops,
    scratch: u64,
}

/// What the first stages made of the present packet, for a later one that is a function of its own.
/// The verifier does not follow values through a map, so it checks that function only once.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Handover {
    pub hazard: Hazard,
    pub ip_offset: u32,
    pub bytes: u32,
    pub draw: u32,
    /// 0 for none.
    pub flow: u32,
    pub account: u32,
    pub weight: Weight,
    pub segments: u16,
    /// Each is 1 or 0: the packet may be of L4S, and its share has been found.
    pub may_be_l4s: u16,
    pub has_share: u32,
}

/// What the rule has found for the present packet, kept here for the same reason.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// What each of its bytes costs the payer.
    pub cost: u32,
    /// The slot of its flow's account. Each slot is past its table's end if the packet has no such account.
    pub flow: u32,
    /// The slot of the account that pays for it. That is the flow's own, unless the packet starts the flow.
    pub payer: u32,
    pub host: u32,
}

impl Share {
    /// The bytes of its share that the payer gives for `bytes`.
    pub fn cost_of(&self, bytes: u32) -> u64 {
        (u64::from(bytes) * u64::from(self.cost)) >> COST_BITS
    }
}

/// What L4S has found for the present packet. Each field is 1 or 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Treatment {
    pub is_l4s: u16,
    pub has_lane: u16,
    pub is_marked: u32,
}

impl CpuState {
    pub fn with_seed(seed: u64) -> Self {
        Self { random: Random::from_seed(seed), ..Self::default() }
    }

    /// Returns `number`, by way of memory that the kernel's verifier does not follow. If it knew the
    /// number, it would check all the code that follows once for each value that it can have.
    pub(crate) fn hide_from_verifier(&mut self, number: u32) -> u32 {
        self.scratch = number.into();
        // SAFETY: the pointer comes from a reference.
        unsafe { core::ptr::read_volatile(&self.scratch) as u32 }
    }
}
