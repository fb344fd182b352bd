//! The shaper beside cake, briefly. `cargo xtask compare` has the whole comparison.

use crate::support::*;

/// The rate is low enough for an emulated machine, and the bounds are wide enough for a noisy one.
#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn the_shaper_fills_the_link_and_keeps_a_call_as_quick_as_cake_does() {
    let trial = || {
        remark(
            "trial --let-idle --rate 4mbit --rtt 40ms --flows 4 --call --warm-up 3s --duration 5s",
        )
    };
    let [ours, cakes] =
        [trial().json(), trial().arg("--qdisc=cake bandwidth 4mbit besteffort flows").json()];
    let both = |field: &str| [&ours, &cakes].map(|it| number(it.pointer(field).unwrap()));
    let ([rate, cakes_rate], [delay, cakes_delay]) =
        (both("/throughput_bps"), both("/call/mean_delay_ms"));
    println!(
        "{rate} bit/s against {cakes_rate}; the call waits {delay:.1} ms against {cakes_delay:.1}"
    );
    // A full frame takes 3 ms.
    assert_timed(
        rate > 0.9 * cakes_rate && delay < cakes_delay + 3.0,
        (rate, cakes_rate, delay, cakes_delay),
    );
    assert_timed(ours["call"]["lost"] == 0.0, &ours["call"]);
}
