//! What follows an IP header: IPv6's extension headers, TCP and UDP.

use super::bytes::{Bytes, Header};

pub const HOP_BY_HOP: u8 = 0;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
pub const ICMPV6: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: u32 = 4;

pub const UDP_BYTES: u32 = 8;

pub mod tcp {
    pub const MIN_BYTES: u32 = 20;
    /// The offset of the word that holds the header's length and the flags.
    pub const FLAGS: u32 = 12;
    pub const CHECKSUM: u32 = 16;

    pub const SYN: u16 = 0x002;
    pub const ACK: u16 = 0x010;
    pub const ECE: u16 = 0x040;
    pub const CWR: u16 = 0x080;
    /// Only Accurate ECN sets it. There AE, CWR and ECE are no flags, but a count of marks modulo 8.
    pub const AE: u16 = 0x100;
}

/// Where a header after IP's lies.
#[derive(Clone, Copy)]
pub struct Transport {
    pub offset: u32,
    pub protocol: u8,
    /// What lies at `offset` is then payload, and not the protocol's header.
    pub is_later_fragment: bool,
}

impl Transport {
    /// Where the header ends. Anything but TCP is taken to have one as long as UDP's.
    pub fn end(self, bytes: Bytes) -> Option<u32> {
        let header = match self.protocol {
            TCP => (u32::from(bytes.u16(self.offset + tcp::FLAGS)? >> 12) * 4).max(tcp::MIN_BYTES),
            _ => UDP_BYTES,
        };
        Some(self.offset + header)
    }

    /// The source and destination ports of TCP and UDP.
    pub fn ports(self, bytes: Bytes) -> Option<[u16; 2]> {
        self.port_bytes(bytes).map(|ports| [ports.u16::<0>(), ports.u16::<2>()])
    }

    pub fn port_bytes(self, bytes: Bytes<'_>) -> Option<Header<'_, 4>> {
        if self.is_later_fragment || !matches!(self.protocol, TCP | UDP) {
            return None;
        }
        bytes.header(self.offset)
    }

    pub fn tcp_flags(self, bytes: Bytes) -> Option<u16> {
        if self.is_later_fragment || self.protocol != TCP {
            return None;
        }
        bytes.u16(self.offset + tcp::FLAGS)
    }

    /// Only meaningful after IPv6.
    pub fn is_extension(self) -> bool {
        matches!(
            self.protocol,
            HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
        )
    }

    pub fn past_extensions(mut self, bytes: Bytes) -> Option<Self> {
        for _ in 0..MAX_EXTENSION_HEADERS {
            if !self.is_extension() || self.is_later_fragment {
                break;
            }
            let header = bytes.header::<4>(self.offset)?;
            let length = u32::from(header.u8::<1>());
            self.offset += match self.protocol {
                FRAGMENT => {
                    self.is_later_fragment = header.u16::<2>() >> 3 != 0;
                    8
                }
                AUTHENTICATION => (length + 2) * 4,
                _ => (length + 1) * 8,
            };
            self.protocol = header.u8::<0>();
        }
        Some(self)
    }
}
