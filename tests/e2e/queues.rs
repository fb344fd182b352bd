//! The three sources of backlog.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};

use crate::support::*;

/// As systemd-networkd does.
fn listen_to_qdiscs(node: &Node) -> OwnedFd {
    let open = || {
        socket(AddressFamily::Netlink, SockType::Raw, SockFlag::empty(), SockProtocol::NetlinkRoute)
    };
    let listener = node.enter(open).unwrap();
    bind(listener.as_raw_fd(), &NetlinkAddr::new(0, nix::libc::RTMGRP_TC as u32)).unwrap();
    listener
}

/// 80 frames of 1042 bytes, which take 6.7 s at 100 kbit/s.
fn assert_backlog_appears(chain: &Chain, remark: &Instance) {
    let flow = chain.flow(Family::V4, ECT_0);
    flow.send(80, 1000);
    eventually("the backlog shows", || number(&remark.status()["backlog_bytes"]) > 40_000.0);
    let status = remark.status();
    let backlog = number(&status["backlog_bytes"]);
    assert!(backlog < 85_000.0, "{status}");
    assert!((number(&status["delay_ms"]) - backlog * 8.0 / 100.0).abs() < 0.1, "{status}");
    // Only a flow that goes on sending has a price.
    eventually("the price rises", || {
        flow.send(1, 20);
        number(&remark.status()["price"]) > 0.0
    });
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn over_the_default_qdisc_remark_shapes() {
    let chain = Chain::new(1);
    let remark = chain.attach(1, "egress", "--rate 100kbit");
    assert_eq!(remark.status()["queue"], "shape");
    assert!(chain.nodes[1].snapshot("right").contains("rate 100Kbit"));
    assert_backlog_appears(&chain, &remark);
    remark.set("--rate 50gbit").succeeds();
    assert!(chain.nodes[1].snapshot("right").contains("rate 50Gbit"));
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_fast_nic_keeps_its_several_queues_and_check_says_why() {
    let node = Node::new();
    node.run(
        "ip link add many up numtxqueues 4 type ifb; ip link add one up numtxqueues 1 type ifb",
    );
    for (name, flags, queue, root, why) in [
        ("many", "--rate 10gbit", "virtual", "qdisc mq", "the shaper's one lock"),
        ("many", "--rate 9gbit", "shape", "qdisc tbf", "nobody has configured"),
        ("many", "--rate 10gbit --queue shape", "shape", "qdisc tbf", "as given"),
        ("one", "--rate 10gbit", "shape", "qdisc tbf", "nobody has configured"),
    ] {
        let checks = node.remark(&format!("check {name} {flags} --json")).json().to_string();
        assert!(checks.contains(why), "{checks}");
        let remark = node.attach(name, flags);
        assert_eq!(remark.status()["queue"], queue);
        assert!(node.snapshot(name).contains(root), "{}", node.snapshot(name));
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_operators_qdisc_is_read_and_never_replaced() {
    // Among many qdiscs, the backlog is read less often.
    for spare_pairs in [0, 150] {
        let chain = Chain::new(1);
        let router = &chain.nodes[1];
        router.run(&format!(
            "for n in $(seq {spare_pairs}); do echo link add a$n up type veth peer b$n; echo link set b$n up; done | ip -batch -"
        ));
        router.run(
            "tc qdisc add dev right root handle 1: htb default 1;
             tc class add dev right parent 1: classid 1:1 htb rate 100kbit;
             tc qdisc add dev right parent 1:1 handle 2: pfifo limit 1000",
        );
        let before = router.snapshot("right");
        router
            .remark("attach right --rate 1mbit --queue shape")
            .fails(1, &["htb", "--queue existing"]);
        let remark = chain.attach(1, "egress", "--rate 100kbit");
        assert_eq!(remark.status()["queue"], "existing");
        let listener = listen_to_qdiscs(router);
        assert_backlog_appears(&chain, &remark);
        assert!(
            recv(listener.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_err(),
            "a notice came"
        );
        drop(remark);
        assert_eq!(router.snapshot("right"), before);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_virtual_queue_needs_no_qdisc() {
    let chain = Chain::new(1);
    for (hook, more) in [("egress", "--queue virtual"), ("ingress", ""), ("xdp", "")] {
        let remark = chain.attach(1, hook, &format!("--rate 100kbit {more}"));
        assert_eq!(remark.status()["queue"], "virtual");
        assert!(chain.nodes[1].snapshot(&remark.interface).starts_with("qdisc noqueue"));
        assert_backlog_appears(&chain, &remark);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_qdisc_that_replaces_the_shaper_is_noticed_and_kept() {
    let node = Node::with_pair();
    let remark = node.attach("left", "--rate 100mbit");
    node.run("sleep 0.2; tc qdisc replace dev left root handle 7: pfifo");
    remark.logs("was replaced");
    remark.reports("qdisc-replaced");
    drop(remark);
    assert!(node.snapshot("left").starts_with("qdisc pfifo 7:"));
}
