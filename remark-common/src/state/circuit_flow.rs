//! The flows of busy circuits. An entry tells how much a flow sends. It holds no debt,
//! so nothing is forgiven when it is lost.

/// A volume fades over 2⁸ ms.
pub(super) const MEMORY_BITS: u32 = 8;

pub(super) fn fade(volume: u32, silence_ms: u32) -> u32 {
    let left = (1u32 << MEMORY_BITS).saturating_sub(silence_ms);
    ((u64::from(volume) * u64::from(left)) >> MEMORY_BITS) as u32
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CircuitFlow {
    pub(crate) tag: u32,
    /// The bytes that have lately passed, as of that time.
    pub(crate) volume: u32,
    pub(crate) at_ms: u32,
    pub(crate) reserved: u32,
}

impl CircuitFlow {
    pub(crate) fn volume_at(&self, now_ms: u32) -> u32 {
        fade(self.volume, now_ms.wrapping_sub(self.at_ms).cast_signed().unsigned_abs())
    }
}

/// Those whose hashes fall in one cache line.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CircuitFlows(pub(crate) [CircuitFlow; 4]);

impl CircuitFlows {
    pub(crate) fn lightest(&self, now_ms: u32) -> usize {
        let (mut way, mut least) = (0, u32::MAX);
        for (index, flow) in self.0.iter().enumerate() {
            if flow.volume_at(now_ms) < least {
                (way, least) = (index, flow.volume_at(now_ms));
            }
        }
        way
    }
}
