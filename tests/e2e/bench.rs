//! That the benchmarks measure what they claim to. Speed itself is not tested.

use crate::compatibility::record::assert_fields_kept;
use crate::support::*;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_program_benchmark_marks_fresh_packets() {
    let costs = remark("bench --json --scheme rem --price 2").json();
    assert_fields_kept("bench", &costs);
    for (hook, version) in [("egress", 4), ("egress", 6), ("xdp", 4), ("xdp", 6)] {
        let mut rows = costs.as_array().unwrap().iter();
        let row = rows.find(|row| row["hook"] == hook && row["ip_version"] == version).unwrap();
        // A reused buffer would be marked once, and be CE from then on.
        assert!((number(&row["marked_share"]) - 0.3056).abs() < 0.01, "{row}");
    }
    // A program that marks a third of its packets cannot cost as little as one that does nothing.
    for row in costs.as_array().unwrap() {
        assert_timed(number(&row["empty_ns"]) > 0.0 && number(&row["ratio"]) > 1.0, row);
    }
}

/// Whether a rung is within its bound depends on the machine, but the exit code must say which.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_ladder_fails_exactly_when_a_figure_is_past_its_bound() {
    let output = remark("bench --json --hook xdp --ladder qinq").output().unwrap();
    let rows: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
    let column = |name: &str| rows.iter().map(|row| number(&row[name])).collect::<Vec<_>>();
    let (ratios, bounds) = (column("ratio"), column("bound"));
    assert_eq!(column("flows"), [1.0, 1_000.0, 100_000.0]);
    assert_eq!(bounds[..2], [1.5, 1.5]);
    assert_near("the bound with the most flows", bounds[2], ratios[0] + 0.3, 1e-9);
    let is_past = ratios.iter().zip(bounds).any(|(ratio, bound)| *ratio > bound);
    assert_eq!(output.status.code(), Some(is_past.into()), "{rows:?}");
    remark("bench --ladder nonesuch").fails(2, &["no rung", "nonesuch"]);
    remark("bench --ladder --fair off").fails(2, &["leave out fair"]);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_live_generator_sends_through_remark() {
    // A shaper at 512 kbit/s lets out 1,000 frames of 64 bytes a second.
    let shaped = remark("bench --live --json --queue shape --rate 512kbit --price 0").json();
    assert_fields_kept("bench-live", &shaped);
    assert_timed((500.0..1_500.0).contains(&number(&shaped["with_pps"])), &shaped);
    assert_timed(number(&shaped["without_pps"]) > 2_000.0, &shaped);
    let at_xdp = remark("bench --live --json --hook xdp").json();
    assert_timed(number(&at_xdp["with_pps"]) > 2_000.0, at_xdp);
}

/// `cargo xtask test --vm` has the module; elsewhere this tests the refusal.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn pktgen_sends_to_the_named_destination_or_says_that_it_is_missing() {
    let chain = Chain::new(0);
    let mut bench =
        chain.sender().remark("bench --pktgen right --dst 10.0.0.2 --json --price 1000");
    if !std::path::Path::new("/proc/net/pktgen").exists() {
        return bench.fails(1, &["modprobe pktgen", "--live"]);
    }
    let before = chain.sender().snapshot("right");
    let rates = bench.json();
    assert!(number(&rates["without_pps"]) > 0.0 && number(&rates["with_pps"]) > 0.0, "{rates}");
    for field in ["IpExtInECT0Pkts", "IpExtInCEPkts"] {
        assert!(chain.receiver().counter(field) > 1_000.0, "{field}");
    }
    assert_eq!(chain.sender().snapshot("right"), before);
    chain.sender().command("test -e /proc/net/pktgen/right@0").fails(1, &[]);
}
