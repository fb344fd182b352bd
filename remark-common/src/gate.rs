//! Which arriving packets the download's shaper must not split.
//!
//! tbf splits an offloaded packet that is longer than its bucket. That goes wrong on an ifb device if a
//! second VLAN tag, PPPoE or MPLS lies before IP: the segments come back with the wrong length of link
//! header, and the kernel discards or garbles them without a count. So such a packet enters the shaper
//! only if it fits the bucket whole. A longer one goes straight on, and the daemon widens the bucket.

use crate::runtime::Offload;
use crate::wire::ethernet::{IPV4, IPV6};

/// The places in the gate's map: the longest packet that fits, and the longest that did not.
pub const FITTING: u32 = 0;
pub const LONGEST_MISFIT: u32 = 1;

/// More than the headers of any segment.
const MAX_HEADER_BYTES: u32 = 256;

/// The bucket that a packet of `length` bytes needs, or 0 if the shaper may split it. Its
/// `ethertype` tells what follows the link header and the one VLAN tag that the kernel has taken off.
pub fn whole_bytes(length: u32, offload: Offload, ethertype: u16) -> u32 {
    match length.checked_div(offload.payload_per_segment) {
        None => length,
        Some(_) if matches!(ethertype, IPV4 | IPV6) => 0,
        // A qdisc counts the headers of each segment.
        Some(segments) => {
            length.wrapping_add(segments.wrapping_add(1).wrapping_mul(MAX_HEADER_BYTES))
        }
    }
}
