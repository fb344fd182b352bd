//! Signals by the value of a packet: Jacko and Sansò, "Congestion Avoidance with Future-Path
//! Information", section 3.2.
//!
//! A packet is worth its payload times the index of its flow's window. Its price is the link's,
//! times the reference value over its own.

use super::selector::Network;

/// The future paths: the default, and those of particular destinations.
pub const MAX_PATHS: usize = 8;
/// Larger windows have the index of the largest.
pub const TABLE_WINDOWS: usize = 1024;
/// An index of 1 in a [`Table`].
pub const INDEX_ONE: u32 = 1 << 15;
/// No packet pays more than this many times the link's price, however little it is worth.
pub const MAX_RATIO: u16 = 8;
/// The fixed point of the reciprocal of a value.
pub const INVERSE_BITS: u32 = 44;

/// The index by window, for one future path. No entry is 0.
pub type Table = [u16; TABLE_WINDOWS];

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct PathParams {
    pub destinations: Network,
    pub round_trip_us: u32,
    /// Which [`Table`] is this path's.
    pub table: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct ValueParams {
    /// The value that pays just the link's price, in bytes times [`INDEX_ONE`].
    pub reference: u64,
    /// In order of precedence. The last that counts is the default, and holds every address.
    pub paths: [PathParams; MAX_PATHS],
    /// A flow's packets are counted over spans of this length. 0 turns the scheme off.
    pub span_ms: u32,
    /// A flow that sends less than this in a span is light, and where there are lanes, sparse.
    pub light_bytes: u32,
    /// After this long, no packet that has joined the standing queue is still in it.
    pub drain_ms: u32,
    /// What a flow that ignores signals may send in a span. 0 holds none back.
    pub share_bytes: u32,
}

impl ValueParams {
    /// While `set` changes the scheme, a program with this feature may meet parameters that lack it.
    pub(crate) fn is_on(&self) -> bool {
        self.span_ms != 0
    }
}
