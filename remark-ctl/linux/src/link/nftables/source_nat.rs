//! Finds out whether the ruleset gives a packet another source address as it leaves an interface.
//!
//! It follows the rules' tests of the interface and the source address, and takes any other test to be
//! met. Rules of iptables-nft are among them; those of iptables-legacy are not.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;

use netlink_packet_core::DefaultNla;

use super::ruleset::{BaseChain, Nftables, Place, body, number};
use crate::link::interface::Interface;
use crate::link::netlink::{attribute, attributes_of, text, without_nul};

const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CHAIN: u16 = 2;
const NFTA_META_KEY: u16 = 2;
const NFTA_PAYLOAD_BASE: u16 = 2;
const NFTA_PAYLOAD_OFFSET: u16 = 3;
const NFTA_BITWISE_MASK: u16 = 4;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_NAT_TYPE: u16 = 1;
const NFTA_TARGET_NAME: u16 = 1;

enum Outcome {
    Translates,
    JumpsTo(Vec<u8>),
}

impl Nftables {
    /// One of the `sources` that would be translated on its way out of `interface`, if there is any.
    pub fn translated(
        &mut self,
        interface: &Interface,
        sources: &[IpAddr],
    ) -> io::Result<Option<IpAddr>> {
        for family in [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6] {
            let is_seen = |it: &IpAddr| [libc::NFPROTO_INET, family_of(*it)].contains(&family);
            let sources: Vec<_> = sources.iter().copied().filter(is_seen).collect();
            for base in self.base_chains(family)?.iter().filter(|it| it.place == Place::Postrouting)
            {
                if let Some(source) = self.walk(base, interface, sources.clone())? {
                    return Ok(Some(source));
                }
            }
        }
        Ok(None)
    }

    /// Visits `base` and the chains that it jumps to, each once.
    fn walk(
        &mut self,
        base: &BaseChain,
        interface: &Interface,
        sources: Vec<IpAddr>,
    ) -> io::Result<Option<IpAddr>> {
        let (mut pending, mut visited) = (vec![(base.name.clone(), sources)], HashSet::new());
        while let Some((chain, sources)) = pending.pop() {
            let names = [(NFTA_RULE_TABLE, &base.table), (NFTA_RULE_CHAIN, &chain)]
                .map(|(kind, name)| DefaultNla::new(kind, [name, &[0][..]].concat()));
            let expressions =
                |it: &[u8]| Some(attribute(body(it)?, NFTA_RULE_EXPRESSIONS)?.to_vec());
            for rule in self.dump(libc::NFT_MSG_GETRULE, base.family, &names, expressions)? {
                let (outcomes, matching): (Vec<_>, Vec<_>) = sources
                    .iter()
                    .filter_map(|it| Some((outcome(&rule, interface, *it)?, *it)))
                    .unzip();
                match outcomes.into_iter().next() {
                    Some(Outcome::Translates) => return Ok(matching.first().copied()),
                    Some(Outcome::JumpsTo(next)) if visited.insert(next.clone()) => {
                        pending.push((next, matching))
                    }
                    _ => {}
                }
            }
        }
        Ok(None)
    }
}

fn family_of(address: IpAddr) -> i32 {
    if address.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 }
}

/// What a rule does to a packet from `source`, if that matters here.
fn outcome(rule: &[u8], interface: &Interface, source: IpAddr) -> Option<Outcome> {
    // What the last expression has loaded, where that is known.
    let mut register: Option<Vec<u8>> = None;
    for expression in attributes_of(rule, NFTA_LIST_ELEM) {
        let data = attribute(expression, NFTA_EXPR_DATA).unwrap_or_default();
        let setting = |kind| number(data, kind).map(u32::cast_signed);
        let value = |kind| attribute(attribute(data, kind)?, NFTA_DATA_VALUE);
        register = match text(attribute(expression, NFTA_EXPR_NAME)?).as_str() {
            "meta" => match setting(NFTA_META_KEY)? {
                libc::NFT_META_OIF => Some(interface.index.to_ne_bytes().into()),
                libc::NFT_META_OIFNAME => {
                    Some([&interface.raw_name[..], &[0; libc::IFNAMSIZ]].concat())
                }
                libc::NFT_META_NFPROTO => Some(vec![family_of(source) as u8]),
                _ => None,
            },
            "payload" => match (setting(NFTA_PAYLOAD_BASE)?, setting(NFTA_PAYLOAD_OFFSET)?, source)
            {
                (libc::NFT_PAYLOAD_NETWORK_HEADER, 12, IpAddr::V4(it)) => Some(it.octets().into()),
                (libc::NFT_PAYLOAD_NETWORK_HEADER, 8, IpAddr::V6(it)) => Some(it.octets().into()),
                _ => None,
            },
            "bitwise" => (register.zip(value(NFTA_BITWISE_MASK))).map(|(bytes, mask)| {
                bytes.iter().zip(mask).map(|(byte, mask)| byte & mask).collect()
            }),
            "cmp" => {
                let is_equal =
                    register.zip(value(NFTA_CMP_DATA)).map(|(have, want)| have.starts_with(want));
                match (setting(NFTA_CMP_OP)?, is_equal) {
                    (libc::NFT_CMP_EQ, Some(false)) | (libc::NFT_CMP_NEQ, Some(true)) => {
                        return None;
                    }
                    _ => None,
                }
            }
            "immediate" => {
                match attribute(attribute(data, NFTA_IMMEDIATE_DATA)?, NFTA_DATA_VERDICT) {
                    Some(verdict) => {
                        return Some(Outcome::JumpsTo(
                            without_nul(attribute(verdict, NFTA_VERDICT_CHAIN)?).into(),
                        ));
                    }
                    None => None,
                }
            }
            "masq" => return Some(Outcome::Translates),
            "nat" => {
                return (setting(NFTA_NAT_TYPE)? == libc::NFT_NAT_SNAT)
                    .then_some(Outcome::Translates);
            }
            "target" => {
                let name = text(attribute(data, NFTA_TARGET_NAME)?);
                return matches!(name.as_str(), "MASQUERADE" | "SNAT" | "NETMAP")
                    .then_some(Outcome::Translates);
            }
            _ => None,
        };
    }
    None
}
