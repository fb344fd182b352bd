//! The controller against real kernel TCP. The margins are wide, for a noisy machine;
//! `cargo xtask targets` measures against the tight ones.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::*;

#[track_caller]
fn assert_holds(outcome: &Value, least_utilisation: f64, most_delay_ms: f64) {
    let figures = ["utilisation", "mean_delay_ms", "marks", "retransmissions"]
        .map(|key| number(&outcome[key]));
    println!("utilisation, delay, marks, retransmissions: {figures:?}");
    assert_timed(
        (least_utilisation..1.03).contains(&figures[0]) && figures[1] <= most_delay_ms,
        figures,
    );
}

/// Under the fair price a probe goes ahead of the queue, so only the flows' own delay shows that.
#[track_caller]
fn assert_flows_wait_at_most(outcome: &Value, most_ms: f64) {
    assert_timed(number(&outcome["flow_delay_ms"]) <= most_ms, &outcome["flow_delay_ms"]);
}

/// With one price for all.
fn trial(load: &str) -> Value {
    remark(&format!("trial --let-idle --fair off --rate 20mbit --duration 5s {load}")).json()
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_demo_turns_a_bloated_link_into_a_short_queue() {
    let out = tempfile::tempdir().unwrap();
    let demo = remark("demo --json --out").arg(out.path()).json();
    let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    for words in ["without remark", "with remark", "delay of a call", "each flow", "bbr"] {
        assert!(read("demo.svg").contains(words), "{words}");
    }
    // A header, and a row for each 100 ms of both runs.
    assert_eq!(read("demo.csv").lines().count(), 1 + 2 * 150);
    assert_eq!(demo["without"]["marks"], 0);
    assert!(number(&demo["with"]["marks"]) > 20.0);
    // No link carries more than its rate, and the bucket's millisecond.
    let series = ["without", "with"].iter().flat_map(|run| demo[run]["series"].as_array().unwrap());
    let peak = series.map(|point| number(&point["throughput_bps"])).fold(0.0, f64::max);
    assert_timed((99e6..105e6).contains(&peak), peak);
    assert_timed(
        number(&demo["without"]["mean_delay_ms"]) > 100.0,
        &demo["without"]["mean_delay_ms"],
    );
    assert_holds(&demo["with"], 0.85, 8.0);
    assert_flows_wait_at_most(&demo["with"], 10.0);
    // A stall of the machine can set off a tail-loss probe in each flow with ECN.
    let [cubic, bbr] = [0, 1].map(|group| &demo["with"]["groups"][group]);
    assert_timed(number(&cubic["retransmissions"]) <= 16.0, cubic);
    assert_timed_near("BBR's rate", number(&bbr["throughput_bps"][0]), 100e6 / 9.0, 0.2);
    assert_timed(demo["with"]["call"]["lost"] == 0.0, &demo["with"]["call"]);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn flows_without_ecn_are_held_by_drops() {
    let outcome = trial("--no-ecn --flows 4");
    assert!(outcome["marks"].as_u64() < outcome["retransmissions"].as_u64());
    assert_holds(&outcome, 0.8, 12.0);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_virtual_queue_at_xdp_keeps_the_real_one_nearly_empty() {
    assert_holds(&remark("trial --hook xdp --duration 5s").json(), 0.9, 3.0);
}

/// The round trip is microseconds, and no real queue lengthens it.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_virtual_queue_holds_flows_over_a_bare_veth() {
    let shares =
        [("xdp", "cubic"), ("ingress", "cubic"), ("ingress", "bbr")].map(|(hook, congestion)| {
            let chain = Chain::new(0);
            let (_remark, bulk) =
                (chain.attach(1, hook, "--rate 50mbit"), chain.bulk(4, congestion));
            bulk.rate(Duration::from_secs(1));
            let share = bulk.rate(Duration::from_secs(6)) / 50e6;
            println!("{congestion} at {hook}: {:.1}% of the rate", share * 1e2);
            share
        });
    assert_timed(shares.iter().all(|share| (0.9..1.0).contains(share)), shares);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn traffic_that_ignores_marks_is_held_by_overload_protection() {
    assert_holds(&trial("--flows 0 --flood 2"), 0.85, 25.0);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn bbr_is_held_at_the_target() {
    assert_holds(&trial("--congestion bbr"), 0.85, 9.0);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn offloaded_packets_are_held_too() {
    let outcome = remark("trial --offloads --rtt 2ms --duration 5s").json();
    assert_holds(&outcome, 0.85, 9.0);
    assert_flows_wait_at_most(&outcome, 11.0);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn an_interrupted_demo_leaves_no_process() {
    for whole_group in [true, false] {
        let mut command = remark("demo --rate 5mbit --warm-up 0s --duration 3s");
        let mut demo = command.process_group(0).stderr(Stdio::null()).spawn().unwrap();
        let children = format!("/proc/{0}/task/{0}/children", demo.id());
        let mut child = String::new();
        eventually("the demo has attached remark", || {
            child = std::fs::read_to_string(&children).unwrap().trim().to_owned();
            !child.is_empty()
        });
        // A terminal's Ctrl-C reaches the group; a supervisor's SIGKILL reaches the demo alone.
        let pid = Pid::from_raw(demo.id().cast_signed());
        if whole_group { killpg(pid, Signal::SIGINT) } else { kill(pid, Signal::SIGKILL) }.unwrap();
        assert!(demo.wait().unwrap().signal().is_some());
        // A process that has ended holds no namespace, and the demo's have no other holder.
        eventually("its child has ended", || {
            std::fs::read_link(format!("/proc/{child}/ns/net")).is_err()
        });
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_demo_gives_a_pipe_no_progress() {
    let output =
        remark("demo --rate 10mbit --flows 1 --warm-up 0s --duration 1500ms").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        String::from_utf8(output.stderr).unwrap(),
        "running without remark\nrunning with remark\n"
    );
}
