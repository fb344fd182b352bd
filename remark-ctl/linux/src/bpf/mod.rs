//! The kernel's programs and their maps. Nothing else in remark uses aya.

mod attach;
mod circuits;
mod clock;
#[cfg(test)]
mod fixtures;
mod gate;
mod loader;
mod maps;
#[cfg(test)]
mod object;
mod plane;
mod programs;
mod tables;
mod test_run;

pub use attach::{Attachment, tcx_programs};
pub use circuits::CircuitMaps;
pub use gate::Gate;
pub use plane::DataPlane;
pub use programs::Variant;
pub use tables::Tables;
pub use test_run::{Generator, Stopwatch, Subject};
