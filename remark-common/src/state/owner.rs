//! Which inside host a flow belongs to, where NAT hides that. The packet path asks, and the
//! controller answers from the kernel's connection tracking.

use crate::wire::{Address, Tuple};

pub const OWNER_GROUPS: u32 = 1 << 14;
/// The questions that can wait, and so the most that one period answers.
pub const MAX_QUESTIONS: u32 = 64;
/// The answer for a tunnel that ends on this machine. No host has this address, which is `::`.
pub const OWN_TUNNEL: Address = Address::UNSPECIFIED;
/// A flow asks again after this long, since its port may have gone to another host.
const LIFETIME_MS: u32 = 2_000;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Question {
    pub tuple: Tuple,
    /// The flow's hash, and the time of its period.
    pub flow: u32,
    pub at_ms: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Owner {
    pub(crate) address: Address,
    flow: u32,
    at_ms: u32,
}

impl Owner {
    pub(crate) fn is_fresh(&self, now_ms: u32) -> bool {
        now_ms.wrapping_sub(self.at_ms) < LIFETIME_MS
    }
}

/// Those of the flows whose hashes fall in one group, with the newest first.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Owners([Owner; 2]);

impl Owners {
    pub fn group_of(flow: u32) -> u32 {
        flow % OWNER_GROUPS
    }

    /// A packet that is too short for its ports has the hash 0, as an empty place has.
    pub(crate) fn of(&self, flow: u32) -> Option<&Owner> {
        self.0.iter().find(|owner| owner.flow == flow).filter(|_| flow != 0)
    }

    pub fn answer(&mut self, question: &Question, address: Address) {
        let other = self.0[usize::from(self.0[0].flow == question.flow)];
        self.0 = [Owner { address, flow: question.flow, at_ms: question.at_ms }, other];
    }
}
