//! Runs a household in simulated time, under remark's own pipeline or under a model of cake. It is for
//! searching among thousands of draws; a figure to quote comes from the kernel.

mod cake;
mod connection;
mod engine;
mod htb;
mod manager;
mod paced;
mod remark;
mod shaper;
#[cfg(test)]
mod tests;

pub use engine::simulate_household;
