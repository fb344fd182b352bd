//! The packets in a buffer or on a wire, which are nearly all of a large scenario's memory.

use std::collections::VecDeque;

use super::packet::{Packet, Picos};
use crate::emulator::lanes::{GROWTH_PART, Queued};

/// Each packet with the time at which it came, or at which it will arrive.
pub type Fifo = VecDeque<(Picos, Packet)>;

pub const BYTES_PER_PACKET: usize = size_of::<(Picos, Packet)>() * (GROWTH_PART + 1) / GROWTH_PART;

impl Queued for (Picos, Packet) {
    fn bytes(&self) -> u32 {
        self.1.bytes.into()
    }
}
