//! Both directions on the interfaces that gateways have, and on kernels that lack a part.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use crate::gateway::{assert_both_ways, ifbs};
use crate::support::*;

const FLAGS: &str = "--upload 19mbit --download 95mbit --price 1000";

/// Joins the chain's two nodes by WireGuard, as 10.8.0.1 and 10.8.0.2.
fn add_wireguard(chain: &Chain) {
    let keys = tempfile::tempdir().unwrap();
    let keys = keys.path().display();
    chain
        .sender()
        .run(&format!("cd {keys}; for n in 0 1; do wg genkey | tee $n | wg pubkey >$n.pub; done"));
    for (n, node) in chain.nodes.iter().enumerate() {
        let (host, other) = (n + 1, 1 - n);
        node.run(&format!(
            "ip link add wg type wireguard; ip address add 10.8.0.{host}/24 dev wg;
             wg set wg listen-port 9 private-key {keys}/{n} peer $(cat {keys}/{other}.pub) \
                 allowed-ips 0.0.0.0/0 endpoint 10.0.0.{}:9; ip link set wg up",
            other + 1
        ));
    }
}

/// As one flow, the call would come after the burst, or be lost in it.
#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn a_call_inside_wireguard_goes_ahead_of_a_burst_in_the_same_tunnel() {
    let chain = Chain::new(0);
    add_wireguard(&chain);
    chain.sender().run("ping -c 1 -w 20 10.8.0.2");
    let _remark = chain.attach(0, "egress", "--rate 200kbit --not-ect pass");
    let sink = chain.receiver().enter(|| UdpSocket::bind("10.8.0.2:7").unwrap());
    sink.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let [burst, call] =
        [(); 2].map(|()| chain.sender().enter(|| UdpSocket::bind("0.0.0.0:0").unwrap()));
    (0..80).for_each(|_| _ = burst.send_to(&[0; 1_000], "10.8.0.2:7").unwrap());
    call.send_to(&[0; 100], "10.8.0.2:7").unwrap();
    let place = (0..81).position(|_| sink.recv(&mut [0; 1_000]).unwrap() == 100);
    assert_timed(place.is_some_and(|place| place < 40), place);
}

#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn a_vlan_and_wireguard_are_managed_both_ways() {
    let chain = Chain::new(0);
    add_wireguard(&chain);
    for ((node, side), host) in chain.nodes.iter().zip(["right", "left"]).zip(1..) {
        node.run(&format!(
            "ip link add vlan link {side} up type vlan id 7; ip address add 10.7.0.{host}/24 dev vlan"
        ));
    }
    for (interface, address) in [("vlan", "10.7.0.1"), ("wg", "10.8.0.1")] {
        let remark = chain.sender().attach(interface, FLAGS);
        assert_both_ways(&remark, chain.sender(), chain.receiver(), address);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn pppoe_is_managed_both_ways_through_a_reconnect() {
    let (chain, options) = (Chain::new(0), config("noauth\nnoccp\nnoipv6"));
    let (gateway, provider) = (chain.sender(), chain.receiver());
    gateway.run("modprobe -a pppoe ppp_async");
    let serve = format!(
        "pppoe-server -F -I left -L 10.9.0.1 -R 10.9.0.2 -N 2 -O {}",
        options.path().display()
    );
    let _server = provider.start("", provider.command(&serve));
    let remark = gateway.start("ppp0", gateway.remark(&format!("attach ppp0 --wait {FLAGS}")));
    for session in 1..=2 {
        eventually("remark waits", || remark.log().matches("waiting for it").count() == session);
        assert!(ifbs(gateway).is_empty());
        let dial = "pppd plugin pppoe.so right nodetach noauth noipdefault persist holdoff 1";
        let _client = gateway.start("", gateway.command(dial));
        let address = || {
            let link = gateway.command("ip -4 -brief address show ppp0").output().unwrap().stdout;
            String::from_utf8(link).unwrap().split_whitespace().nth(2).map(String::from)
        };
        eventually("the session is up", || {
            address().is_some() && remark.log().matches("attached to").count() == session
        });
        assert_both_ways(&remark, gateway, provider, &address().unwrap());
    }
}

/// Keeps modules out of the guest's kernel, until it is dropped.
struct Without;

impl Without {
    const RULES: &str = "/etc/modprobe.d/remark-test.conf";

    fn modules(names: &str) -> Self {
        assert!(std::env::var_os("REMARK_GUEST").is_some(), "this would change a real machine");
        let rules: String =
            names.split(' ').map(|name| format!("install {name} /bin/false\n")).collect();
        std::fs::create_dir_all("/etc/modprobe.d").unwrap();
        std::fs::write(Self::RULES, rules).unwrap();
        eventually("the modules are unloaded", || {
            Command::new("modprobe").arg("-r").args(names.split(' ')).status().unwrap().success()
        });
        Self
    }
}

impl Drop for Without {
    fn drop(&mut self) {
        std::fs::remove_file(Self::RULES).ok();
    }
}

#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn without_ifb_or_conntrack_it_does_with_less_and_says_so() {
    const BOTH: &str = "--upload 19mbit --download 95mbit";
    for module in ["ifb", "act_mirred"] {
        let (_without, chain) =
            (Without::modules(&format!("{module} nf_conntrack_netlink")), Chain::new(0));
        let gateway = chain.receiver();
        let (report, notices) = (
            gateway.remark(&format!("check left {BOTH}")).succeeds(),
            ["has a virtual queue", "equal shares go to flows"],
        );
        gateway.remark(&format!("attach left {BOTH} --queue shape")).fails(1, &[module]);
        let remark = gateway.attach("left", BOTH);
        assert!(
            notices.iter().all(|it| report.contains(it) && remark.log().contains(it)),
            "{report}{}",
            remark.log()
        );
        let status = remark.status();
        assert_eq!(
            [&status["queue"], &status["download"]["queue"], &status["download"]["fair"]],
            ["shape", "virtual", "flows"]
        );
        remark.set("--price 1000").succeeds();
        assert_eq!(chain.exchange(Family::V4, ECT_0, 10).of(CE), 10);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn a_flowtable_that_can_take_traffic_past_remark_earns_a_warning() {
    const WORDS: &str = "flowtable `t fast` can offload flows past remark on vlan";
    let node = Node::with_pair();
    node.run("ip link add vlan link left up type vlan id 7");
    let remark = node.attach("vlan", "--rate 1mbit --fair off");
    node.run("nft 'add table inet t; add flowtable inet t fast { hook ingress priority 0; devices = { left }; }'");
    remark.logs(WORDS);
    drop(remark);
    assert!(node.attach("vlan", "--rate 1mbit --fair off").log().contains(WORDS));
    // On the device itself, tc comes first.
    for (interface, is_bypassed) in [("vlan", true), ("left", false)] {
        let report = node.remark(&format!("check {interface} --rate 1mbit --fair off")).succeeds();
        assert_eq!(report.contains("flowtable"), is_bypassed, "{report}");
    }
}
