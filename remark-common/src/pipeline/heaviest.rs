//! Account, under the fair price: lists the heaviest flows and hosts for `status`.

use super::parse::Parsed;
use crate::lane::Lane;
use crate::params::Params;
use crate::rule::WINDOW_BITS;
use crate::runtime::{Packet, Runtime};
use crate::state::{CpuState, HEAVIEST_GROUPS};

/// Offers the packet's `HOST` or its flow to the list, and starts its count anew. The account's
/// last packet came `silence_ms` ago, in the window that has ended.
#[inline(never)]
pub fn end_window<const HOST: bool>(
    packet: &impl Packet,
    runtime: &mut impl Runtime,
    params: &Params,
    cpu: &mut CpuState,
    silence_ms: u32,
) -> Option<()> {
    let now_ms = params.now_ms();
    let account = runtime.account_in::<HOST>(if HOST { cpu.share.host } else { cpu.share.flow })?;
    let (hash, volume, level) =
        (account.hash, core::mem::take(&mut account.volume), account.base());
    let last_ms = now_ms.wrapping_sub(silence_ms);
    ((now_ms >> WINDOW_BITS).wrapping_sub(last_ms >> WINDOW_BITS) == 1).then_some(())?;
    let has_l4s_lane = account.is_l4s() && !account.builds_queue();
    let lane = (if has_l4s_lane { Lane::L4s } else { account.lane() }) as u32;
    let group = runtime.heaviest(hash % HEAVIEST_GROUPS + u32::from(HOST) * HEAVIEST_GROUPS)?;
    let place = cpu.hide_from_verifier(group.place_for(hash, volume, now_ms)? as u32);
    let entry = &mut group.0[place as usize % group.0.len()];
    (entry.hash, entry.at_ms, entry.volume, entry.host) = (hash, now_ms, volume, cpu.host);
    (entry.level, entry.lane) = (level, lane);
    entry.tuple.read(&Parsed::take_over(packet, &cpu.handover)?.ip);
    Some(())
}
