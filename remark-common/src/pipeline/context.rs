//! What every stage is given.

use crate::params::{Brief, Feature, Features, Params, RING_SLOTS, Ring, Weight};
use crate::runtime::{Host, Packet, Runtime};
use crate::state::CpuState;

/// A packet's random number. It is drawn early, so that the first stages can leave out what only a
/// signal would need.
#[derive(Clone, Copy)]
pub struct Draw {
    pub number: u32,
    /// It misses the highest price that the packet could have, as nearly every packet's does.
    pub rules_out_signal: bool,
}

pub struct Context<'a, P, R> {
    pub packet: &'a P,
    pub brief: &'a Brief,
    ring: &'a Ring,
    slot: u16,
    pub cpu: &'a mut CpuState,
    pub runtime: &'a mut R,
    /// The runtime's features, if they are a constant of the program.
    known: Option<Features>,
}

impl<'a, P, R: Runtime> Context<'a, P, R> {
    pub fn new(
        packet: &'a P,
        host: &'a mut impl Host<Runtime = R>,
        known: Option<Features>,
    ) -> Option<Self> {
        let (brief, ring, cpu, runtime) = host.parts()?;
        Some(Self { packet, brief, ring, slot: brief.slot, cpu, runtime, known })
    }

    pub fn params(&self) -> &'a Params {
        &self.ring[usize::from(self.slot) % RING_SLOTS]
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.known.map_or_else(|| self.runtime.has(feature), |known| known.has(feature))
    }

    /// Whether the program has been compiled for just these `features`.
    pub fn is_made_for(&self, features: Features) -> bool {
        self.known == Some(features)
    }

    pub fn is_made_without(&self, feature: Feature) -> bool {
        self.known.is_some_and(|known| !known.has(feature))
    }

    /// For a packet of `bytes` with this `draw`.
    pub fn weigh(&mut self, bytes: u32, draw: u32) -> Weight {
        self.cpu.countdown.weigh(bytes, self.brief.quantum, draw)
    }

    pub fn draw(&mut self, segments: u16) -> Draw {
        let number = self.cpu.random.draw();
        Draw {
            number,
            rules_out_signal: segments == 1 && self.cpu.random > self.brief.last_signalled,
        }
    }
}

impl<P: Packet, R> Context<'_, P, R> {
    /// Whether the packets of circuits wait for their times.
    pub fn is_paced(&self) -> bool {
        P::HAS_QUEUE && self.brief.is_paced != 0
    }
}
