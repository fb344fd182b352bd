//! How the benchmark makes a new packet of the one buffer that the kernel's test run reuses.

use crate::wire::Bytes;

/// Each offset is that of a word in the frame.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Refresh {
    /// The packets come from so many flows in turn. They count in the low 17 bits of the two words
    /// that end with the next offset.
    pub flows: u32,
    pub flow_offset: u32,
    /// This word goes up by one with each packet, unless the offset is 0.
    pub id_offset: u32,
    /// The words that a mark can change, and what they were before it.
    pub marked_offsets: [u32; 2],
    pub unmarked: [u16; 2],
}

impl Refresh {
    pub const MOST_FLOWS: u32 = 1 << 17;

    pub fn apply(&self, frame: Bytes) -> Option<()> {
        if self.id_offset != 0 {
            frame.set_u16(self.id_offset, frame.u16(self.id_offset)?.wrapping_add(1))?;
        }
        if self.flows > 1 {
            let next = self.flow(frame)? + 1;
            self.set_flow(frame, if next < self.flows { next } else { 0 })?;
        }
        let [first, second] = self.marked_offsets;
        restore(frame, first, self.unmarked[0])?;
        restore(frame, second, self.unmarked[1])
    }

    fn flow(&self, frame: Bytes) -> Option<u32> {
        let high = frame.u16(self.flow_offset.wrapping_sub(2))? & 1;
        Some(u32::from(high) << 16 | u32::from(frame.u16(self.flow_offset)?))
    }

    pub fn set_flow(&self, frame: Bytes, flow: u32) -> Option<()> {
        let before = self.flow_offset.wrapping_sub(2);
        restore(frame, before, frame.u16(before)? & !1 | (flow >> 16) as u16)?;
        frame.set_u16(self.flow_offset, flow as u16)
    }
}

/// A needless store could stall the next program's load, as no real packet does.
fn restore(frame: Bytes, offset: u32, word: u16) -> Option<()> {
    if frame.u16(offset)? == word { Some(()) } else { frame.set_u16(offset, word) }
}
