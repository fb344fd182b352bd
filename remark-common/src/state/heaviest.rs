//! The heaviest flows and hosts under the fair price, in a table that is small enough for `status`
//! to read.

use crate::rule::{Level, VOLUME_BITS, WINDOW_BITS};
use crate::wire::{Address, Tuple};

/// The flows have this many groups, and the hosts as many after them.
pub const HEAVIEST_GROUPS: u32 = 64;
/// An entry that is older than two windows is out of date.
const LIFETIME_MS: u32 = 2 << WINDOW_BITS;

/// A flow or a host, as of its last whole window.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Heavy {
    /// Of a host, that of any one of its packets.
    pub tuple: Tuple,
    /// Under `--fair hosts`, the inside address. Behind NAT the tuple does not have it.
    pub host: Address,
    pub(crate) hash: u32,
    pub(crate) at_ms: u32,
    pub(crate) volume: u32,
    pub level: Level,
    /// As `Lane::of` takes it.
    pub lane: u32,
    reserved: u32,
}

impl Heavy {
    /// Of what passed. 0 once the entry is out of date.
    pub fn bytes_per_second(&self, now_ms: u32) -> u64 {
        (u64::from(self.present_volume(now_ms)) * 1_000) << VOLUME_BITS >> WINDOW_BITS
    }

    fn present_volume(&self, now_ms: u32) -> u32 {
        let age_ms = now_ms.wrapping_sub(self.at_ms).cast_signed().unsigned_abs();
        if age_ms <= LIFETIME_MS { self.volume } else { 0 }
    }
}

/// The heaviest of those whose hashes fall in one group.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Heaviest(pub [Heavy; 4]);

impl Heaviest {
    /// The entry that `hash` has already, or one that it outweighs.
    pub(crate) fn place_for(&self, hash: u32, volume: u32, now_ms: u32) -> Option<usize> {
        let (mut place, mut least) = (None, volume);
        for (index, entry) in self.0.iter().enumerate() {
            if entry.hash == hash {
                return Some(index);
            }
            if entry.present_volume(now_ms) < least {
                (place, least) = (Some(index), entry.present_volume(now_ms));
            }
        }
        place
    }
}
