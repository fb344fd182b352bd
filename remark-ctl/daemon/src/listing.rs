//! Circuits and nodes as they are reported. The field names are the JSON of `subscribers`, and a promise.

use remark_control::subscribers::{CircuitUse, Subscribers, Use};
use remark_control::{Direction, Inside};
use serde::{Deserialize, Serialize};

use crate::instance::CircuitTable;

/// A longer list comes in pages, so that none holds up the price.
pub const PAGE: usize = 2_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Query {
    /// In place of circuits.
    pub nodes: bool,
    pub id: Option<String>,
    /// A part of the id, the name or the node's name, in any case; or an address.
    pub search: Option<String>,
    /// Only so many, with the most input first.
    pub busiest: Option<usize>,
    /// Where the page starts.
    pub from: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    pub members: Vec<Member>,
    pub next: Option<u32>,
    /// The pages of one table have the same.
    pub generation: u64,
}

/// A circuit, or a node. A node's id is its name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    pub name: String,
    /// The one above it.
    pub node: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub download: Option<Usage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<Usage>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    /// A circuit's Max, or a node's capacity. Null for a virtual node.
    pub plan_bps: Option<u64>,
    pub input_bps: u64,
    /// A node is full, or a circuit is held under its plan by one that is.
    pub limited: bool,
    /// These two are null for a node.
    pub allowed_bps: Option<u64>,
    pub price: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub marked: u64,
    pub dropped: u64,
}

impl Member {
    /// Those that are managed.
    pub fn directions(&self) -> impl Iterator<Item = (Direction, Usage)> + use<> {
        let both = [(Direction::Download, self.download), (Direction::Upload, self.upload)];
        both.into_iter().filter_map(|(direction, usage)| Some((direction, usage?)))
    }
}

/// `sides` has the same table for each direction.
pub fn list(sides: &[&CircuitTable], ln_phi: f64, query: &Query) -> Listing {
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
        let of = |side: &&CircuitTable| {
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

fn describe(sides: &[&CircuitTable], ln_phi: f64, is_node: bool, place: u32) -> Member {
    let bits = |bytes_per_second: f64| (bytes_per_second * 8.0).round() as u64;
    let usage = |inside| {
        let CircuitTable { steering, maps, .. } =
            sides.iter().find(|it| it.steering.inside == inside)?;
        let (plan, Use { totals, input, is_limited }, circuit) = if is_node {
            (
                steering.table.nodes[place as usize].capacities.map(|it| it.of(inside)),
                steering.node(place),
                None,
            )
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
