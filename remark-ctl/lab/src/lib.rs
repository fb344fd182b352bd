//! remark's laboratory: the packet path outside the kernel, simulations, replayed captures, traffic
//! of our own and benchmarks. The daemon never uses it.
//!
//! The crate is internal, and promises no stable API.

pub mod bench;
pub mod emulator;
pub mod household;
pub mod plot;
pub mod replay;
pub mod results;
pub mod sim;
mod statistics;
pub mod testbed;
pub mod traffic;
