//! A byte for each account's first way, which tells a packet that sampling leaves out whether it needs
//! its account at all. The bytes of all flows fit in a core's own cache, and seldom change.

use crate::params::fair::TOP_EXCESS;

/// Codes up to this stand for no excess, but for a flow that has left the fast lane. There are several,
/// so that another flow with the same byte cannot take it down to 0 between two of that one's samples.
const HAS_LANE: u8 = 15;
const EXCESS_PER_STEP: u32 = TOP_EXCESS.div_ceil((u8::MAX - HAS_LANE) as u32);

/// No flow whose hash falls here has more excess. At 0 all of them also have the fast lane.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ceiling(u8);

impl Ceiling {
    pub const CLEAR: Self = Self(0);

    pub fn over(excess: u32, has_lane: bool) -> Self {
        match excess.min(TOP_EXCESS).div_ceil(EXCESS_PER_STEP) as u8 {
            0 if !has_lane => Self::CLEAR,
            steps => Self(HAS_LANE.wrapping_add(steps)),
        }
    }

    pub fn excess(self) -> u32 {
        u32::from(self.0.saturating_sub(HAS_LANE)) * EXCESS_PER_STEP
    }

    /// Rises at once to what a flow needs. It falls by a step for each sample, since it may be
    /// there for another flow, which is then sampled more often than this one and raises it again.
    pub fn follow(&mut self, needed: Self) {
        if needed > *self {
            *self = needed;
        } else if needed < *self {
            self.0 -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ceiling_is_never_under_its_excess_and_less_than_a_hundredth_over() {
        for excess in 0..=TOP_EXCESS {
            let over = Ceiling::over(excess, false).excess().checked_sub(excess).unwrap();
            assert!(over < TOP_EXCESS / 200, "{excess}");
        }
    }
}
