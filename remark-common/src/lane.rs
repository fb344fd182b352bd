//! The FIFOs of remark's shaper, which it serves by priority.

/// The major number of their classes.
pub const LANES_HANDLE: u16 = 0x524e;

/// While other lanes wait, that of L4S has at most this share of the link.
pub const L4S_SHARE: f64 = 0.9;

/// In the order of service, so a classic flow that moves to a later lane is never reordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// For control traffic, and flows that have next to nothing waiting.
    Fast,
    /// For L4S flows that keep it nearly empty.
    L4s,
    /// For flows that have long kept under their share, such as a video call.
    Steady,
    /// For the start of a flow, which is all of a short transfer.
    Short,
    /// The queue that the price holds at the target.
    Standing,
}

impl Lane {
    pub const ALL: [Self; 5] = [Self::Fast, Self::L4s, Self::Steady, Self::Short, Self::Standing];

    pub const COUNT: usize = Self::ALL.len();

    /// From `lane as u8`.
    pub fn of(code: u8) -> Self {
        match code {
            0 => Self::Fast,
            1 => Self::L4s,
            2 => Self::Steady,
            3 => Self::Short,
            _ => Self::Standing,
        }
    }

    /// The minor number of its class.
    pub const fn minor(self) -> u16 {
        match self {
            Self::Standing => 1,
            Self::Fast => 2,
            Self::Short => 3,
            Self::L4s => 4,
            Self::Steady => 5,
        }
    }
}

/// A lane's counters at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct LaneBytes {
    pub sent: u64,
    pub waiting: u64,
}

impl LaneBytes {
    /// Whether every packet that was waiting at an `earlier` moment has left. A lane keeps its order, and
    /// one that has sent less than before is a new one.
    pub fn has_cleared(self, earlier: Self) -> bool {
        self.waiting == 0 || self.sent.wrapping_sub(earlier.sent) >= earlier.waiting
    }
}
