//! Asks the kernel's connection tracking what NAT makes of a packet.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use netlink_packet_netfilter::conntrack::{
    ConntrackAttribute, ConntrackMessage, IPTuple, ProtoTuple, Tuple,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterProtoFamily};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::netlink::{Netlink, attribute};

const NFGENMSG_BYTES: usize = 4;
/// CTA_TUPLE_ORIG and CTA_TUPLE_REPLY.
const TUPLES: [u16; 2] = [1, 2];
const CTA_TUPLE_IP: u16 = 1;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;

pub struct Conntrack(Netlink);

impl Conntrack {
    /// Fails if the kernel has no connection tracking, or no netlink interface to it.
    pub fn open() -> io::Result<Self> {
        let mut this = Self(Netlink::open_for(NETLINK_NETFILTER)?);
        let nobody = SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0);
        this.receiver(libc::IPPROTO_UDP as u8, [nobody; 2]).map(|_| this)
    }

    /// The address that gets a packet which arrives with these `ends`, its source and its
    /// destination. `None` if it belongs to no connection.
    ///
    /// That is the source of the connection's other direction, whichever side opened it.
    pub fn receiver(&mut self, protocol: u8, ends: [SocketAddr; 2]) -> io::Result<Option<IpAddr>> {
        let [source, destination] = ends;
        let tuple = vec![
            Tuple::Ip(vec![
                IPTuple::SourceAddress(source.ip()),
                IPTuple::DestinationAddress(destination.ip()),
            ]),
            Tuple::Proto(vec![
                ProtoTuple::Protocol(protocol.into()),
                ProtoTuple::SourcePort(source.port()),
                ProtoTuple::DestinationPort(destination.port()),
            ]),
        ];
        let family =
            if source.is_ipv4() { NetfilterProtoFamily::IPv4 } else { NetfilterProtoFamily::IPv6 };
        // The kernel finds a connection by the tuple of either direction.
        let get = ConntrackMessage::Get(vec![ConntrackAttribute::CtaTupleOrig(tuple)]);
        let request = NetfilterMessage::new(NetfilterHeader::new(family, 0, 0), get);
        let other_source = |payload: &[u8]| {
            let [original, reply] = TUPLES.map(|tuple| source_in(payload, tuple));
            if original? == source.ip() { reply } else { original }
        };
        match self.0.query(request, 0, other_source) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            replies => Ok(replies?.pop()),
        }
    }
}

fn source_in(payload: &[u8], tuple: u16) -> Option<IpAddr> {
    let addresses = attribute(attribute(payload.get(NFGENMSG_BYTES..)?, tuple)?, CTA_TUPLE_IP)?;
    match attribute(addresses, CTA_IP_V4_SRC) {
        Some(bytes) => <[u8; 4]>::try_from(bytes).ok().map(IpAddr::from),
        None => <[u8; 16]>::try_from(attribute(addresses, CTA_IP_V6_SRC)?).ok().map(IpAddr::from),
    }
}
