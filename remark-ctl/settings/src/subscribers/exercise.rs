//! Runs any bytes through the two parsers, for the property tests and the fuzzer.

use std::collections::HashSet;

use remark_common::state::circuit::NO_CIRCUIT;
use remark_control::subscribers::Subscribers;
use remark_types::canonical;

use super::circuits;
use super::faults::Faults;
use super::network::Network;
use crate::text::decode;
use crate::values::BadRows;

const NETWORK: &str = r#"{"North": {"downloadBandwidthMbps": 9, "id": "n", "name": "Hill",
    "children": {"Mast": {"virtual": true, "id": "m"}}}}"#;

fn text_of(input: &[u8]) -> Option<String> {
    decode(input.into(), Some(encoding_rs::WINDOWS_1252)).ok()
}

/// Takes `input` as ShapedDevices.csv. Panics if the parser does, if a table is not sound, or if
/// `--bad-rows` changes anything but what becomes of a file with bad rows.
pub fn circuits(input: &[u8]) {
    let Some(text) = text_of(input) else { return };
    for network in ["{}", NETWORK] {
        let [(strict, of_strict), (lenient, of_lenient)] =
            [BadRows::Refuse, BadRows::Skip].map(|mode| {
                let mut faults = Faults::new(mode);
                (circuits::parse(&text, Network::parse(network, &mut faults), &mut faults), faults)
            });
        assert_sound(&lenient);
        let is_clean = of_lenient.refusals.named.is_empty() && of_lenient.skipped.named.is_empty();
        assert_eq!(of_strict.refusals.named.is_empty(), is_clean);
        assert_eq!(strict.circuits.len(), if is_clean { lenient.circuits.len() } else { 0 });
        let lines = 1..=text.lines().count().max(1);
        assert!(of_strict.refusals.named.iter().all(|fault| lines.contains(&fault.line)));
    }
}

/// Takes `input` as network.json. Panics if the parser does, or if the tree is not sound.
pub fn network(input: &[u8]) {
    let Some(text) = text_of(input) else { return };
    let mut faults = Faults::new(BadRows::Refuse);
    let nodes = Network::parse(&text, &mut faults).nodes;
    if faults.refusals.named.is_empty() {
        assert_sound(&Subscribers { nodes, ..Subscribers::default() });
    }
}

/// What the controller and the packet path take for granted.
fn assert_sound(table: &Subscribers) {
    let (mut ids, mut names) = (HashSet::new(), HashSet::new());
    for circuit in &table.circuits {
        assert!(ids.insert(canonical(&circuit.id)));
        assert!(circuit.node.is_none_or(|node| (node as usize) < table.nodes.len()));
        for plan in [circuit.plans.download, circuit.plans.upload] {
            assert!(plan.min <= plan.max && plan.max.bits_per_second() >= 10_000);
        }
    }
    for (node, place) in table.nodes.iter().zip(0..) {
        assert!(names.insert(canonical(&node.name)) && place < node.end);
        let bound = node.parent.map_or(table.nodes.len() as u32, |it| table.nodes[it as usize].end);
        assert!(node.parent.is_none_or(|parent| parent < place) && node.end <= bound);
    }
    assert!(table.ranges.is_sorted_by(|one, next| one.start < next.start));
    let is_known = |slot| slot == NO_CIRCUIT || (slot as usize) < table.circuits.len();
    assert!(table.ranges.iter().all(|range| is_known(range.circuit)));
}
