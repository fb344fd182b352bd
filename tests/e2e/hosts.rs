//! Interfaces that change, and hosts on which remark is not alone.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

const CERTAIN: &str = "--rate 1gbit --price 1000";

#[track_caller]
#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_interface_that_goes_down_or_is_renamed_is_followed() {
    let chain = Chain::new(0);
    let (node, mut remark) = (chain.sender(), chain.attach(0, "egress", CERTAIN));
    node.run("ip link set right down");
    remark.reports("down");
    node.run("ip link set right name wan mtu 1400; ip link set wan up");
    remark.interface = "wan".into();
    eventually("the new name shows", || {
        remark.status()["interface"] == "wan" && remark.problems().is_empty()
    });
    node.run("ping -Q2 -c1 -w20 10.0.0.2");
    assert_marks(&chain);
    node.remark("detach wan").succeeds();
    assert!(remark.wait().success() && node.snapshot("wan").starts_with("qdisc noqueue"));
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_interface_that_is_deleted_and_made_again_is_followed() {
    let chain = Chain::new(0);
    for (n, hook) in [(0, "egress"), (1, "ingress"), (1, "xdp")] {
        let remark = chain.attach(n, hook, "--rate 1gbit --price 1000 --not-ect pass");
        for round in 1..=2 {
            assert_marks(&chain);
            chain.sender().run("ip link delete right");
            eventually("it waits", || {
                remark.log().matches("was deleted; waiting").count() == round
            });
            chain.nodes[n]
                .remark(&format!("status {}", remark.interface))
                .fails(1, &["waits for it"]);
            remark.set(&format!("--target {round}ms")).succeeds();
            chain.rejoin();
            eventually("it is back", || remark.log().matches("attached to").count() == round + 1);
        }
        assert_marks(&chain);
        let status = remark.status();
        // The pings that find the neighbours may be marked too.
        assert!((150.0..160.0).contains(&number(&status["marked"])), "{status}");
        assert_eq!(status["target_ms"], 2.0);
        assert_eq!(chain.sender().snapshot("right").contains("tbf"), hook == "egress");
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn wait_attaches_once_the_interface_is_there_and_can_be_stopped_before() {
    let node = Node::new();
    let wait = |name: &str| {
        let remark = node.start(name, node.remark(&format!("attach {name} --wait --rate 5mbit")));
        remark.logs("is not there; waiting");
        remark
    };
    let (mut never, soon) = (wait("ppp1"), wait("ppp0"));
    node.remark("attach ppp0 --wait --rate 1mbit").fails(1, &[&format!("pid {}", soon.pid())]);
    node.remark("detach ppp1").succeeds();
    assert!(never.wait().success());
    let _tun = node.tun("ppp0");
    assert_eq!(soon.ready().status()["rate_bps"], 5_000_000);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn other_tc_filters_run_in_either_order_and_outlast_remark() {
    for (n, interface, hook) in [(0, "right", "egress"), (1, "left", "ingress")] {
        for remark_is_first in [true, false] {
            let chain = Chain::new(0);
            let node = &chain.nodes[n];
            let early = remark_is_first.then(|| chain.attach(n, hook, CERTAIN));
            // It copies UDP to a spare link, and then ends the chain of filters.
            node.run(&format!(
                "ip link add copy up type veth peer spare; ip link set spare up;
                 tc qdisc replace dev {interface} clsact; tc filter add dev {interface} {hook} protocol ip \
                 u32 match ip protocol 17 0xff action mirred egress mirror dev copy pass"
            ));
            let remark = early.unwrap_or_else(|| chain.attach(n, hook, CERTAIN));
            let copies = || node.run(&format!("tc -s filter show dev {interface} {hook}"));
            assert_marks(&chain);
            assert!(copies().contains(" 50 pkt"), "{}", copies());
            drop(remark);
            assert_eq!(chain.exchange(Family::V4, ECT_0, 50).of(ECT_0), 50);
            assert!(copies().contains(" 100 pkt") && !copies().contains("remark"), "{}", copies());
        }
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn remark_moves_ahead_of_a_program_that_hides_the_packets() {
    let chain = Chain::new(0);
    let remark = chain.attach(0, "egress", CERTAIN);
    let _rival = chain.sender().rival_first_at_egress("right");
    assert_eq!(chain.exchange(Family::V4, ECT_0, 50).of(CE), 0);
    eventually("marks are back", || chain.exchange(Family::V4, ECT_0, 50).of(CE) == 50);
    remark.logs("go past remark");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn another_xdp_program_is_never_displaced() {
    let node = Node::with_pair();
    let _rival = node.rival_at_xdp("left");
    let before = node.snapshot("left");
    node.remark("attach left --hook xdp --rate 1gbit")
        .fails(1, &["another XDP program", "--hook ingress"]);
    node.remark("check left --hook xdp --rate 1gbit").fails(1, &["hook"]);
    node.remark("detach left").succeeds();
    assert_eq!(node.snapshot("left"), before);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn status_warns_of_a_rate_that_is_too_high_and_not_of_a_right_one() {
    for queue in ["existing", "virtual"] {
        let chain = Chain::new(1);
        chain.nodes[1].run("tc qdisc add dev right root tbf rate 200kbit burst 3k limit 2m");
        let remark =
            chain.attach(1, "egress", &format!("--rate 200kbit --queue {queue} --price 0"));
        // A minute of queue.
        chain.flow(Family::V4, ECT_0).send(1_500, 1_000);
        remark.reports("long-queue");
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(remark.problems(), ["long-queue"]);
        remark.set("--rate 2mbit").succeeds();
        remark.reports("rate-too-high");
        let words = chain.nodes[1].remark("status").succeeds();
        assert!(words.contains("Mbit/s, so --rate 2mbit is too high"), "{words}");
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn what_another_version_left_is_named_and_cleared_only_on_request() {
    let node = Node::with_pair();
    let before = node.snapshot("left");
    node.run("tc qdisc add dev left root handle 524d: htb");
    node.remark("attach left --rate 1mbit")
        .fails(1, &["another version", "remark-ctl detach left"]);
    assert!(node.snapshot("left").contains("htb 524d:"));
    node.remark("detach left").succeeds();
    assert_eq!(node.snapshot("left"), before);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn check_reports_what_attach_would_meet_and_changes_nothing() {
    let node = Node::with_pair();
    node.run("ip link set left mtu 9000; tc qdisc add dev right root handle 1: htb");
    let before = [node.snapshot("left"), node.snapshot("right")];
    let bad = config("rate = '1mbit'\ntagret = '1ms'");
    let assert_finds = |launcher: &str,
                        arguments: &str,
                        code,
                        (check, result, words): (&str, &str, &str)| {
        let output =
            node.remark_through(launcher, &format!("check --json {arguments}")).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let found =
            report["checks"].as_array().unwrap().iter().find(|it| it["check"] == check).unwrap();
        assert!(
            found["result"] == result && found["detail"].as_str().unwrap().contains(words),
            "{found}"
        );
        assert!(output.status.code() == Some(code) && report["ok"] == (code == 0), "{report}");
    };
    for (arguments, code, finding) in [
        ("", 0, ("program", "ok", "accepts the program")),
        ("left --rate 1mbit", 0, ("queue", "ok", "queue shape")),
        ("right --rate 1mbit", 0, ("queue", "ok", "queue existing")),
        ("right --rate 1mbit --queue shape", 1, ("queue", "failed", "htb")),
        ("left", 1, ("queue", "failed", "--rate")),
        ("left --rate 1mbit --hook xdp", 0, ("hook", "warning", "MTU of 9000")),
        ("lift", 1, ("interface", "failed", "such as left")),
        ("--metrics 192.0.2.1:9464", 1, ("metrics", "failed", "cannot listen")),
        (&format!("--config {}", bad.path().display()), 2, ("settings", "failed", "line 2")),
    ] {
        assert_finds("", arguments, code, finding);
    }
    assert_finds("setpriv --bounding-set -all", "", 1, ("privileges", "failed", "CAP_BPF"));
    assert_eq!([node.snapshot("left"), node.snapshot("right")], before);
    let mut remark = node.attach("left", "--rate 1mbit");
    assert_finds("", "left --rate 1mbit", 1, ("instance", "failed", &remark.pid().to_string()));
    remark.signal(Signal::SIGKILL);
    remark.wait();
    assert_finds("", "left --rate 1mbit", 0, ("instance", "warning", "was killed"));
}

/// The daemon is frozen meanwhile, so it never finds the interface missing.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_interface_that_leaves_and_comes_straight_back_is_equipped_again() {
    let (chain, elsewhere) = (Chain::new(0), Node::new());
    let (node, remark) = (chain.sender(), chain.attach(0, "egress", CERTAIN));
    let (index, far) = (node.index_of("right"), &chain.receiver().name);
    let round_trip = format!(
        "ip link set right netns {0}; ip -n {0} link set right netns {1}",
        elsewhere.name, node.name
    );
    let same_index = format!(
        "ip link delete right; ip link add right index {index} type veth peer left netns {far};
         ip -n {far} address add 10.0.0.2/24 dev left; ip -n {far} link set left up"
    );
    for (round, trip) in (2..).zip([round_trip, same_index]) {
        remark.signal(Signal::SIGSTOP);
        node.run(&format!("{trip}; ip address add 10.0.0.1/24 dev right; ip link set right up"));
        remark.signal(Signal::SIGCONT);
        eventually("it is back", || remark.log().matches("attached to").count() == round);
        node.run("ping -Q2 -c1 -w20 10.0.0.2");
        assert_marks(&chain);
        assert!(node.snapshot("right").contains("tbf 524d:"));
    }
    // Leaving a bridge is no such trip.
    node.run(
        "ip link add lan type bridge; ip link set right master lan; ip link set right nomaster",
    );
    assert_marks(&chain);
    assert_eq!(remark.log().matches("waiting for it").count(), 2);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_clock_that_is_behind_or_ahead_of_the_kernels_changes_nothing() {
    let chain = Chain::new(0);
    let uptime = || {
        std::fs::read_to_string("/proc/uptime")
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    eventually("the clock can be set back", || uptime() > 31.0);
    for offset in [-30, 30] {
        let (node, launcher) =
            (chain.sender(), format!("unshare --time --kill-child --monotonic={offset}"));
        let command =
            node.remark_through(&launcher, &format!("attach right {CERTAIN} --scheme value"));
        let mut remark = node.start("right", command).ready();
        let (flow, pid) =
            (chain.flow(Family::V4, ECT_0), Pid::from_raw(number(&remark.status()["pid"]) as i32));
        let marks = chain.exchange(Family::V4, ECT_0, 50).of(CE);
        kill(pid, Signal::SIGSTOP).unwrap();
        std::thread::sleep(Duration::from_secs(1));
        let expired = chain.exchange(Family::V4, ECT_0, 50).of(CE);
        kill(pid, Signal::SIGCONT).unwrap();
        if (marks, expired) == (50, 0) {
            eventually("a flow is listed", || {
                flow.send(10, 100);
                remark.status()["flows"][0].is_object()
            });
        }
        // unshare takes no SIGTERM while its child runs.
        node.remark("detach right").succeeds();
        remark.wait();
        assert_eq!((marks, expired), (50, 0), "{offset} s");
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_bridge_whose_ports_carry_the_traffic_is_reported() {
    let chain = Chain::new(1);
    let (bridge, near) = (&chain.nodes[1], chain.sender().tap("right"));
    bridge.run(
        "ip link add lan up type bridge; ip link set left master lan; ip link set right master lan",
    );
    assert!(bridge.remark("check lan --rate 1gbit").succeeds().contains("from port to port"));
    let send = |tap: &socket2::Socket| {
        let frame =
            [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0], &udp_packet(Family::V4, ECT_0, 500)[..]]
                .concat();
        (0..20).for_each(|_| _ = tap.send(&frame).unwrap());
    };
    for hook in HOOKS {
        let remark = bridge.attach("lan", &format!("--hook {hook} --rate 1gbit"));
        remark.logs("never passes its hooks");
        eventually("status reports it", || {
            send(&near);
            remark.problems() == ["bypassed"]
        });
        remark.logs("attach to the port");
    }
    // What the bridge itself floods to all its ports has passed the hook.
    let (remark, own, start) =
        (bridge.attach("lan", "--rate 1gbit"), bridge.tap("lan"), Instant::now());
    while start.elapsed() < Duration::from_millis(2_600) {
        send(&own);
        assert_eq!(remark.problems(), [""; 0]);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn with_no_rate_wait_waits_for_a_link_that_could_tell_it() {
    let node = Node::with_pair();
    node.run("ip link set right down");
    node.remark("attach left").fails(2, &["while it has no link", "--rate"]);
    let wait = || {
        let remark = node.start("left", node.remark("attach left --wait"));
        remark.logs("has no link yet");
        remark
    };
    let remark = wait();
    node.remark("status left").fails(1, &["has no link yet"]);
    node.remark("attach left --rate 1mbit").fails(1, &["already attached"]);
    remark.set("--rate 3mbit").succeeds();
    assert_eq!(remark.ready().status()["rate_bps"], 3_000_000);
    let mut remark = wait();
    node.run("ip link set right up");
    assert_eq!(remark.wait().code(), Some(2));
    remark.logs("no physical speed");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn generic_xdp_gives_back_the_offloads_that_it_took() {
    let node = Node::with_pair();
    let lro = || node.run("ethtool -k lan | grep large-receive");
    // The device below cannot give LRO, but the wish for it stays on record.
    node.run(
        "echo 0 >/proc/sys/net/ipv4/ip_forward; echo 0 >/proc/sys/net/ipv6/conf/all/forwarding;
              ip link add lan link left up type macvlan; ethtool -K lan lro on || true",
    );
    let before = lro();
    for becomes_router in [false, true] {
        let remark = node.attach("lan", "--hook xdp --rate 1gbit --price 0");
        let without = lro();
        assert!(without != before && remark.log().contains("LRO"), "{without}");
        if becomes_router {
            node.run("echo 1 >/proc/sys/net/ipv4/ip_forward");
        }
        node.remark("detach lan").succeeds();
        assert_eq!(&lro(), if becomes_router { &without } else { &before });
    }
}
