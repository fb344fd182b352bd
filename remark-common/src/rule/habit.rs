//! What kind of flow an account belongs to, going by how much of its time it spends in debt.

use super::price::INTERVAL_US;

/// Habits change in ticks of 2⁵ ms.
pub(super) const TICK_BITS: u32 = 5;
/// The whole ticks in an interval. A longer gap between two packets is a silence.
pub(super) const MOST_TICKS: u32 = (INTERVAL_US / 1_000) >> TICK_BITS;
/// A tick in debt adds this much to the score, and a tick without takes off 1. So a flow becomes bulk if it
/// is in debt for over a fifth of its time.
const WEIGHT_OF_DEBT: u32 = 4;
/// The score has this many bits, and so takes 2 s to fall from its top.
const SCORE_BITS: u32 = 6;
const TOP: u32 = (1 << SCORE_BITS) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Its score has not yet reached either end, or has run out in a silence. That is the whole life of a short transfer.
    New,
    /// Its score was last at 0: it keeps under its share, as a call or a stream does.
    Steady,
    /// Its score was last at the top: it takes what it can get.
    Bulk,
}

/// A [`Kind`] in the high bits, and the score in the low ones.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Habit(u8);

impl Habit {
    /// Halfway between the other two kinds.
    pub(super) const NEW: Self = Self(TOP as u8 / 2);

    pub(super) fn kind(self) -> Kind {
        match self.0 >> SCORE_BITS {
            0 => Kind::New,
            1 => Kind::Steady,
            _ => Kind::Bulk,
        }
    }

    /// After so many `ticks`, at the end of which the flow `owes` something or nothing.
    pub(super) fn after(self, ticks: u32, owes: bool) -> Self {
        let (score, ticks) = (u32::from(self.0) & TOP, ticks.min(TOP));
        let score = if owes {
            (score + WEIGHT_OF_DEBT * ticks).min(TOP)
        } else {
            score.saturating_sub(ticks)
        };
        let kind = match score {
            // TCP is silent in a timeout too. With a steady flow's credit, many such flows would fill the buffer.
            0 if ticks > MOST_TICKS && self.kind() != Kind::Steady => return Self::NEW,
            0 => Kind::Steady,
            TOP => Kind::Bulk,
            _ => self.kind(),
        };
        Self((kind as u8) << SCORE_BITS | score as u8)
    }
}
