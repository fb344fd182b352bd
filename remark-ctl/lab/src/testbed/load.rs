//! The traffic of a trial.

use std::time::Duration;

use remark_common::wire::Ecn;

#[derive(Clone, Debug)]
pub struct Load {
    /// Of the idle path, for all but the bulk flows.
    pub round_trip: Duration,
    pub groups: Vec<Group>,
    /// Flows like those of the first group, which start when the warm-up ends.
    pub late_flows: usize,
    /// Adds a voice call without ECN, from host 0.
    pub call: bool,
    /// Adds short transfers without ECN, from host 0.
    pub web: bool,
    pub flood: Option<Flood>,
    pub offloads: bool,
    /// The flows with ECN ask for Accurate ECN, which takes Linux 7.0.
    pub accurate_ecn: bool,
}

/// Bulk TCP flows that are alike.
#[derive(Clone, Debug)]
pub struct Group {
    pub flows: usize,
    pub congestion: String,
    pub ecn: bool,
    /// Their ECT(0) is rewritten to ECT(1), which makes DCTCP an L4S sender. It takes nft.
    pub l4s: bool,
    pub round_trip: Duration,
    /// Which of the sender's addresses they come from.
    pub host: u8,
}

/// UDP that ignores signals, from a host of its own.
#[derive(Clone, Copy, Debug)]
pub struct Flood {
    /// As a multiple of the link's rate.
    pub times: f64,
    pub field: Ecn,
    /// Each packet goes to another port.
    pub changes_port: bool,
}
