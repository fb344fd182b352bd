//! Goals that are too near to what is reached, or too slow, for a test. `cargo xtask targets` reports on them.

mod sources;
mod subscribers;
