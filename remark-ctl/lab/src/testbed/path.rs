//! The network of a trial.
//!
//! ```text
//! sender ──► in  router  out ──► receiver      data, all in the kernel
//!   ▲                                │
//!   └────────── delay line ──────────┘         acknowledgements
//! ```
//!
//! The whole round-trip time lies on the way back. TCP cannot tell, and the delay line then
//! carries only small packets.

use std::net::Ipv4Addr;

use anyhow::Result;
use remark_types::Hook;

use super::Namespace;
use super::delay_line::DelayLine;
use crate::household::{FIRST_HOST, host_address};

pub const ROUTER_IN: &str = "in";
pub const ROUTER_OUT: &str = "out";
pub const SENDER: Ipv4Addr = FIRST_HOST;
pub(super) const SENDERS_GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
const RECEIVERS_GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
pub const RECEIVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 1);
pub const HOST_LINK: &str = "wire";

/// The sender has this many addresses, which stand for hosts.
pub const HOSTS: u8 = crate::household::Household::HOSTS;

/// The router's interface at which `hook` sees the data.
pub fn router_side(hook: Hook) -> &'static str {
    if hook == Hook::Egress { ROUTER_OUT } else { ROUTER_IN }
}

/// Where some traffic comes from and goes to.
#[derive(Clone, Copy)]
pub struct Ends<'a> {
    pub sender: &'a Namespace,
    pub receiver: &'a Namespace,
    pub source: Ipv4Addr,
    /// As the sender has it, and as the receiver does. They differ behind a forwarded port.
    pub destination: Ipv4Addr,
    pub listener: Ipv4Addr,
}

pub struct Path {
    pub sender: Namespace,
    pub router: Namespace,
    pub receiver: Namespace,
    pub delay_line: DelayLine,
}

impl Path {
    pub fn build(offloads: bool) -> Result<Self> {
        Self::with_queues(offloads, 1)
    }

    pub fn with_queues(offloads: bool, queues: u32) -> Result<Self> {
        let [mut sender, mut router, mut receiver] = Namespace::several()?;
        router.queues = queues;
        router.join(ROUTER_IN, SENDERS_GATEWAY, &mut sender, HOST_LINK, SENDER)?;
        router.join(ROUTER_OUT, RECEIVERS_GATEWAY, &mut receiver, HOST_LINK, RECEIVER)?;
        settle_hosts(&mut sender, offloads)?;
        let delay_line = DelayLine::between(&mut receiver, &mut sender)?;
        Ok(Self { sender, router, receiver, delay_line })
    }

    pub fn ends(&self, host: u8) -> Ends<'_> {
        let Self { sender, receiver, .. } = self;
        Ends {
            sender,
            receiver,
            source: host_address(host),
            destination: RECEIVER,
            listener: RECEIVER,
        }
    }
}

/// Gives the sender its other addresses and its route.
pub(super) fn settle_hosts(sender: &mut Namespace, offloads: bool) -> Result<()> {
    let (index, netlink) = (sender.netlink.interface(HOST_LINK)?.index, &mut sender.netlink);
    if !offloads {
        netlink.disable_segmentation_offload(HOST_LINK)?;
    }
    (1..HOSTS).try_for_each(|host| netlink.add_address(index, host_address(host)))?;
    Ok(netlink.add_default_route(index, Some(SENDERS_GATEWAY))?)
}
