//! Subscribers in the simulator, against the rule by which a node is shared.

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};

/// The `flows` of a run on one link, which has these circuits under this network.
fn simulate(circuits: &str, network: Value, tables: &str) -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let header = "Circuit ID,Parent Node,IPv4,Upload Min Mbps,Upload Max Mbps,Download Max Mbps";
    let link = "duration = '40s'\nwarm-up = '20s'\n[[link]]\nrate = '100mbit'\nsubscribers = 'plans.csv'\nnetwork = 'nodes.json'";
    for (name, text) in [
        ("plans.csv", format!("{header}\n{}", circuits.replace(' ', "\n"))),
        ("nodes.json", network.to_string()),
        ("other.csv", format!("{header}\na,,10.0.0.1,0,3,1")),
        ("run.toml", format!("{link}\n{tables}")),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let output = cargo_bin_cmd!("remark-ctl")
        .args(["sim", "--json"])
        .arg(folder.path().join("run.toml"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut results: Value = serde_json::from_slice(&output.stdout).unwrap();
    serde_json::from_value(results["runs"][0]["flows"].take()).unwrap()
}

fn tcp(host: u8, count: u32) -> String {
    format!(
        "[[flow]]\nalgorithm = 'cubic'\necn = false\nrtt = '20ms'\nsource = '10.0.0.{host}'\ncount = {count}\n"
    )
}

fn constant(host: u8, rate: &str, bytes: u32) -> String {
    format!(
        "[[flow]]\nalgorithm = 'constant'\necn = false\nsource = '10.0.0.{host}'\nrate = '{rate}'\npacket-size = {bytes}\n"
    )
}

#[track_caller]
fn assert_megabits(flows: &[Value], expected: &[f64], tolerance: f64) {
    let rates: Vec<_> = flows.iter().map(|it| it["goodput_bps"].as_f64().unwrap() / 1e6).collect();
    assert!(
        rates
            .iter()
            .zip(expected)
            .all(|(rate, expected)| (rate / expected - 1.0).abs() <= tolerance),
        "{rates:?}"
    );
}

#[test]
fn each_full_node_is_shared_at_any_depth_and_what_one_leaves_goes_to_the_others() {
    // Ten levels, of which the first holds 30 Mbit/s and the last 6.
    let node = |level: u32, children: Value| {
        let rate = [(1, 30), (10, 6)].iter().find(|it| it.0 == level).map_or(1_000, |it| it.1);
        json!({level.to_string(): {"downloadBandwidthMbps": 1, "uploadBandwidthMbps": rate, "children": children}})
    };
    let network = (1..=10).rev().fold(json!({}), |children, level| node(level, children));
    let circuits = "a,10,10.0.0.1,1,10,1 b,10,10.0.0.2,1,30,1 c,5,10.0.0.3,8,20,1 d,1,10.0.0.4,0,40,1 e,1,10.0.0.5,5,50,1";
    let tables =
        [tcp(1, 1), constant(2, "30mbit", 1514), tcp(3, 1), tcp(4, 8), constant(5, "1mbit", 500)]
            .concat();
    // 1 + 10x and 1 + 30x come to 6. Of the 30, that and the modest circuit leave 23 for 8 + 20y and 40y.
    assert_megabits(&simulate(circuits, network, &tables), &[2.0, 4.0, 13.0, 10.0, 1.0], 0.03);
}

#[test]
fn inside_a_circuit_a_call_loses_nothing_and_tcp_has_as_much_as_a_flood() {
    let tables = [constant(1, "80kbit", 200), constant(1, "50mbit", 1514), tcp(1, 1)].concat();
    let flows = simulate("a,,10.0.0.1,0,10,1", json!({}), &tables);
    assert_megabits(&flows[..1], &[0.08], 0.002);
    assert_megabits(&flows[1..], &[4.96, 4.96], 0.1);
}

#[test]
fn a_full_link_leaves_a_tenth_to_traffic_of_no_circuit() {
    let flows = simulate(
        "a,,10.0.0.1,0,100,1 b,,10.0.0.2,0,200,1",
        json!({}),
        &[tcp(1, 2), tcp(2, 2), tcp(9, 4)].concat(),
    );
    assert_megabits(&flows[..2], &[28.0, 56.0], 0.03);
    assert!(flows[2]["goodput_bps"].as_f64().unwrap() >= 10e6, "{}", flows[2]);
}

#[test]
fn under_equal_sharing_a_plan_is_only_a_limit() {
    let circuits = "a,,10.0.0.1,0,10,1 b,,10.0.0.2,0,100,1 c,,10.0.0.3,0,100000,1";
    let tables = ["sharing = 'equal'\n".into(), tcp(1, 2), tcp(2, 2), tcp(3, 16)].concat();
    assert_megabits(&simulate(circuits, json!({}), &tables), &[10.0, 42.0, 42.0], 0.03);
}

#[test]
fn a_change_of_the_file_changes_the_plan() {
    let tables = tcp(1, 2) + "[[change]]\nat = '15s'\nsubscribers = 'other.csv'";
    assert_megabits(&simulate("a,,10.0.0.1,0,10,1", json!({}), &tables), &[3.0], 0.03);
}
