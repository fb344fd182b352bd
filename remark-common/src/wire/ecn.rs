//! The ECN field (RFC 3168), and the checksums that a change of a header has to keep right.

use super::ip::Ip;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ecn(u8);

impl Ecn {
    pub const NOT_ECT: Self = Self(0b00);
    pub const ECT_1: Self = Self(0b01);
    pub const ECT_0: Self = Self(0b10);
    pub const CE: Self = Self(0b11);

    /// From the IPv4 TOS or IPv6 traffic class byte.
    pub fn of(traffic_class: u8) -> Self {
        Self(traffic_class & 0b11)
    }

    pub fn bits(self) -> u8 {
        self.0
    }
}

impl Ip<'_> {
    pub fn ecn(&self) -> Ecn {
        Ecn::of(self.traffic_class())
    }
}

/// RFC 1624, equation 3.
pub fn update_checksum(checksum: u16, old: u16, new: u16) -> u16 {
    let sum = u32::from(!checksum) + u32::from(!old) + u32::from(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}
