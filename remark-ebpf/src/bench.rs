//! Programs that only `remark-ctl bench` loads.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_UNSPEC};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, ProgramArray};
use aya_ebpf::programs::{TcContext, XdpContext};
use remark_common::params::Refresh;
use remark_common::runtime::Packet;
use remark_common::wire::Bytes;

use crate::packet::{Skb, XdpFrame};

#[map]
static REFRESH: Array<Refresh> = Array::with_max_entries(1, 0);
/// A live frame's first words, up to its IPv4 checksum.
#[map]
static FRESH_HEADER: Array<[u16; 13]> = Array::with_max_entries(1, 0);
/// The program under test.
#[map]
static SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[classifier]
pub fn empty_tc(_: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

#[xdp]
pub fn empty_xdp(_: XdpContext) -> u32 {
    XDP_PASS
}

#[classifier]
pub fn refresh_tc(context: TcContext) -> i32 {
    refresh_then_run_subject(&context, Skb::of(&context).bytes());
    TC_ACT_OK
}

#[xdp]
pub fn refresh_xdp(context: XdpContext) -> u32 {
    refresh_then_run_subject(&context, XdpFrame::of(&context).bytes());
    XDP_ABORTED
}

/// Sends a live test run's frames out of its interface.
#[xdp]
pub fn transmit_xdp(context: XdpContext) -> u32 {
    // The kernel reuses a frame's page as the router left it: with another MAC address and TTL.
    if let Some(words) = FRESH_HEADER.get(0) {
        for (offset, word) in (0..).step_by(2).zip(words) {
            XdpFrame::of(&context).bytes().set_u16(offset, *word);
        }
    }
    XDP_TX
}

/// A repeated test run reuses its buffer, so after one mark every packet would be CE already.
/// Returns only if the subject could not be run, and its callers then give verdict 0, which no
/// subject does.
fn refresh_then_run_subject(context: &impl EbpfContext, frame: Bytes) -> Option<()> {
    REFRESH.get(0)?.apply(frame)?;
    // SAFETY: the kernel lets only programs of the caller's own type into the array.
    unsafe { SUBJECT.tail_call(context, 0) };
    None
}
