//! Builds networks: what `demo` and `bench` need inside their own namespaces.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, NewRoute, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};

use super::interface::interface_request;
use super::netlink::Netlink;

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

impl Netlink {
    /// Adds a veth pair with `name` here, and `peer` in `peer_namespace`.
    pub fn add_veth(
        &mut self,
        name: &str,
        peer: &str,
        peer_namespace: BorrowedFd,
        queues: u32,
    ) -> io::Result<()> {
        let [mut near, mut far] = [name, peer].map(named);
        for end in [&mut near, &mut far] {
            end.attributes
                .extend([LinkAttribute::NumTxQueues(queues), LinkAttribute::NumRxQueues(queues)]);
        }
        far.attributes.push(LinkAttribute::NetNsFd(peer_namespace.as_raw_fd()));
        near.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
        ]));
        self.change(NewLink(near), CREATE)
    }

    pub fn bring_up(&mut self, name: &str) -> io::Result<()> {
        let mut request = named(name);
        request.header.flags = LinkFlags::Up;
        request.header.change_mask = LinkFlags::Up;
        self.change(SetLink(request), 0)
    }

    /// Makes local senders emit one segment per packet.
    pub fn disable_segmentation_offload(&mut self, name: &str) -> io::Result<()> {
        let mut request = named(name);
        request.attributes.push(LinkAttribute::GsoMaxSegs(1));
        self.change(SetLink(request), 0)
    }

    /// Adds an address in a /24.
    pub fn add_address(&mut self, interface: u32, address: Ipv4Addr) -> io::Result<()> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        request.header.prefix_len = 24;
        request.header.index = interface;
        request.attributes.push(AddressAttribute::Local(address.into()));
        self.change(NewAddress(request), CREATE)
    }

    pub fn add_default_route(
        &mut self,
        interface: u32,
        gateway: Option<Ipv4Addr>,
    ) -> io::Result<()> {
        let mut request = RouteMessage::default();
        request.header.address_family = AddressFamily::Inet;
        request.header.table = RouteHeader::RT_TABLE_MAIN;
        request.header.protocol = RouteProtocol::Static;
        request.header.scope = RouteScope::Universe;
        request.header.kind = RouteType::Unicast;
        request.attributes.push(RouteAttribute::Oif(interface));
        request.attributes.extend(gateway.map(RouteAddress::Inet).map(RouteAttribute::Gateway));
        self.change(NewRoute(request), CREATE)
    }
}

/// Adds a tun device to this thread's namespace. It lasts as long as the returned file, whose
/// reads do not block.
pub fn add_tun(name: &str) -> io::Result<File> {
    let mut options = OpenOptions::new();
    let tun = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let mut request = interface_request(name.as_bytes());
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    match unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &mut request) } {
        0 => Ok(tun),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(super) fn named(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.into()));
    message
}
