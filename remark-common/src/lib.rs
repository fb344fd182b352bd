//! remark's packet path, which the kernel, `replay` and `sim` all run, and the layouts of its maps.
//!
//! Start at [`pipeline`]. It reads headers through [`wire`], is steered by [`params`], prices flows by
//! [`rule`], keeps its counts in [`state`], and reaches the packet, the maps and the clock through
//! [`runtime`]. The code uses integers only, cannot panic and does no I/O.
//!
//! The crate is internal to remark and promises no stable API.

#![no_std]

pub mod bucket;
pub mod chance;
pub mod lane;
pub mod params;
pub mod pipeline;
pub mod rule;
pub mod runtime;
pub mod state;
mod verdict;
pub mod wire;
