//! The kernel's notices of changes to the ruleset.

use std::io;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::ruleset::{BaseChain, Place, message_type};
use crate::link::netlink::messages;

const NFT_MSG_NEWFLOWTABLE: i32 = 22;
const NFT_MSG_DELFLOWTABLE: i32 = 24;
const NFT_MSG_DESTROYTABLE: i32 = 26;
const NFT_MSG_DESTROYCHAIN: i32 = 27;
const NFT_MSG_DESTROYFLOWTABLE: i32 = 32;
/// The notices after which chains or flowtables may hang on other devices than before.
const OF_HOOKS: [i32; 7] = [
    libc::NFT_MSG_DELTABLE,
    libc::NFT_MSG_DELCHAIN,
    NFT_MSG_NEWFLOWTABLE,
    NFT_MSG_DELFLOWTABLE,
    NFT_MSG_DESTROYTABLE,
    NFT_MSG_DESTROYCHAIN,
    NFT_MSG_DESTROYFLOWTABLE,
];
/// The kernel packs notices into a page or two. One that is cut short is taken for the worst.
const DATAGRAM_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// A chain has gone, or a flowtable has come or gone.
    Other,
    /// A chain may now hang on a device's ingress or egress.
    DeviceChain,
}

pub struct FirewallWatch {
    socket: Socket,
    buffer: Vec<u8>,
}

impl FirewallWatch {
    /// `None` if the kernel has no netfilter to listen to.
    pub fn open() -> io::Result<Option<Self>> {
        let mut socket = match Socket::new(NETLINK_NETFILTER) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => return Ok(None),
            opened => opened?,
        };
        socket.bind_auto()?;
        socket.add_membership(libc::NFNLGRP_NFTABLES as u32)?;
        Ok(Some(Self { socket, buffer: Vec::with_capacity(DATAGRAM_BYTES) }))
    }

    /// Blocks until there is a change that concerns devices. Rules and sets do not.
    pub fn wait(&mut self) -> Change {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(..DATAGRAM_BYTES) => {}
                // Notices were lost.
                _ => return Change::DeviceChain,
            }
            let changes = messages(&self.buffer).filter_map(|notice| {
                if notice.message_type() == message_type(libc::NFT_MSG_NEWCHAIN) {
                    let place = BaseChain::read(notice.payload())?.place;
                    return (place != Place::Postrouting).then_some(Change::DeviceChain);
                }
                OF_HOOKS.map(message_type).contains(&notice.message_type()).then_some(Change::Other)
            });
            if let Some(change) = changes.max() {
                return change;
            }
        }
    }
}
