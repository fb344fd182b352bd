//! Decides whether a packet that arrives is redirected to the ifb device that holds its queue.
//!
//! The kernel drops what is redirected to a device that is gone or down. This filter outlives a killed
//! daemon, so it lets packets go straight on unless there is a device, and a daemon to keep it up.

use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::{Array, DevMap};
use aya_ebpf::programs::TcContext;
use remark_common::gate::{FITTING, LONGEST_MISFIT, whole_bytes};
use remark_common::pipeline;
use remark_common::runtime::Packet;

use crate::packet::Skb;
use crate::runtime::Kernel;

/// The kernel takes a device out of such a map when it is deleted.
#[map]
static IFB: DevMap = DevMap::with_max_entries(1, 0);
#[map]
static GATE_SIZES: Array<u32> = Array::with_max_entries(2, 0);

const MATCH: i32 = -1;
const NO_MATCH: i32 = 0;

#[classifier]
pub fn remark_gate_tc(context: TcContext) -> i32 {
    let is_open = IFB.get_ifindex(0).is_some() && pipeline::has_controller(&mut Kernel);
    if is_open && fits_the_shaper(Skb::of(&context)) { MATCH } else { NO_MATCH }
}

fn fits_the_shaper(packet: &Skb) -> bool {
    let needed = whole_bytes(packet.length(), packet.offload(), packet.ethertype());
    let fits = GATE_SIZES.get(FITTING).is_some_and(|fitting| needed <= *fitting);
    if !fits && let Some(longest) = GATE_SIZES.get_ptr_mut(LONGEST_MISFIT) {
        // SAFETY: the kernel keeps a map's value valid while the program runs. If another CPU's write is
        // lost, its next such packet writes again.
        unsafe { *longest = needed.max(*longest) };
    }
    fits
}
