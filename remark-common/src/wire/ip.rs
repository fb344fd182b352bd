//! The IPv4 and IPv6 headers.

use super::bytes::{Bytes, Header};
use super::transport::{FRAGMENT, HOP_BY_HOP, Transport};

/// The offsets of IPv4's fields (RFC 791).
pub mod v4 {
    pub const TOTAL_LENGTH: usize = 2;
    pub const ID: usize = 4;
    pub const FRAGMENT: usize = 6;
    pub const TIME_TO_LIVE: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;
    /// Without options.
    pub const BYTES: usize = 20;

    /// In the word at [`FRAGMENT`].
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const FRAGMENT_OFFSET: u16 = 0x1fff;
}

/// The offsets of IPv6's fields (RFC 8200).
pub mod v6 {
    pub const PAYLOAD_LENGTH: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 24;
    pub const BYTES: usize = 40;
    /// The hop-by-hop header that holds the length of a packet over 64 kB.
    pub const JUMBO_BYTES: u32 = 8;
}

/// An IPv6 address, or an IPv4 address in its IPv4-mapped form.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub(super) high: u64,
    pub(super) low: u64,
}

impl Address {
    pub const UNSPECIFIED: Self = Self { high: 0, low: 0 };

    pub(crate) fn masked(self, mask: Self) -> Self {
        Self { high: self.high & mask.high, low: self.low & mask.low }
    }
}

impl From<u128> for Address {
    fn from(bits: u128) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }
}

impl From<Address> for u128 {
    fn from(address: Address) -> Self {
        Self::from(address.high) << 64 | Self::from(address.low)
    }
}

impl From<core::net::IpAddr> for Address {
    fn from(address: core::net::IpAddr) -> Self {
        match address {
            core::net::IpAddr::V4(address) => address.to_ipv6_mapped(),
            core::net::IpAddr::V6(address) => address,
        }
        .to_bits()
        .into()
    }
}

impl From<Address> for core::net::IpAddr {
    fn from(address: Address) -> Self {
        core::net::Ipv6Addr::from_bits(address.into()).to_canonical()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V4,
    V6,
}

/// An IP header whose fixed part lies inside the packet.
#[derive(Clone, Copy)]
pub struct Ip<'a> {
    /// Those of the whole packet.
    pub bytes: Bytes<'a>,
    pub offset: u32,
    pub version: Version,
    /// The version, and in IPv4 the header's length.
    first_byte: u8,
    /// Of IPv6, this is only the start.
    pub header: Header<'a, { v4::BYTES }>,
}

impl<'a> Ip<'a> {
    /// The header at `offset` in a packet of `length` bytes, of either version.
    pub fn at(bytes: Bytes<'a>, offset: u32, length: u32) -> Option<Self> {
        Self::of(Version::V4, bytes, offset, length)
            .or_else(|| Self::of(Version::V6, bytes, offset, length))
    }

    pub fn of(version: Version, bytes: Bytes<'a>, offset: u32, length: u32) -> Option<Self> {
        let header = bytes.header(offset)?;
        let first_byte = header.u8::<0>();
        match version {
            // With a header of at least five words.
            Version::V4 => matches!(first_byte, 0x45..=0x4f),
            // A capture may have cut the packet short.
            Version::V6 => {
                first_byte >> 4 == 6
                    && (bytes.header::<{ v6::BYTES }>(offset).is_some()
                        || offset + v6::BYTES as u32 <= length)
            }
        }
        .then_some(Self { bytes, offset, version, first_byte, header })
    }

    /// IPv4's type of service, or the traffic class of IPv6: the DSCP and the ECN field.
    pub fn traffic_class(&self) -> u8 {
        match self.version {
            Version::V4 => self.header.u8::<1>(),
            Version::V6 => (self.header.u16::<0>() >> 4) as u8,
        }
    }

    /// The source and the destination.
    pub fn addresses(&self) -> Option<[Address; 2]> {
        let mapped = |address: u32| Address { high: 0, low: 0xffff << 32 | u64::from(address) };
        let whole = |at: usize| {
            let address = self.bytes.header::<16>(self.offset + at as u32)?;
            let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
            Some(Address {
                high: join(address.u32::<0>(), address.u32::<4>()),
                low: join(address.u32::<8>(), address.u32::<12>()),
            })
        };
        Some(match self.version {
            Version::V4 => [
                mapped(self.header.u32::<{ v4::SOURCE }>()),
                mapped(self.header.u32::<{ v4::DESTINATION }>()),
            ],
            Version::V6 => [whole(v6::SOURCE)?, whole(v6::DESTINATION)?],
        })
    }

    /// Where the packet ends by its own length field.
    pub fn end(&self) -> u32 {
        self.offset
            + match self.version {
                Version::V4 => u32::from(self.header.u16::<{ v4::TOTAL_LENGTH }>()),
                Version::V6 => {
                    v6::BYTES as u32 + u32::from(self.header.u16::<{ v6::PAYLOAD_LENGTH }>())
                }
            }
    }

    /// IPv4's time to live, or the hop limit of IPv6.
    pub fn hop_limit(&self) -> u8 {
        match self.version {
            Version::V4 => self.header.u8::<{ v4::TIME_TO_LIVE }>(),
            Version::V6 => self.header.u8::<{ v6::HOP_LIMIT }>(),
        }
    }

    pub fn is_fragment(&self) -> bool {
        match self.version {
            Version::V4 => self.fragment_word() & (v4::MORE_FRAGMENTS | v4::FRAGMENT_OFFSET) != 0,
            Version::V6 => self.next_header().protocol == FRAGMENT,
        }
    }

    /// Whether no router on the way may fragment the packet.
    pub fn cannot_be_split(&self) -> bool {
        self.version == Version::V6 || self.fragment_word() == v4::DONT_FRAGMENT
    }

    fn fragment_word(&self) -> u16 {
        self.header.u16::<{ v4::FRAGMENT }>()
    }

    /// The header after the fixed IPv6 header, or after the IPv4 header and its options.
    pub fn next_header(&self) -> Transport {
        match self.version {
            Version::V4 => Transport {
                offset: self.offset + u32::from(self.first_byte & 0xf) * 4,
                protocol: self.header.u8::<{ v4::PROTOCOL }>(),
                is_later_fragment: self.fragment_word() & v4::FRAGMENT_OFFSET != 0,
            },
            Version::V6 => Transport {
                offset: self.offset + v6::BYTES as u32,
                protocol: self.header.u8::<{ v6::NEXT_HEADER }>(),
                is_later_fragment: false,
            },
        }
    }

    pub fn has_options(&self) -> bool {
        self.version == Version::V4 && self.first_byte != 0x45
    }

    pub fn has_extension_header(&self) -> bool {
        self.version == Version::V6 && self.next_header().is_extension()
    }

    /// The header after any IPv6 extension headers.
    pub fn transport(&self) -> Option<Transport> {
        if self.version == Version::V6 {
            self.next_header().past_extensions(self.bytes)
        } else {
            Some(self.next_header())
        }
    }

    /// None are set in a packet that is not TCP.
    pub fn tcp_flags(&self) -> u16 {
        self.next_header().tcp_flags(self.bytes).unwrap_or(0)
    }

    /// Where the payload starts.
    pub fn payload_offset(&self) -> Option<u32> {
        self.transport()?.end(self.bytes)
    }

    /// The bytes of header that a GSO packet over 64 kB has, and its segments do not.
    pub fn jumbo_header_bytes(&self) -> u32 {
        let is_jumbo = self.version == Version::V6
            && self.header.u16::<{ v6::PAYLOAD_LENGTH }>() == 0
            && self.next_header().protocol == HOP_BY_HOP;
        if is_jumbo { v6::JUMBO_BYTES } else { 0 }
    }
}
