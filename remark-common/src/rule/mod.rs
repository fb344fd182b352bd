//! The fair price's rule. It reads no packet, map or clock, so its tests need no kernel.
//! docs/fair-price.md explains it whole.
//!
//! Flows share a link, a subscriber's circuit, or a host that shares a link. Each has an [`Account`] of what it has sent
//! beyond its share, which is its *debt*. What they share is their [`Parent`], whose queue is blamed on
//! them in proportion to their debts. Each flow then runs REM on its own part of the queue, and
//! [`Account::level`] is the one function that prices its packets.

mod account;
mod habit;
mod parent;
mod price;
mod queue;
#[cfg(test)]
mod tests;

pub use account::{
    Account, Allowance, CREDIT_BYTES, Credits, FORGOTTEN_MS, LONGEST_SAMPLE_NS, Met, VOLUME_BITS,
    WINDOW_BITS, claim_period,
};
pub use parent::{LEAST_TARGET_BYTES, Load, Parent, Tally, Timing};
pub use price::{FRAME_BYTES, GROWTH_MS, INTERVAL_US, LEVEL_BITS, Level};
pub use queue::{PARTS_FOR_NEW_FLOWS, Queue, Reading, sparse_bytes};
