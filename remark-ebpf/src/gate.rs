//! Decides whether a packet that arrives is redirected to the ifb device that holds its queue.
//!
//! The kernel drops what is redirected to a device that is gone or down. This filter outlives a killed
//! daemon, so it lets packets go straight on unless there is a device, and a daemon to keep it up.

use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::DevMap;
use aya_ebpf::programs::TcContext;
use remark_common::pipeline;

use crate::runtime::Kernel;

/// The kernel takes a device out of such a map when it is deleted.
#[map]
static IFB: DevMap = DevMap::with_max_entries(1, 0);

const MATCH: i32 = -1;
const NO_MATCH: i32 = 0;

#[classifier]
pub fn remark_gate_tc(_: TcContext) -> i32 {
    if IFB.get_ifindex(0).is_some() && pipeline::has_controller(&mut Kernel) {
        MATCH
    } else {
        NO_MATCH
    }
}
