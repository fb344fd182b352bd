//! What must not hold up the price: a log that nobody reads, the kernel's lock, and a slow start.

use std::io::{Read, Write};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::metrics::{ADDRESS, value};
use crate::support::*;

/// Longer than a price lasts.
const EXPIRY: Duration = Duration::from_secs(1);

#[track_caller]
#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_full_pipe_on_standard_error_holds_up_nothing() {
    let (chain, settings) = (Chain::new(0), config("price = 1000"));
    let (node, before) = (chain.sender(), chain.sender().snapshot("right"));
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    let mut command =
        node.remark(&format!("attach right --rate 1gbit --config {}", settings.path().display()));
    command.stderr(writer.try_clone().unwrap());
    let mut remark = node.start_unlogged("right", command);
    let mut log = String::new();
    while !log.contains("attached to") {
        let mut some = [0; 4_096];
        let length = reader.read(&mut some).unwrap();
        log += &String::from_utf8_lossy(&some[..length]);
    }
    // All that a pipe holds.
    writer.write_all(&[b'x'; 1 << 16]).unwrap();

    std::fs::write(&settings, "price = 2000").unwrap();
    remark.signal(Signal::SIGHUP);
    sleep(EXPIRY);
    assert_marks(&chain);
    eventually("the file is in force", || remark.status()["price"] == 2000.0);
    remark.signal(Signal::SIGTERM);
    assert!(remark.wait().success());
    assert_eq!(node.snapshot("right"), before);
}

/// Every netlink request is a `sendto`, in which the kernel waits for its lock. strace stands in for
/// whoever holds that, since the real lock is the whole machine's.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_netlink_request_that_waits_or_fails_neither_stops_the_price_nor_ends_the_daemon() {
    let chain = Chain::new(0);
    let node = chain.sender();
    let mut remark = node.attach(
        "right",
        &format!("--upload 1gbit --download 1gbit --price 1000 --metrics {ADDRESS}"),
    );
    let problem = |kind: &str| value(&node.http_get(ADDRESS, "/metrics").unwrap(), "problem", kind);
    for fault in ["delay_enter=4s", "error=ENOBUFS"] {
        let line = format!(
            "strace -f -o /dev/null -e trace=sendto -e inject=sendto:{fault} -p {}",
            remark.pid()
        );
        let strace = node.start("", node.command(&line));
        strace.logs("attached");
        sleep(EXPIRY);
        assert!(remark.exit().is_none(), "{}", remark.log());
        assert_marks(&chain);
        eventually("it says that it cannot read", || problem("unreadable") == 1.0);
        assert_marks(&chain);
        drop(strace);
        eventually("it reads again", || problem("unreadable") == 0.0);
    }
    assert_eq!(remark.log().matches("cannot read or mend right").count(), 2, "{}", remark.log());
    crate::gateway::assert_both_ways(&remark, node, chain.receiver(), "10.0.0.1");
    assert_timed(remark.problems().is_empty(), remark.problems());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_slow_start_is_no_late_controller() {
    stay_on_one_cpu();
    let node = Node::with_pair();
    let busy_loop = |_| {
        let mut command = Command::new("timeout");
        command.args(["60", "sh", "-c", "while :; do :; done"]);
        node.start("", command)
    };
    let busy: Vec<_> = (0..5).map(busy_loop).collect();
    let remark = node.attach("left", "--upload 19mbit --download 95mbit");
    drop(busy);
    sleep(Duration::from_millis(100));
    let status = remark.status();
    assert_timed(
        status["healthy"] == true && status["download"]["healthy"] == true,
        &status["problems"],
    );
}
