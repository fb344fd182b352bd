//! Frames and packets of our own, in and out of a namespace below its IP stack.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use nix::libc;
use socket2::{Domain, Protocol, Socket, Type};

use super::{Family, Node};

/// From host 2 to host 1 of 10.9.0.0/24 or fd00:9::/64, port 9, with every checksum right.
pub fn udp_packet(family: Family, ecn: u8, payload_bytes: usize) -> Vec<u8> {
    let header = if family == Family::V4 {
        let header = Ipv4Header::new(0, 64, IpNumber::UDP, [10, 9, 0, 2], [10, 9, 0, 1]).unwrap();
        IpHeaders::Ipv4(Ipv4Header { ecn: ecn.try_into().unwrap(), ..header }, Default::default())
    } else {
        let [source, destination] =
            [2, 1].map(|host| (0xfd00_0009_u128 << 96 | host).to_be_bytes());
        let header = Ipv6Header {
            traffic_class: ecn,
            hop_limit: 64,
            source,
            destination,
            ..Default::default()
        };
        IpHeaders::Ipv6(header, Default::default())
    };
    let mut packet = Vec::new();
    PacketBuilder::ip(header).udp(9, 9).write(&mut packet, &vec![0x5a; payload_bytes]).unwrap();
    packet
}

impl Node {
    /// Sends and receives whole frames on an interface.
    pub fn tap(&self, interface: &str) -> Socket {
        self.packet_socket(interface, Type::RAW, libc::ETH_P_ALL as u16)
    }

    /// Gets what the kernel hands to the protocol with this `ethertype`, after all of tc.
    pub fn protocol(&self, interface: &str, ethertype: u16) -> Socket {
        self.packet_socket(interface, Type::DGRAM, ethertype)
    }

    fn packet_socket(&self, interface: &str, kind: Type, ethertype: u16) -> Socket {
        let protocol = Protocol::from(i32::from(ethertype.to_be()));
        let (socket, address) = self.enter(|| {
            let mut own =
                nix::ifaddrs::getifaddrs().unwrap().filter(|it| it.interface_name == interface);
            let address = own.find_map(|it| it.address?.as_link_addr().copied()).unwrap();
            (Socket::new(Domain::PACKET, kind, Some(protocol)).unwrap(), address)
        });
        nix::sys::socket::bind(socket.as_raw_fd(), &address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket
    }

    /// A tun device, which has no link header, as host 1. It lasts as long as the file.
    pub fn tun(&self, name: &str) -> File {
        let tun = self.open_tun(name, libc::IFF_TUN);
        self.run(&format!(
            "ip address add 10.9.0.1/24 dev {name}; ip address add fd00:9::1/64 dev {name} nodad;
             ip link set {name} up"
        ));
        tun
    }

    /// A tap device as a VM's host has it: each frame that is written starts with a `virtio_net_hdr`.
    pub fn vm_port(&self, name: &str) -> File {
        let port = self.open_tun(name, libc::IFF_TAP | libc::IFF_VNET_HDR);
        self.run(&format!("ip link set {name} up"));
        port
    }

    fn open_tun(&self, name: &str, flags: i32) -> File {
        let tun =
            self.enter(|| File::options().read(true).write(true).open("/dev/net/tun").unwrap());
        // `struct ifreq`: the name, and then the flags.
        let mut request = [0u8; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[16..18].copy_from_slice(&((flags | libc::IFF_NO_PI) as u16).to_ne_bytes());
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        assert_eq!(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &mut request) }, 0);
        tun
    }
}
