//! A link's buffer: the shaper's lanes, with the limit on that of L4S.

use remark_common::lane::{L4S_SHARE, Lane};
use remark_types::units::Rate;

use super::packet::{Packet, Picos};
use crate::emulator::lanes::Lanes;

#[derive(Default)]
pub struct Buffer {
    /// Each packet with the time at which it came.
    pub lanes: Lanes<(Picos, Packet)>,
    /// Until then the L4S lane has used up its share, and comes last.
    spent_until: Picos,
}

impl Buffer {
    pub fn pop(&mut self, now: Picos, rate: Rate) -> Option<(Picos, Packet)> {
        let has_share = self.spent_until <= now;
        let (lane, (since, packet)) = self.lanes.pop(has_share)?;
        if lane == Lane::L4s && has_share {
            let (bytes, time) = (packet.bytes.into(), |bytes| {
                (rate.seconds_for(bytes) * 1e12 / L4S_SHARE) as Picos
            });
            let saved_since = now.saturating_sub(time(rate.burst_bytes(bytes)));
            self.spent_until = self.spent_until.max(saved_since) + time(bytes);
        }
        Some((since, packet))
    }
}
