//! A price for each class.

use crate::sources::through_one_link;
use crate::support::*;

const COUNT: u32 = 10_000;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_first_class_that_matches_sets_the_price_and_classes_change_live() {
    let first = config(
        "class = [{name = 'calls', dscp = 'ef', epsilon = 9}, {name = 'v6', prefix = 'fd00:1::/64', epsilon = 3},
                  {name = 'udp', proto = 'udp', port = '1-65535', epsilon = 0.5}]",
    );
    let second = config(
        "class = [{name = 'tcp', proto = 'tcp'}, {name = 'v6', prefix = 'fd00::1', epsilon = 6}]",
    );
    let chain = Chain::new(1);
    for (hook, scheme) in [("egress", "rem"), ("xdp", "mlp --match proto=tcp")] {
        let remark = chain.attach(
            1,
            hook,
            &format!(
                "--rate 10gbit --price 1 --scheme {scheme} --config {}",
                first.path().display()
            ),
        );
        let marks = |family, epsilon: f64| {
            let marks = chain.exchange(family, ECT_0, COUNT).of(CE);
            assert_share(
                marks,
                COUNT,
                1.0 - 1.2_f64.powf(-epsilon),
                &format!("{family:?} at {hook}"),
            );
            marks
        };
        let counted = |field: &str| -> Vec<f64> {
            remark.status()["classes"]
                .as_array()
                .unwrap()
                .iter()
                .map(|class| number(&class[field]))
                .collect()
        };
        let (v4, v6) = (marks(Family::V4, 0.5), marks(Family::V6, 3.0));
        assert_eq!(counted("marked"), [0, v6, v4].map(f64::from));
        assert_eq!(counted("packets")[2], f64::from(COUNT));

        remark.set(&format!("--config {}", second.path().display())).succeeds();
        marks(Family::V4, 1.0);
        let more = marks(Family::V6, 6.0);
        assert_eq!(counted("marked"), [0, v6 + more].map(f64::from));
        assert_eq!(counted("price"), [1.0, 6.0]);
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn rem_sources_get_rates_in_inverse_proportion_to_epsilon() {
    // These keep the load far from the tangent's pole, where a late burst has all packets marked.
    let file = config(
        "class = [{name = 'cheap', port = 5000, epsilon = 1}, {name = 'dear', port = 5001, epsilon = 2}]",
    );
    for law in ["rem --target 1ms", "tangent"] {
        let link = format!("--rate 30mbit --law {law} --config {}", file.path().display());
        // From the default least rate, a source takes seconds to get over a burst of marks.
        let (rates, _) = through_one_link(&link, &[(20, "--weight 2 --min-rate 2mbit"); 2]);
        assert_timed_near(&format!("the ratio under {law}"), rates[0] / rates[1], 2.0, 0.1);
    }
}
