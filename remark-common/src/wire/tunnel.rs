//! The tunnels of overlay networks: IP in IP (RFC 2003, RFC 2473), VXLAN (RFC 7348) and Geneve (RFC 8926).

use super::ethernet;
use super::ip::Ip;
use super::transport::{UDP, UDP_BYTES};

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const VXLAN_PORT: u16 = 4789;
/// Linux's default, from before that one was assigned. flannel and Cilium use it.
const OLD_VXLAN_PORT: u16 = 8472;
const GENEVE_PORT: u16 = 6081;
/// Of VXLAN, and of Geneve without options.
const HEADER_BYTES: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tunnel {
    Ip,
    Vxlan,
    Geneve,
}

impl Tunnel {
    pub fn of(ip: &Ip) -> Option<Self> {
        let next = ip.next_header();
        match next.protocol {
            _ if next.is_later_fragment => None,
            IPV4_IN_IP | IPV6_IN_IP => Some(Self::Ip),
            UDP => match next.ports(ip.bytes)?[1] {
                VXLAN_PORT | OLD_VXLAN_PORT => Some(Self::Vxlan),
                GENEVE_PORT => Some(Self::Geneve),
                _ => None,
            },
            _ => None,
        }
    }

    /// Where the IP header inside `ip` starts.
    pub fn inner_offset(self, ip: &Ip) -> Option<u32> {
        let payload = ip.next_header().offset;
        let option_words = match self {
            Self::Ip => return Some(payload),
            Self::Vxlan => 0,
            Self::Geneve => ip.bytes.u16(payload + UDP_BYTES)? >> 8 & 0x3f,
        };
        let frame = payload + UDP_BYTES + HEADER_BYTES + 4 * u32::from(option_words);
        let offset = frame + ethernet::HEADER_BYTES;
        matches!(ip.bytes.u16(offset - 2)?, ethernet::IPV4 | ethernet::IPV6).then_some(offset)
    }
}
