//! remark beside the operator's nftables rules, tc filters, XDP programs and captures.

use std::io::Read;
use std::time::Duration;

use crate::gateway::{assert_both_ways, ifbs};
use crate::subscribers::{flag, plans};
use crate::support::*;

const BOTH: &str = "--upload 19mbit --download 95mbit";

/// How many of five pings from the internet's side are answered.
fn answered(chain: &Chain, address: &str) -> usize {
    let output = chain.receiver().command(&format!("ping -Q2 -c5 -i0.01 -W1 {address}")).output();
    String::from_utf8(output.unwrap().stdout).unwrap().matches("bytes from").count()
}

#[track_caller]
fn download_gets(remark: &Instance, queue: &str) {
    eventually(&format!("the queue is {queue}"), || remark.status()["download"]["queue"] == queue);
}

fn drop_pings(family: &str, hook: &str) -> String {
    format!(
        "nft 'add table {family} wall; add chain {family} wall pings {{ type filter hook {hook} priority 0; }};
              add rule {family} wall pings icmp type echo-request counter drop'"
    )
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_chain_on_a_device_decides_as_without_remark_whenever_it_comes() {
    let chain = Chain::new(1);
    let gateway = &chain.nodes[1];
    let remark = gateway.attach("right", &format!("{BOTH} --price 1000"));
    assert!(remark.log().contains("a capture on `any`"), "{}", remark.log());
    for (family, hook) in [
        ("netdev", "ingress device right"),
        ("inet", "ingress device right"),
        ("netdev", "ingress devices = { lo, right }"),
        ("netdev", "egress device left"),
    ] {
        // It is given no time to notice.
        gateway.run(&drop_pings(family, hook));
        assert_eq!(answered(&chain, "10.0.0.1"), 0, "{family} {hook}");
        assert!(gateway.run("nft list ruleset").contains("packets 5 "), "{family} {hook}");
        download_gets(&remark, "virtual");
        remark.logs(&format!("{} chain `wall pings`", hook.split(' ').next().unwrap()));
        assert_eq!(chain.exchange(Family::V4, ECT_0, 10).of(CE), 10);

        gateway.run("nft flush ruleset");
        download_gets(&remark, "shape");
        assert_both_ways(&remark, gateway, chain.receiver(), "10.0.1.1");
    }

    // Neither of these is in the way.
    gateway.run(&drop_pings("netdev", "ingress device left"));
    gateway.run(&drop_pings("inet", "prerouting"));
    assert_eq!(answered(&chain, "10.0.0.1"), 0);
    assert_eq!(remark.status()["download"]["queue"], "shape");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn check_and_attach_say_why_the_download_has_a_virtual_queue_which_holds_its_rate() {
    let chain = Chain::new(0);
    let gateway = chain.sender();
    gateway.run(&drop_pings("inet", "ingress device right"));
    let (ruleset, before) = (gateway.run("nft -s list ruleset"), gateway.snapshot("right"));
    let words = ["has a virtual queue", "ingress chain `wall pings`"];
    let report = gateway.remark("check right --download 10mbit").succeeds();
    let warning = report.lines().find(|it| it.starts_with("warning  queue")).expect(&report);
    let remark = gateway.attach("right", "--download 10mbit");
    assert!(
        words.iter().all(|it| warning.contains(it) && remark.log().contains(it)),
        "{}",
        remark.log()
    );
    assert_eq!((answered(&chain, "10.0.0.1"), gateway.run("nft -s list ruleset")), (0, ruleset));
    assert_eq!(remark.problems(), [""; 0]);

    let transfer =
        Bulk::start(gateway, (chain.receiver(), chain.address(1, Family::V4)), 4, "cubic", true);
    transfer.rate(Duration::from_secs(3));
    let rate = transfer.rate(Duration::from_secs(3));
    drop((transfer, remark));
    assert_eq!((gateway.snapshot("right"), ifbs(gateway)), (before, vec![]));
    assert_timed((7e6..11e6).contains(&rate), rate);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn captures_filters_and_xdp_programs_meet_each_packet_once() {
    let chain = Chain::new(0);
    let gateway = chain.sender();
    let remark = gateway.attach("right", BOTH);
    let capture = gateway.tap("right");
    assert_eq!(answered(&chain, "10.0.0.1"), 5);
    capture.set_nonblocking(true).unwrap();
    let mut frame = [0; 200];
    let mut is_request =
        || (&capture).read(&mut frame).ok().map(|_| (frame[12], frame[23], frame[34]) == (8, 1, 8));
    assert_eq!(std::iter::from_fn(&mut is_request).filter(|it| *it).count(), 5);

    let program = gateway.rival_that_drops_what_it_has_seen("right");
    download_gets(&remark, "virtual");
    remark.logs("generic XDP program twice");
    assert_eq!(answered(&chain, "10.0.0.1"), 5);
    drop(program);
    download_gets(&remark, "shape");
    drop(remark);

    // It has the redirect's own priority, and takes every packet away.
    gateway.run(
        "tc qdisc add dev right clsact;
         tc filter add dev right ingress prio 65535 bpf bytecode '1,6 0 0 1' action mirred egress redirect dev lo",
    );
    assert_eq!(answered(&chain, "10.0.0.1"), 0);
    let remark = gateway.attach("right", BOTH);
    assert_eq!(answered(&chain, "10.0.0.1"), 0);
    remark.logs("filter of priority 65535");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn subscribers_that_nat_hides_earn_a_warning() {
    let (chain, file) = (Chain::new(1), plans("one,,,10.0.0.1,,1,1,50,50"));
    let (router, files) = (&chain.nodes[1], flag("subscribers", &file));
    let set_rules = |rules: &str| {
        router.run(&format!(
            "nft 'flush ruleset; add table inet t; add chain inet t wan; add rule inet t wan masquerade;
                  add chain inet t out {{ type nat hook postrouting priority 100; }}; add rule inet t out {rules}'"
        ))
    };
    for (rules, flags, is_hidden) in [
        ("ip saddr 10.0.0.0/23 oif right snat ip to 10.0.1.1", "", true),
        ("oifname ri* jump wan", "", true),
        ("oifname left jump wan", "", false),
        ("ip saddr 172.17.0.0/16 oifname != docker0 masquerade", "", false),
        ("meta nfproto ipv6 masquerade", "", false),
        ("masquerade", "--nat", false),
        ("masquerade", "--inside destination", false),
        ("masquerade", "", true),
    ] {
        set_rules(rules);
        let report = router
            .remark(&format!("check right --rate 1gbit --fair off {files} {flags}"))
            .succeeds();
        assert_eq!(
            report.contains("NAT hides subscribers' addresses, such as 10.0.0.1"),
            is_hidden,
            "{rules}: {report}"
        );
    }
    let remark = router.attach("right", &format!("--rate 1gbit {files}"));
    assert!(
        remark.log().contains("add --nat") && !remark.log().contains("so far"),
        "{}",
        remark.log()
    );
    chain.exchange(Family::V4, ECT_0, 250);
    remark.logs("so far no packet on right has come from a circuit");
}
