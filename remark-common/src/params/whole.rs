//! One period's prices and settings, as a whole.

use super::class::Classes;
use super::fair::FairParams;
use super::feature::{Feature, Features};
use super::l4s::L4sParams;
use super::mlp::{MlpParams, Role};
use super::sampling::Quantum;
use super::value::ValueParams;
use crate::bucket::Budget;
use crate::chance::{Chance, Hazard};

/// The controller fills the next slot of a ring, then points packets at it, so a packet sees one
/// whole set of parameters. A slot is reused only after three newer ones.
pub type Ring = [Params; RING_SLOTS];
pub const RING_SLOTS: usize = 4;

/// Parameters this old come from a controller that has stopped, and signal nothing.
pub const LIFETIME_NS: u64 = 750_000_000;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Params {
    pub flags: Flags,
    /// The MTU with the link header. A longer packet stands for several segments.
    pub frame_bytes: u32,
    /// A shorter packet takes the link as long as one of this length.
    pub least_bytes: u32,
    /// What the link adds to each frame.
    pub extra_bytes: i32,
    /// Under [`Flags::NO_ETHERNET`], the length of the tunnel's own headers, if packets have any.
    pub tunnel_header_bytes: u32,
    /// As `groups_for` has it, or 0 if there are no subscribers.
    pub circuit_groups: u32,
    pub quantum: Quantum,
    /// The settings of these names, which circuits go by.
    pub target_us: u32,
    pub period_us: u32,
    pub reserved: u32,
    /// The price of one segment.
    pub hazard: Hazard,
    /// On the kernel's monotonic clock. It stands in for the present, which costs a helper call.
    pub issued_ns: u64,
    /// Keys the flow hash, so that a sender cannot aim at another flow's slot. It must be odd.
    pub flow_key: u64,
    /// For each kind of control traffic.
    pub control_budget: Budget,
    pub overload: Overload,
    pub fair: FairParams,
    pub l4s: L4sParams,
    pub mlp: MlpParams,
    pub value: ValueParams,
    pub classes: Classes,
}

/// Overload protection: drops for the traffic that marks do not slow down.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Overload {
    /// The chance of a drop for a flow that is over its allowance.
    pub heavy: Chance,
    /// The least chance of a drop for a TCP flow that keeps its window in spite of marks.
    pub unresponsive: Chance,
    /// The chance of a drop for any other flow.
    pub light: Chance,
    /// While this is limited, a heavy flow is dropped only when the link has spent it.
    pub policer: Budget,
    /// The allowance, as the time in which a flow earns one byte.
    pub allowance_ns_per_byte: u32,
    pub reserved: u32,
}

impl Overload {
    pub fn is_on(&self) -> bool {
        self.heavy.max(self.unresponsive) != Chance::NEVER
    }
}

impl Params {
    /// What a program must be loaded with to follow these parameters.
    pub fn features(&self) -> Features {
        Features::NONE
            .with(Feature::NoEthernet, self.flags.has(Flags::NO_ETHERNET))
            .with(Feature::Classes, self.classes.count != 0)
            .with(Feature::Mlp, self.mlp.role != Role::NONE)
            .with(Feature::MlpEnd, self.mlp.role.is_end())
            .with(Feature::Padding, self.least_bytes != 0)
            .with(Feature::Fair, self.fair.is_on())
            .with(Feature::Hosts, self.fair.has_hosts())
            .with(Feature::Nat, self.flags.has(Flags::NAT))
            .with(Feature::Tunnels, self.flags.has(Flags::TUNNELS))
            .with(Feature::Subscribers, self.circuit_groups != 0)
            .with(Feature::Value, self.value.is_on())
    }

    pub(crate) fn is_paced(&self) -> bool {
        self.flags.has(Flags::PACE)
    }

    /// The time of issue. It wraps, so only differences mean anything.
    pub(crate) fn now_ms(&self) -> u32 {
        (self.issued_ns / 1_000_000) as u32
    }
}

#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u32);

impl Flags {
    /// Packets start at the IP header, as on tun, WireGuard and PPP devices, or at a tunnel's.
    pub const NO_ETHERNET: Self = Self(1);
    /// Not-ECT packets are never dropped.
    pub const PASS_NOT_ECT: Self = Self(2);
    /// Every IP packet is logged.
    pub const TRACE: Self = Self(4);
    /// The hook sees packets that arrive.
    pub const INGRESS: Self = Self(8);
    /// Packet value goes by eq. 6, and not by eq. 7.
    pub const LINEAR: Self = Self(16);
    /// A law sets the price, as opposed to a pin.
    pub const STEERED: Self = Self(32);
    /// The shaper can send sparse flows ahead.
    pub const LANES: Self = Self(64);
    /// A flow is spared a drop that follows closely on another.
    pub const SPACE_DROPS: Self = Self(128);
    /// The shaper's queue is long, so control traffic goes ahead of it.
    pub const LONG_QUEUE: Self = Self(256);
    /// ECT(1) and CE packets are treated as L4S.
    pub const L4S: Self = Self(512);
    /// ECT(1) packets are treated as Not-ECT.
    pub const IGNORE_ECT_1: Self = Self(1024);
    /// The controller answers questions about the hosts behind NAT.
    pub const NAT: Self = Self(2048);
    /// A packet's host or subscriber is its destination, and not its source.
    pub const INSIDE_DESTINATION: Self = Self(1 << 13);
    /// The packets of a circuit are given times at which to leave.
    pub const PACE: Self = Self(1 << 14);
    /// A packet of no circuit is looked into, if it is a tunnel's.
    pub const TUNNELS: Self = Self(1 << 15);

    #[must_use]
    pub fn with(self, flag: Self, on: bool) -> Self {
        if on { Self(self.0 | flag.0) } else { self }
    }

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}
