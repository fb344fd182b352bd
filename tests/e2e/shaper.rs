//! The shaper never stops a link, whoever changes it.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::support::*;

/// Patient enough for an emulated machine.
const DRAIN_TIME: Duration = Duration::from_secs(20);

/// The daemon is frozen after each change, so no repair can hide a packet that it has stranded.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_change_of_settings_strands_and_loses_no_offloaded_packet() {
    let chain = Chain::new(0);
    let (node, flow) = (chain.sender(), chain.flow(Family::V4, ECT_0));
    for (before, change) in [
        ("--rate 100mbit", "--rate 50mbit"),
        ("--rate 100mbit", "--overhead 38 --mpu 84"),
        ("--rate 100mbit --scheme value", "--rate 20mbit --overhead 18"),
    ] {
        // The target makes the buffer hold two seconds.
        let remark = chain.attach(0, "egress", &format!("{before} --price 0 --target 100ms"));
        let bucket =
            || node.command("tc -json qdisc show dev right root").json()[0]["options"].take();
        let packets = if change.contains("20mbit") { 500 } else { 1_000 };
        flow.send_offloaded(packets, 8);
        remark.set(change).succeeds();
        remark.signal(Signal::SIGSTOP);
        println!("{change}: {} packets are queued", node.root_statistic("right", "qlen"));
        assert_eq!(flow.receive_within(8 * packets, DRAIN_TIME), 8 * packets, "{change}");
        remark.signal(Signal::SIGCONT);
        if change.contains("--rate") {
            eventually("the bucket is as small as the rate allows", || {
                number(&bucket()["burst"]) < 6_300.0
            });
        }
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_smaller_mtu_strands_no_jumbo_frame() {
    let chain = Chain::new(0);
    chain.sender().run("ip link set right mtu 9000");
    chain.receiver().run("ip link set left mtu 9000");
    let _remark = chain.attach(0, "egress", "--rate 1mbit --price 0");
    let flow = chain.flow(Family::V4, ECT_0);
    flow.send(16, 8_000);
    chain.sender().run("ip link set right mtu 1500");
    assert_eq!(flow.receive_within(16, DRAIN_TIME), 16);
}

/// Waits until the queue has sent more than any bucket here holds, and returns how long that took.
fn time_to_move(node: &Node, interface: &str, keep_busy: impl Fn()) -> Duration {
    let (mut least, start) = (f64::MAX, Instant::now());
    eventually("the link moves", || {
        keep_busy();
        let root = node.command(&format!("tc -s -json qdisc show dev {interface} root")).json();
        let sent = root[0]["bytes"].as_f64().filter(|_| root[0]["handle"] == "524d:");
        least = least.min(sent.unwrap_or(f64::MAX));
        sent.is_some_and(|sent| sent > least + 70_000.0)
    });
    start.elapsed()
}

fn tc_changes(random: &mut fastrand::Rng) -> Vec<String> {
    let tbf = "qdisc change dev right root handle 524d: tbf";
    let (rate, bytes) = (random.u32(10..200), random.u32(1_600..5_000));
    vec![
        format!("{tbf} rate {rate}mbit burst {bytes} latency 100ms"),
        format!("{tbf} rate {rate}mbit burst 500 limit 1000"),
        format!("{tbf} rate 8bit burst {bytes} limit 1m"),
        "class change dev right parent 524e: classid 524e:1 htb rate 1kbit burst 1600 quantum 1514"
            .into(),
        "qdisc change dev right parent 524e:1 bfifo limit 1".into(),
        "qdisc del dev right parent 524d:1".into(),
        "qdisc del dev right root".into(),
    ]
}

/// Makes each change once the last has been mended. Returns the longest that the link stood still.
pub fn under_load(
    mut change: impl FnMut(&Chain, &Instance, &mut dyn FnMut(&str)),
) -> (Duration, String) {
    let chain = Chain::new(1);
    let remark = chain.attach(1, "egress", "--rate 100mbit");
    // TCP may be in a timeout after a change that lost packets, so datagrams keep the link busy.
    let (bulk, flow) = (chain.bulk(4, "cubic"), chain.flow(Family::V4, ECT_0));
    let mut longest = (Duration::ZERO, String::new());
    change(&chain, &remark, &mut |what| {
        println!("{what}");
        longest = longest
            .clone()
            .max((time_to_move(&chain.nodes[1], "right", || flow.send(10, 1_000)), what.into()));
    });
    let before = bulk.received_bytes();
    eventually("TCP goes on", || bulk.received_bytes() > before + 5_000_000);
    assert!(
        !remark.problems().iter().any(|it| ["stalled", "qdisc-replaced"].contains(&it.as_str()))
    );
    longest
}

fn random_changes(seed: u64, count: u32) -> (Duration, String) {
    let mut random = fastrand::Rng::with_seed(seed);
    under_load(|chain, remark, moves| {
        let router = &chain.nodes[1];
        let mut others = Vec::new();
        for _ in 0..count {
            if others.is_empty() {
                others = tc_changes(&mut random);
                random.shuffle(&mut others);
            }
            let words = match random.u32(..10) {
                0..3 => format!(
                    "set right --rate {}mbit",
                    random.choice([5, 10, 50, 100, 300, 1_000]).unwrap()
                ),
                3 => format!(
                    "set right --overhead {}",
                    random.choice(["off", "18", "38", "-20"]).unwrap()
                ),
                4 => format!(
                    "set right --mpu {} --scheme {}",
                    random.choice(["off", "84"]).unwrap(),
                    random.choice(["rem", "value"]).unwrap()
                ),
                5 => format!("ip link set right mtu {}", random.choice([1_500, 9_000]).unwrap()),
                6 => format!(
                    "ethtool -K right tso {0} gso {0}",
                    random.choice(["on", "off"]).unwrap()
                ),
                _ => format!("tc {}", others.pop().unwrap()),
            };
            let mut command = if words.starts_with("set") {
                router.remark(&words)
            } else {
                router.command(&words)
            };
            // A repair may still be under way, and have the qdisc that tc is to change.
            eventually(&words, || {
                command.output().unwrap().status.success() || {
                    assert!(words.starts_with("tc"), "{words}: {}", remark.log());
                    false
                }
            });
            moves(&words);
        }
        remark.set("--rate 100mbit").succeeds();
    })
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn random_changes_under_load_never_stop_the_link() {
    random_changes(1, 30);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_link_moves_within_a_second_of_any_change() {
    let longest = random_changes(2, 60);
    println!("the longest wait: {longest:?}");
    assert_timed(longest.0 < Duration::from_secs(1), longest);
}

/// tbf sleeps until its next packet is due, even if its rate is raised meanwhile, and only a new packet wakes
/// it. A price for the stopped queue would drop that one.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_mended_shaper_is_woken_by_the_next_packet() {
    let chain = Chain::new(0);
    // A router solicitation would wake the shaper too.
    chain.sender().run("sysctl -q net.ipv6.conf.right.disable_ipv6=1");
    // The price rises until the repair, which can take long on a busy machine. It then falls with the rate.
    let remark = chain.attach(0, "egress", "--rate 200mbit --law pc3 --gamma 1");
    let flow = chain.flow(Family::V4, NOT_ECT);
    remark.signal(Signal::SIGSTOP);
    chain
        .sender()
        .run("tc qdisc change dev right root handle 524d: tbf rate 8bit burst 2k limit 1m");
    flow.send(100, 1_000);
    remark.signal(Signal::SIGCONT);
    remark.logs("was changed from outside");
    std::thread::sleep(Duration::from_secs(1));
    assert!(chain.sender().root_statistic("right", "backlog") > 90_000.0);
    flow.send(1, 1_000);
    assert_eq!(flow.receive_within(101, DRAIN_TIME), 101);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn four_flows_follow_a_lower_rate_and_an_overhead() {
    let _cpu = AwakeCpu::take();
    let chain = Chain::new(1);
    let (remark, bulk) = (chain.attach(1, "egress", "--rate 100mbit"), chain.bulk(4, "cubic"));
    bulk.rate(Duration::from_secs(1));
    let rates = [
        ("--rate 50mbit", 50e6),
        ("--rate 100mbit", 100e6),
        ("--overhead 38", 100e6 * 1514.0 / 1538.0),
    ]
    .map(|(change, expected)| {
        remark.set(change).succeeds();
        (change, bulk.rate(Duration::from_secs(1)), expected)
    });
    assert!(!remark.log().contains("warning"), "{}", remark.log());
    rates
        .into_iter()
        .for_each(|(change, rate, expected)| assert_timed_near(change, rate, expected, 0.05));
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_operators_queue_that_stands_still_is_reported_and_left_alone() {
    let chain = Chain::new(0);
    let (node, tbf) = (chain.sender(), "dev right root handle 1: tbf limit 1m rate");
    node.run(&format!("tc qdisc add {tbf} 100kbit burst 20k"));
    let remark = chain.attach(0, "egress", "--rate 1mbit --price 0");
    chain.flow(Family::V4, ECT_0).send_offloaded(50, 8);
    node.run(&format!("tc qdisc change {tbf} 1mbit burst 3k"));
    let before = node.snapshot("right");
    remark.reports("stalled");
    remark.logs("no packet leaves the queue on right");
    assert_eq!(node.snapshot("right"), before);
    node.run(&format!("tc qdisc change {tbf} 1mbit burst 20k"));
    eventually("all is well", || remark.problems().is_empty());
}
