//! A node, a switch and a far host. The node's pods reach that host in each of the usual ways.

use std::net::IpAddr;

use crate::support::*;

pub const NODE: &str = "worker";
pub const UPLINK: &str = "right";
pub const NODE_ADDRESS: &str = "10.0.0.1";
/// The switch's, which also runs the control plane.
pub const SERVER_ADDRESS: &str = "10.0.0.2";

#[derive(Clone, Copy, Debug)]
pub enum Way {
    Routed,
    Masquerade,
    /// As flannel sets it up.
    Vxlan,
}

impl Way {
    pub const ALL: [Self; 3] = [Self::Routed, Self::Masquerade, Self::Vxlan];

    /// A rate from [`rates`], as the uplink carries it. A frame of VXLAN has 50 bytes less of payload.
    pub fn on_uplink(self, rate: f64) -> f64 {
        if matches!(self, Self::Vxlan) { rate * 1448.0 / 1398.0 } else { rate }
    }

    /// The far host's.
    pub fn address(self) -> IpAddr {
        ["10.0.1.2", "198.51.100.1", "10.244.2.1"][self as usize].parse().unwrap()
    }
}

pub struct Site(pub Chain);

impl Site {
    pub fn new() -> Self {
        let this = Self(Chain::new(1));
        let overlay = |(own, other): (u8, u8), far_end: &str, device: &str| {
            format!(
                "ip link add flannel.1 up type vxlan id 1 dstport 8472 remote {far_end} dev {device};
                 ip address add 10.245.0.{own}/24 dev flannel.1;
                 ip route add 10.244.{other}.0/24 via 10.245.0.{other} table 9"
            )
        };
        this.node().run(&format!(
            "{}; ip rule add to 10.244.2.0/24 table 9;
             ip link add cni0 up address 02:00:00:00:00:01 type bridge; ip address add 10.244.1.1/24 dev cni0;
             nft 'add table ip nat; add chain ip nat out {{ type nat hook postrouting priority 100; }};
                  add rule ip nat out ip daddr 198.51.100.1 masquerade'",
            overlay((1, 2), "10.0.1.2", UPLINK)
        ));
        this.switch().run("ip route add 10.244.1.0/24 via 10.0.0.1");
        this.far_host().run(&format!(
            "{}; ip rule add from 10.244.2.1 table 9; ip route add 10.244.1.0/24 via 10.0.1.1;
             ip address add 198.51.100.1/32 dev lo; ip address add 10.244.2.1/32 dev lo",
            overlay((2, 1), NODE_ADDRESS, "left")
        ));
        this
    }

    pub fn node(&self) -> &Node {
        self.0.sender()
    }

    pub fn switch(&self) -> &Node {
        &self.0.nodes[1]
    }

    pub fn far_host(&self) -> &Node {
        self.0.receiver()
    }

    /// The namespace of the pod at [`pod_address`]. The node's end of its veth is `vethN`.
    pub fn add_pod(&self, number: u8) -> Node {
        let pod = Node::new();
        self.node().run(&format!(
            "ip link add veth{number} up master cni0 mtu 1450 type veth peer eth0 mtu 1450 netns {}",
            pod.name
        ));
        pod.run(&format!(
            "ip address add {}/24 dev eth0; ip link set eth0 up; ip route add default via 10.244.1.1",
            pod_address(number)
        ));
        Way::ALL.iter().for_each(|way| drop(pod.run(&format!("ping -c1 -w20 {}", way.address()))));
        pod
    }

    /// Cubic without ECN, as pods have it by default.
    pub fn transfer(&self, pod: &Node, way: Way, flows: usize, is_download: bool) -> Bulk {
        Bulk::start(pod, (self.far_host(), way.address()), flows, "cubic", is_download)
    }
}

pub fn pod_address(number: u8) -> String {
    format!("10.244.1.{number}")
}

/// Over the same stretch of time, in Mbit/s of frames.
pub fn rates(transfers: &[Bulk], seconds: u64) -> Vec<f64> {
    let time = std::time::Duration::from_secs(seconds);
    std::thread::scope(|scope| {
        let each: Vec<_> = transfers.iter().map(|it| scope.spawn(move || it.rate(time))).collect();
        each.into_iter().map(|it| it.join().unwrap() / 1e6).collect()
    })
}
