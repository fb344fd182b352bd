//! A byte for each account's first way, which tells a packet that sampling leaves out whether it needs
//! its account at all. The bytes of all flows fit in a core's own cache, and seldom change.

use crate::rule::{LEVEL_BITS, Level};

/// Codes up to this stand for no price, but for a flow that has left the fast lane. There are several,
/// so that another flow with the same byte cannot take it down to 0 between two of that one's samples.
const HAS_LANE: u8 = 15;
/// The codes above stand for levels, as a floating-point number with this many bits of mantissa.
const MANTISSA_BITS: u32 = 3;

/// No flow whose hash falls here has a higher level. At 0 all of them also have the fast lane.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ceiling(u8);

impl Ceiling {
    pub const CLEAR: Self = Self(0);
    /// It stands for a level of 2⁸, which no flow has.
    pub const HIGHEST: Self =
        Self(HAS_LANE + ((8 + LEVEL_BITS - MANTISSA_BITS) << MANTISSA_BITS) as u8);

    pub fn over(level: Level, has_lane: bool) -> Self {
        if level == Level::FREE {
            return if has_lane { Self(HAS_LANE) } else { Self::CLEAR };
        }
        let fixed = level.fixed() | 1 << MANTISSA_BITS;
        let exponent = fixed.ilog2() - MANTISSA_BITS;
        let code = (exponent << MANTISSA_BITS) + (fixed >> exponent) % (1 << MANTISSA_BITS);
        Self(HAS_LANE.wrapping_add(1).wrapping_add(code as u8))
    }

    pub fn level(self) -> Level {
        if self.0 <= HAS_LANE {
            return Level::FREE;
        }
        let code = u32::from(self.0 - HAS_LANE);
        let mantissa = (1 << MANTISSA_BITS) + code % (1 << MANTISSA_BITS);
        Level::from_fixed(mantissa.wrapping_shl(code >> MANTISSA_BITS))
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
    fn a_ceiling_is_never_under_its_level_and_little_over() {
        for fixed in (1..1 << 24).step_by(97) {
            let ceiling = Ceiling::over(Level::from_fixed(fixed), false).level().fixed();
            assert!((fixed..=fixed + fixed / 8 + 10).contains(&ceiling), "{fixed}: {ceiling}");
        }
        assert_eq!(Ceiling::over(Level::FREE, true).level(), Level::FREE);
    }
}
