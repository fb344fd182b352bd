//! The addresses of the hosts, which are the same in the testbed, in the simulator and in an ISP's files.

use std::net::Ipv4Addr;

pub const FIRST_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);

/// The address after the first host's is their gateway's.
pub fn host_address(host: u8) -> Ipv4Addr {
    let offset = if host == 0 { 0 } else { 10 + u32::from(host) };
    Ipv4Addr::from_bits(FIRST_HOST.to_bits() + offset)
}
