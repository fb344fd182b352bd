//! `--upload` and `--download`. A chain's router is the gateway, and its `right` the WAN interface.

use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

const BOTH: &str = "--upload 19mbit --download 95mbit";

pub fn ifbs(node: &Node) -> Vec<String> {
    let list = node.command("ip -json link show type ifb").json();
    let names = list.as_array().unwrap().iter().filter_map(|it| it["ifname"].as_str());
    names.filter(|name| name.starts_with("remark-")).map(String::from).collect()
}

/// With a certain signal at `gateway`, pings to it from `far` must be marked on the way in, pass the
/// download's queue, and their replies be counted on the way out.
#[track_caller]
pub fn assert_both_ways(remark: &Instance, gateway: &Node, far: &Node, address: &str) {
    let read = || {
        let [ifb] = &ifbs(gateway)[..] else { panic!("{:?}", ifbs(gateway)) };
        let (status, queued) = (remark.status(), gateway.root_statistic(ifb, "packets"));
        [
            gateway.counter("IpExtInCEPkts"),
            number(&status["download"]["marked"]),
            queued,
            number(&status["packets"]),
        ]
    };
    let before = read();
    far.run(&format!("ping -Q2 -c5 -i0.01 -w60 {address}"));
    let growth: Vec<_> = read().iter().zip(before).map(|(after, before)| after - before).collect();
    assert!(growth[0] == growth[1] && growth.iter().all(|it| *it >= 5.0), "{growth:?}");
}

fn has_traffic(chain: &Chain) -> bool {
    chain.sender().command("ping -Q2 -c1 -W5 10.0.1.2").output().unwrap().status.success()
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn one_instance_manages_shows_and_changes_both_directions_and_leaves_nothing() {
    let (chain, file) = (Chain::new(1), config("upload = '19mbit'\ndownload = '95mbit'"));
    let (gateway, before) = (&chain.nodes[1], chain.nodes[1].snapshot("right"));
    let report = gateway.remark(&format!("check right {BOTH}")).succeeds();
    assert!(
        report.contains("upload: hook egress")
            && report.contains("download: hook ingress, queue shape"),
        "{report}"
    );
    assert!(report.contains("conntrack tells") && ifbs(gateway).is_empty(), "{report}");

    let mut remark = gateway
        .attach("right", &format!("--config {} --metrics 127.0.0.1:9464", file.path().display()));
    let describe = |link: &Value| {
        ["direction", "hook", "queue", "fair", "inside", "nat", "rate_bps"]
            .map(|key| link[key].to_string())
            .join(" ")
            .replace('"', "")
    };
    let mut status = remark.status();
    let download = status.as_object_mut().unwrap().remove("download").unwrap();
    assert_eq!(describe(&status), "upload egress shape hosts source true 19000000");
    assert_eq!(describe(&download), "download ingress shape hosts destination true 95000000");
    assert!(status.as_object().unwrap().keys().eq(download.as_object().unwrap().keys()));
    for command in ["status", "status right --watch --count 1"] {
        let text = gateway.remark(command).succeeds();
        assert!(text.contains("right upload") && text.contains("right download"), "{text}");
    }

    // The second program of each direction shares a hook with the other's first.
    remark.set("--download 50mbit --price 1000 --scheme value --future-loss auto").succeeds();
    assert_both_ways(&remark, gateway, chain.receiver(), "10.0.1.1");
    assert!(
        gateway.snapshot(&ifbs(gateway)[0]).contains("rate 50Mbit")
            && gateway.snapshot("right").contains("rate 19Mbit")
    );
    let page = gateway.http_get("127.0.0.1:9464", "/metrics").unwrap();
    for (direction, bytes) in [("upload", " 2375000"), ("download", " 6250000")] {
        let of = |name: &str| {
            page.lines()
                .find(|it| {
                    it.starts_with(name) && it.contains(&format!("direction=\"{direction}\""))
                })
                .expect(&page)
        };
        assert!(
            of("remark_capacity_bytes_per_second").ends_with(bytes)
                && !of("remark_queue_delay_seconds_count").ends_with(" 0")
        );
    }
    assert_eq!(page.matches("# TYPE remark_price ").count(), 1);

    remark.set("--rate 5mbit").fails(2, &["--rate cannot go with --upload"]);
    remark.set("--queue virtual --upload 1mbit").fails(2, &["cannot change"]);
    gateway.remark("attach right --rate 1mbit").fails(1, &["--upload and --download"]);
    std::fs::write(&file, "upload = '1mbit'").unwrap();
    remark.signal(Signal::SIGHUP);
    remark.logs("cannot gain or lose a direction");
    assert_eq!(remark.status()["rate_bps"], 19_000_000);
    std::fs::write(&file, "upload = '1mbit'\ndownload = '2mbit'").unwrap();
    remark.signal(Signal::SIGHUP);
    eventually("the file is in force", || remark.status()["download"]["rate_bps"] == 2_000_000);

    gateway.remark("detach right").succeeds();
    assert!(remark.wait().success());
    assert_eq!((gateway.snapshot("right"), ifbs(gateway)), (before, vec![]));

    let status = gateway.attach("right", "--download 5mbit").status();
    assert_eq!([&status["rate_bps"], &status["download"]["rate_bps"]], [5_000_000; 2]);
    assert!(gateway.attach("right", "--upload 5mbit").status().get("download").is_none());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn packets_flow_when_the_daemon_is_killed_and_what_it_left_is_cleared() {
    let chain = Chain::new(1);
    let (gateway, before) = (&chain.nodes[1], chain.nodes[1].snapshot("right"));
    let kill = || {
        let mut remark = gateway.attach("right", BOTH);
        let ifb = ifbs(gateway).remove(0);
        remark.signal(Signal::SIGKILL);
        remark.wait();
        ifb
    };
    // At once, while the price is still fresh.
    gateway.run(&format!("ip link delete {}", kill()));
    assert!(has_traffic(&chain));
    let ifb = kill();
    assert!(has_traffic(&chain));
    gateway.run(&format!("ip link set {ifb} down"));
    sleep(Duration::from_secs(1));
    assert!(has_traffic(&chain));
    assert!(gateway.remark(&format!("check right {BOTH}")).succeeds().contains("was killed"));
    gateway.remark("detach right").succeeds();
    assert_eq!((gateway.snapshot("right"), ifbs(gateway)), (before.clone(), vec![]));

    kill();
    drop(gateway.attach("right", "--rate 1mbit"));
    assert_eq!((gateway.snapshot("right"), ifbs(gateway)), (before, vec![]));
    kill();
    gateway.run("ip link delete right");
    gateway.remark("detach right").succeeds();
    assert!(ifbs(gateway).is_empty());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_download_gets_its_queue_back_whatever_is_taken_away() {
    let chain = Chain::new(0);
    let gateway = chain.sender();
    let remark = gateway.attach("right", &format!("{BOTH} --price 1000"));
    let works = || {
        eventually("packets take the ifb device", || {
            let queued = || gateway.root_statistic(&ifbs(gateway)[0], "packets");
            ifbs(gateway).len() == 1 && {
                let before = queued();
                chain.receiver().run("ping -Q2 -c1 -w20 10.0.0.1");
                queued() > before
            }
        });
        assert_both_ways(&remark, gateway, chain.receiver(), "10.0.0.1");
    };
    for (damage, words) in [
        ("ip link delete IFB", "was deleted; making it again"),
        ("ip link set IFB down", "was set down"),
        ("tc filter delete dev right ingress prio 65535", "redirect on right was removed"),
        ("tc filter delete dev right parent 524e:", "lanes on right was removed"),
        ("tc filter delete dev IFB parent 524e:", "lanes on remark-"),
    ] {
        gateway.run(&damage.replace("IFB", &ifbs(gateway)[0]));
        remark.logs(words);
        works();
    }
    for device in ["right", &ifbs(gateway)[0]] {
        let filters = || gateway.run(&format!("tc filter show dev {device} parent 524e:"));
        eventually("the lanes have their filter", || filters().contains("lane"));
    }
    gateway.run("ip link delete right");
    remark.logs("waiting for it");
    assert!(ifbs(gateway).is_empty());
    remark.set("--download 10mbit").succeeds();
    chain.rejoin();
    eventually("it is back", || remark.log().matches("attached to").count() == 2);
    works();
    assert_eq!(remark.status()["download"]["rate_bps"], 10_000_000);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_operators_ingress_filter_runs_first_and_outlasts_remark() {
    let chain = Chain::new(0);
    let gateway = chain.receiver();
    // It accepts every packet, which hides them from the redirect.
    gateway.run(
        "tc qdisc add dev left ingress; tc filter add dev left ingress bpf bytecode '1,6 0 0 1'",
    );
    let before = gateway.snapshot("left");
    let (mut remark, flow) =
        (gateway.attach("left", "--download 95mbit"), chain.flow(Family::V4, ECT_0));
    eventually("status tells of the bypass", || {
        flow.send(20, 1_000);
        remark.status()["problems"].to_string().contains("before the redirect")
    });
    gateway.remark("detach left").succeeds();
    assert!(remark.wait().success() && !remark.log().contains("error"), "{}", remark.log());
    assert_eq!(gateway.snapshot("left"), before);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn detach_leaves_nothing_and_reports_no_error_whatever_became_of_the_filters() {
    const FLUSH: &str = "tc filter delete dev left ingress";
    const OWN: &str = "tc qdisc add dev left ingress";
    // Each with what the operator does before the attachment and after it, and when the daemon is killed.
    for (first, then, is_killed) in [
        (":", FLUSH, false),
        (":", FLUSH, true),
        (OWN, ":", true),
        ("tc qdisc add dev left clsact", FLUSH, false),
    ] {
        let node = Node::with_pair();
        node.run(first);
        let before = node.snapshot("left");
        let mut remark = node.attach("left", "--download 95mbit --fair off");
        if is_killed {
            remark.signal(Signal::SIGKILL);
            remark.wait();
        }
        node.run(then);
        if !is_killed {
            remark.logs("putting it back");
        }
        node.remark("detach left").succeeds();
        remark.wait();
        assert!(!remark.log().contains("error"), "{}", remark.log());
        let chains = node.run("tc chain show dev left ingress");
        assert_eq!(
            (node.snapshot("left"), ifbs(&node), chains),
            (before, vec![], String::new()),
            "{first}; {then}"
        );
    }
}

/// The two ends of a UDP flow, from the one that speaks first, the other, and the address that it speaks to.
fn connect(first: (&Node, &str), second: (&Node, &str), to: &str) -> [UdpSocket; 2] {
    let [first, second] = [first, second].map(|(node, address)| {
        let socket = node.enter(|| UdpSocket::bind(address).unwrap());
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket
    });
    first.connect(to.parse::<SocketAddr>().unwrap()).unwrap();
    first.send(&[0]).unwrap();
    second.connect(second.recv_from(&mut [0]).unwrap().1).unwrap();
    [first, second]
}

/// Keeps the `flows` busy until both directions list just the `expected` hosts.
fn assert_lists_hosts(remark: &Instance, flows: &[[UdpSocket; 2]], expected: &[&str]) {
    eventually(&format!("both directions list {expected:?}"), || {
        for _ in 0..20 {
            flows.iter().flatten().for_each(|socket| _ = socket.send(&[0; 500]).unwrap());
            sleep(Duration::from_millis(10));
        }
        let status = remark.status();
        [&status, &status["download"]].iter().all(|link| {
            let hosts = link["heaviest_hosts"].as_array().unwrap().iter();
            let busy = hosts.filter(|host| number(&host["rate_bps"]) > 10e3);
            let mut addresses: Vec<_> =
                busy.map(|host| host["address"].as_str().unwrap()).collect();
            addresses.sort();
            addresses == expected
        })
    });
}

/// The gateway's own tunnel carries one host as it is, as DS-Lite does, and one behind NAT, as MAP-E does. A
/// third host has a tunnel of its own, with two more addresses inside.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn hosts_are_found_in_the_gateways_own_tunnel_and_not_in_a_hosts() {
    let chain = Chain::new(1);
    let (inside, gateway, outside) = (chain.sender(), &chain.nodes[1], chain.receiver());
    let tunnel = |node: &Node, id: u8, [local, remote]: [&str; 2], host: u8| {
        node.run(&format!(
            "ip link add tunnel{id} up type vxlan id {id} local {local} remote {remote} dstport 4789;
             ip address add 10.{id}.0.{host}/24 dev tunnel{id}"
        ));
    };
    inside.run("ip address add 10.0.0.11/24 dev right; ip address add 10.0.0.12/24 dev right");
    for (node, id, own) in [(gateway, 8, "10.0.1.1"), (inside, 9, "10.0.0.1")] {
        tunnel(node, id, [own, "10.0.1.2"], 1);
        tunnel(outside, id, ["10.0.1.2", own], 2);
    }
    inside.run("ip address add 10.9.0.3/24 dev tunnel9");
    outside.run("ip route add 10.0.0.11 via 10.8.0.1");
    gateway.run(
        "nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 0; };
              add rule ip nat out ip saddr 10.0.0.12 masquerade'",
    );
    let remark = gateway.attach("right", BOTH);
    let flows = [
        ("10.0.0.11:0", "10.8.0.2:1"),
        ("10.0.0.12:0", "10.8.0.2:2"),
        ("10.9.0.1:0", "10.9.0.2:1"),
        ("10.9.0.3:0", "10.9.0.2:2"),
    ]
    .map(|(from, to)| connect((inside, from), (outside, to), to));
    assert_lists_hosts(&remark, &flows, &["10.0.0.1", "10.0.0.11", "10.0.0.12"]);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn hosts_are_found_behind_masquerade_and_forwarded_ports_in_both_ip_versions() {
    let chain = Chain::new(1);
    let gateway = &chain.nodes[1];
    chain.sender().run(
        "ip address add 10.0.0.11/24 dev right; ip address add fd00::11/64 dev right nodad;
         ip address add fd00::12/64 dev right nodad",
    );
    gateway.run(
        "nft 'add table inet nat; add chain inet nat in { type nat hook prerouting priority 0; };
              add chain inet nat out { type nat hook postrouting priority 0; };
              add rule inet nat out ip6 saddr fd00::12 accept; add rule inet nat out oif right masquerade;
              add rule inet nat in iif right udp dport 80 dnat ip to 10.0.0.11:8080;
              add rule inet nat in iif right udp dport 80 dnat ip6 to [fd00::11]:8080'",
    );
    let remark = gateway.attach("right", BOTH);
    let (inside, outside) = (chain.sender(), chain.receiver());
    let sockets = [
        connect((inside, "10.0.0.1:0"), (outside, "10.0.1.2:1"), "10.0.1.2:1"),
        connect((inside, "[fd00::1]:0"), (outside, "[fd00:1::2]:1"), "[fd00:1::2]:1"),
        connect((inside, "[fd00::12]:0"), (outside, "[fd00:1::2]:2"), "[fd00:1::2]:2"),
        connect((outside, "10.0.1.2:0"), (inside, "10.0.0.11:8080"), "10.0.1.1:80"),
        connect((outside, "[fd00:1::2]:0"), (inside, "[fd00::11]:8080"), "[fd00:1::1]:80"),
    ];
    let shows = |expected: &[&str]| assert_lists_hosts(&remark, &sockets, expected);
    shows(&["10.0.0.1", "10.0.0.11", "fd00::1", "fd00::11", "fd00::12"]);
    remark.set("--nat off").succeeds();
    shows(&["10.0.1.1", "fd00:1::1", "fd00::12"]);
}

/// The bounds are wide, for a noisy machine; `cargo xtask compare` measures beside cake.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn behind_nat_and_a_modem_hosts_share_equally_and_calls_do_not_wait() {
    let flows = "--no-ecn --flows 1 --beside flows=24,host=1 --warm-up 6s --duration 5s";
    let outcome =
        remark(&format!("trial --let-idle --upload 20mbit --download 20mbit {flows}")).json();
    for link in [&outcome["upload"], &outcome["download"]] {
        let [one, many] = [0, 1].map(|host| number(&link["throughput_bps"][host]));
        assert_timed(one > 7e6 && one + many > 16e6, &outcome);
        assert_timed(
            link["call"]["lost"] == 0.0 && number(&link["call"]["mean_delay_ms"]) < 4.0,
            &outcome,
        );
    }
}
