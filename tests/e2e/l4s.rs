//! L4S on the real kernel. DCTCP is in modules.rs, and `cargo xtask compare` measures beside fq_codel.

use std::thread::{scope, sleep};
use std::time::Duration;

use crate::support::*;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn each_mode_signals_ect_1_as_it_says_at_every_hook_and_status_counts_it_apart() {
    const PACKETS: u32 = 2_000;
    let hazard = 0.25 * 1.2_f64.ln();
    let classic = 1.0 - (-hazard).exp();
    for (hook, family) in [("egress", Family::V4), ("ingress", Family::V6), ("xdp", Family::V4)] {
        let chain = Chain::new(1);
        let remark = chain.attach(1, hook, "--rate 10gbit --price 0.25 --metrics 127.0.0.1:9464");
        assert_eq!(remark.status()["l4s"], "classic");
        assert_share(chain.exchange(family, ECT_1, PACKETS).of(CE), PACKETS, classic, hook);

        remark.set("--l4s off").succeeds();
        let tally = chain.exchange(family, ECT_1, PACKETS);
        assert_eq!(tally.of(CE), 0, "{hook}");
        assert_share(PACKETS - tally.of(ECT_1), PACKETS, classic, hook);

        remark.set("--l4s on").succeeds();
        let tally = chain.exchange(family, ECT_1, PACKETS);
        assert_eq!(tally.of(CE) + tally.of(ECT_1), PACKETS, "{hook}");
        assert_share(tally.of(CE), PACKETS, 2.0 * hazard.sqrt(), hook);
        assert_share(chain.exchange(family, ECT_0, PACKETS).of(CE), PACKETS, classic, hook);

        let status = remark.status();
        let count = |traffic: &str, key: &str| number(&status[traffic][key]);
        let counts = ["packets", "marked", "dropped"].map(|key| count("l4s_traffic", key));
        assert_eq!(counts, [PACKETS, tally.of(CE), 0].map(f64::from), "{status}");
        assert!(count("classic_traffic", "packets") >= 3.0 * f64::from(PACKETS), "{status}");
        assert_eq!(count("classic_traffic", "dropped"), number(&status["dropped"]));
        let text = chain.nodes[1].remark("status").succeeds();
        assert!(text.contains(&format!("l4s      {PACKETS} packets")), "{text}");
        let page = chain.nodes[1].http_get("127.0.0.1:9464", "/metrics").unwrap();
        let line = page
            .lines()
            .find(|it| it.starts_with("remark_traffic_packets_total") && it.contains("l4s"));
        assert!(line.unwrap().ends_with(&format!(" {PACKETS}")), "{page}");
    }
}

/// With no price, nothing but the shaper's order decides who gets through.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn l4s_goes_ahead_but_leaves_a_tenth_to_the_rest_also_after_a_change_of_rate() {
    stay_on_one_cpu();
    let chain = Chain::new(1);
    let remark = chain.attach(1, "egress", "--rate 40mbit --price 0 --l4s on");
    remark.set("--rate 2mbit").succeeds();
    let [classic, l4s] = [NOT_ECT, ECT_1].map(|ecn| chain.flow(Family::V4, ecn));
    classic.send(400, 1_000);
    l4s.send(800, 1_000);
    let take = || [&classic, &l4s].map(|flow| f64::from(flow.take_waiting()));
    sleep(Duration::from_millis(200));
    take();
    sleep(Duration::from_millis(1_500));
    let [classic, l4s] = take();
    assert_timed_near("the classic share", classic / (classic + l4s), 0.1, 0.3);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn prague_has_its_share_beside_cubic_with_a_short_queue_and_no_loss() {
    let _cpu = AwakeCpu::take();
    let chain = Chain::new(1);
    let remark = chain.attach(1, "egress", "--rate 30mbit");
    let (_sink, _cubic) = (chain.receiver().sink(5000), chain.bulk(1, "cubic"));
    let (report, status) = scope(|scope| {
        let (delay, time) = (Duration::from_millis(10), Duration::from_secs(9));
        let to = chain.sender().relay(scope, "10.0.1.2:5000", ECT_1, delay, time);
        let flags = "--algorithm prague --size 1400 --warm-up 4s --duration 8s --json";
        let mut send = chain.sender().remark(&format!("send {to} {flags}"));
        let report = scope.spawn(move || send.json());
        sleep(Duration::from_secs(7));
        let status = remark.status();
        (report.join().unwrap(), status)
    });
    let flow = &report["flows"][0];
    println!("{flow}\n{status}");
    assert_timed_near("Prague's rate", number(&flow["rate_bps"]), 15e6 * 1400.0 / 1442.0, 0.15);
    assert_timed(flow["lost"] == 0 && number(&flow["rtt_ms"]) < 12.0, flow);
    let heaviest = status["heaviest_flows"].as_array().unwrap();
    assert_timed(heaviest.iter().take(2).filter(|it| it["l4s"] == true).count() == 1, &status);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn send_marks_prague_as_l4s_over_both_versions() {
    let chain = Chain::new(1);
    let (remark, _sink) = (chain.attach(1, "egress", "--rate 1gbit"), chain.receiver().sink(5000));
    let mut acknowledged = 0.0;
    for family in [Family::V4, Family::V6] {
        let flags = "--algorithm prague --max-rate 2mbit --duration 1s --json";
        let to = chain.far_end(family, 5000);
        let report = chain.sender().remark(&format!("send {to} {flags}")).json();
        acknowledged += number(&report["flows"][0]["packets"]);
        assert!(number(&remark.status()["l4s_traffic"]["packets"]) >= acknowledged.max(10.0));
    }
}
