//! The tests of `cargo xtask cluster`, which take minutes and the static builds.

mod figures;
mod kubelet;
mod scale;
