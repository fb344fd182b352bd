//! What one CPU has counted for a circuit and not yet added to it. A fast circuit's packets may pass on
//! every CPU at once, and would otherwise all write its one cache line.

/// A circuit has the place of its slot, modulo their number.
pub type Batches = [Batch; 256];

/// The counts are those of a [`super::Circuit`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Batch {
    pub slot: u32,
    /// The period of the circuit's last packet here.
    pub(crate) at_ms: u32,
    pub arrived: u64,
    pub dropped: u64,
    pub marked: u64,
}
