//! The shares and the utilisation that the papers' sources reach.

use crate::sources::{REM_LINK, TWO_LINK_CASES, through_one_link, through_two_links};

/// Of their links. A datagram of 1000 bytes is 1042 on the wire.
const PAYLOAD_BPS: f64 = 30e6 / 1.042;

/// Each goal in words, and whether it is met.
fn report(goals: &[(String, bool)]) {
    goals
        .iter()
        .for_each(|(goal, is_met)| println!("{}: {goal}", if *is_met { "met" } else { "missed" }));
    assert!(goals.iter().all(|(_, is_met)| *is_met), "a goal was missed");
}

#[test]
#[ignore = "needs root: cargo xtask targets sources"]
fn rem_sources_share_alike_and_fill_the_link_whatever_their_round_trip() {
    let (rates, queue_ms) =
        through_one_link(REM_LINK, &[10, 20, 30, 40, 50, 60].map(|millis| (millis, "")));
    let total: f64 = rates.iter().sum();
    let jain = total * total / (6.0 * rates.iter().map(|rate| rate * rate).sum::<f64>());
    let percent = total / PAYLOAD_BPS * 1e2;
    report(&[
        (format!("Jain's index {jain:.4} ≥ 0.98"), jain >= 0.98),
        (format!("utilisation {percent:.1} ≥ 95%"), percent >= 95.0),
        (format!("mean queue {queue_ms} ≤ 2 ms"), queue_ms <= 2.0),
    ]);
}

#[test]
#[ignore = "needs root: cargo xtask targets sources"]
fn sources_fill_the_first_of_two_links() {
    report(&TWO_LINK_CASES.map(|(link, flags, _)| {
        let [long, first, _] = through_two_links(link, flags);
        let percent = (long + first) / PAYLOAD_BPS * 1e2;
        (format!("utilisation {percent:.1} ≥ 85% {flags}"), percent >= 85.0)
    }));
}
