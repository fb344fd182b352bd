//! A keyed hash of a packet's flow: its addresses, its protocol, and the ports of TCP and UDP
//! unless the packet is a fragment.

use super::ip::{Address, Ip, Version, v4, v6};
use super::transport::{TCP, UDP};

impl Ip<'_> {
    /// Packets that are too short for their ports count as one flow.
    pub fn flow_hash(&self, key: u64) -> u32 {
        self.flow_words().map_or(0, |(addresses, ports)| self.mix(addresses, ports, key))
    }

    /// The hash of the packets that go the other way.
    pub fn reverse_flow_hash(&self, key: u64) -> u32 {
        self.flow_words().map_or(0, |([source, destination], ports)| {
            self.mix([destination, source], ports.rotate_left(16), key)
        })
    }

    /// The addresses and the ports. Of an IPv6 address, the low halves of its network and of its
    /// host are folded into one word.
    fn flow_words(&self) -> Option<([u32; 2], u32)> {
        let addresses = match self.version {
            Version::V4 => [
                self.header.raw_u32::<{ v4::SOURCE }>(),
                self.header.raw_u32::<{ v4::DESTINATION }>(),
            ],
            Version::V6 => {
                let header = self.bytes.header::<{ v6::BYTES }>(self.offset)?;
                [
                    header.raw_u32::<{ v6::SOURCE + 4 }>().swap_bytes()
                        ^ header.raw_u32::<{ v6::SOURCE + 12 }>(),
                    header.raw_u32::<{ v6::DESTINATION + 4 }>().swap_bytes()
                        ^ header.raw_u32::<{ v6::DESTINATION + 12 }>(),
                ]
            }
        };
        let next = self.next_header();
        if !matches!(next.protocol, TCP | UDP) || self.is_fragment() {
            return Some((addresses, 0));
        }
        Some((addresses, self.bytes.header::<4>(next.offset)?.raw_u32::<0>()))
    }

    fn mix(&self, [source, destination]: [u32; 2], ports: u32, key: u64) -> u32 {
        let addresses =
            ((u64::from(destination) << 32 | u64::from(source)) ^ key).wrapping_mul(key);
        let rest = u64::from(ports) << 8 | u64::from(self.next_header().protocol);
        ((addresses ^ addresses >> 32 ^ rest).wrapping_mul(key) >> 32) as u32
    }
}

impl Address {
    /// The hash of a host, with all of its address.
    pub(crate) fn hash(self, key: u64) -> u32 {
        (self.long_hash(key) >> 32) as u32
    }

    pub(crate) fn long_hash(self, key: u64) -> u64 {
        let high = (self.high ^ key).wrapping_mul(key);
        let both = (high ^ high >> 32 ^ self.low).wrapping_mul(key);
        (both ^ both >> 32).wrapping_mul(key)
    }
}
