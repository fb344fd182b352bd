//! Finds the circuits or nodes that a query asks for, and describes them.

use remark_control::Inside;
use remark_control::subscribers::{CircuitUse, Subscribers, Use};

use super::circuits::Table;
use crate::listing::{Listing, Member, Query, Usage};

/// A longer list comes in pages, so that none holds up the price.
const PAGE: usize = 2_000;

/// `sides` has the same table for each direction.
pub fn list(sides: &[&Table], ln_phi: f64, query: &Query) -> Listing {
    let table: &Subscribers = &sides[0].steering.table;
    let count = if query.nodes { table.nodes.len() } else { table.circuits.len() } as u32;
    let text = query.search.as_deref().map(|it| it.trim().to_lowercase());
    let owner = text.as_ref().and_then(|it| table.owner(it.parse().ok()?)).filter(|_| !query.nodes);
    let matches = |place: &u32| {
        let (id, name, node) = names(table, query.nodes, *place);
        let has =
            |text: &str| [Some(id), Some(name), node].iter().flatten().any(|it| contains(it, text));
        query.id.as_ref().is_none_or(|wanted| wanted == id)
            && text
                .as_deref()
                .is_none_or(|text| owner.map_or_else(|| has(text), |slot| slot == *place))
    };
    let member = |place: u32| describe(sides, ln_phi, query.nodes, place);
    let Some(most) = query.busiest else {
        let mut places = (query.from..count).filter(matches);
        let members = places.by_ref().take(PAGE).map(member).collect();
        return Listing { members, next: places.next(), generation: 0 };
    };
    let input = |place: u32| {
        let of = |side: &&Table| {
            if query.nodes { side.steering.node(place).input } else { side.steering.input(place) }
        };
        sides.iter().map(of).sum::<f64>() as u64
    };
    let busy = sides.iter().flat_map(|side| side.steering.busy()).copied();
    let mut places: Vec<_> = match query.nodes {
        true => (0..count).filter(matches).collect(),
        false => busy.filter(matches).chain((0..count).filter(matches).take(most)).collect(),
    };
    places.sort_by_cached_key(|place| (std::cmp::Reverse(input(*place)), *place));
    places.dedup();
    Listing { members: places.into_iter().take(most).map(member).collect(), ..Listing::default() }
}

/// The id, the name, and that of the node above.
fn names(table: &Subscribers, is_node: bool, place: u32) -> (&str, &str, Option<&str>) {
    let (id, name, above) = if is_node {
        let node = &table.nodes[place as usize];
        (&node.name, &node.name, node.parent)
    } else {
        let circuit = &table.circuits[place as usize];
        (&circuit.id, &circuit.name, circuit.node)
    };
    (id, name, above.map(|node| &*table.nodes[node as usize].name))
}

fn contains(text: &str, lowercase: &str) -> bool {
    if !text.is_ascii() || lowercase.is_empty() {
        return text.to_lowercase().contains(lowercase);
    }
    text.as_bytes()
        .windows(lowercase.len())
        .any(|part| part.eq_ignore_ascii_case(lowercase.as_bytes()))
}

fn describe(sides: &[&Table], ln_phi: f64, is_node: bool, place: u32) -> Member {
    let bits = |bytes_per_second: f64| (bytes_per_second * 8.0).round() as u64;
    let usage = |inside| {
        let Table { steering, maps, .. } = sides.iter().find(|it| it.steering.inside == inside)?;
        let (plan, Use { totals, input, is_limited }, circuit) = if is_node {
            (steering.table.nodes[place as usize].capacities.of(inside), steering.node(place), None)
        } else {
            let CircuitUse { used, allowed, exponent } = steering.circuit(place, &&**maps);
            (
                Some(steering.table.circuits[place as usize].plans.of(inside).max),
                used,
                Some((allowed, exponent)),
            )
        };
        Some(Usage {
            plan_bps: plan.map(|rate| rate.bits_per_second()),
            input_bps: bits(input),
            limited: is_limited,
            allowed_bps: circuit.map(|(allowed, _)| bits(allowed)),
            price: circuit.map(|(_, exponent)| exponent / ln_phi),
            packets: totals.packets,
            bytes: totals.bytes,
            marked: totals.marked,
            dropped: totals.dropped,
        })
    };
    let (id, name, node) = names(&sides[0].steering.table, is_node, place);
    Member {
        id: id.into(),
        name: name.into(),
        node: node.map(String::from),
        download: usage(Inside::Destination),
        upload: usage(Inside::Source),
    }
}
