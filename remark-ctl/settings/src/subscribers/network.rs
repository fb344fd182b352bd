//! network.json: the tree of nodes.

use std::collections::HashMap;
use std::fmt;

use remark_control::subscribers::{Both, Node};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::megabits::{self, Decimals};
use super::words::{check_length, key_of, quoted};
use crate::text::{Fault, Lines};

const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 65_536;
const CAPACITIES: [f64; 2] = [0.01, 1e7];

#[derive(Default)]
pub struct Network {
    pub nodes: Vec<Node>,
    /// Each with its place and its line.
    by_name: HashMap<Box<str>, (u32, usize)>,
    by_id: HashMap<String, u32>,
    /// Otherwise it is flat, and any name that a circuit gives is a node that limits nothing.
    is_listed: bool,
}

impl Network {
    pub fn parse(text: &str, faults: &mut Vec<Fault>) -> Self {
        let mut reader = Reader { text, lines: Lines::of(text), network: Self::default(), faults };
        match serde_json::from_str(text) {
            Ok(top) => reader.children(top, None, 1),
            Err(error) => {
                let cause = format!("this is not valid JSON: {error}");
                reader.faults.push(Fault { line: error.line().max(1), cause });
            }
        }
        Self { is_listed: !reader.network.nodes.is_empty(), ..reader.network }
    }

    /// The node that a row names. Its `id` counts first.
    pub fn find(&mut self, name: &str, id: &str, line: usize) -> Result<Option<u32>, String> {
        let known = self.by_id.get(id).or(self.by_name.get(name).map(|found| &found.0));
        match known {
            Some(place) => Ok(Some(*place)),
            None if self.is_listed && name.is_empty() && !id.is_empty() => {
                Err(format!("the network file has no node with the id {}", quoted(id)))
            }
            None if name.is_empty() || name.eq_ignore_ascii_case("none") => Ok(None),
            None if self.is_listed => Err(format!("the network file has no node {}", quoted(name))),
            None => self.add(name, None, line).map(Some),
        }
    }

    fn add(&mut self, name: &str, parent: Option<u32>, line: usize) -> Result<u32, String> {
        check_length("the node", name)?;
        if let Some((_, first)) = self.by_name.get(name) {
            return Err(format!("the node {} is at line {first} too", quoted(name)));
        }
        if self.nodes.len() == MAX_NODES {
            return Err(format!("there can be at most {MAX_NODES} nodes"));
        }
        let place = self.nodes.len() as u32;
        self.by_name.insert(name.into(), (place, line));
        self.nodes.push(Node { name: name.into(), parent, end: place + 1, capacities: None });
        Ok(place)
    }
}

struct Reader<'a> {
    text: &'a str,
    lines: Lines,
    network: Network,
    faults: &'a mut Vec<Fault>,
}

impl Reader<'_> {
    fn line(&self, value: &RawValue) -> usize {
        self.lines.at(value.get().as_ptr().addr() - self.text.as_ptr().addr())
    }

    fn refuse(&mut self, value: &RawValue, cause: String) {
        self.faults.push(Fault { line: self.line(value), cause });
    }

    fn members<'v>(
        &mut self,
        object: &'v RawValue,
        what: &str,
    ) -> Option<Vec<(String, &'v RawValue)>> {
        let members = serde_json::from_str::<Members>(object.get());
        members
            .map_err(|_| self.refuse(object, format!("{what} must be a JSON object")))
            .ok()
            .map(|it| it.0)
    }

    fn children(&mut self, object: &RawValue, parent: Option<u32>, depth: usize) {
        for (name, node) in self.members(object, "a set of nodes").unwrap_or_default() {
            if depth > MAX_DEPTH {
                return self.refuse(node, format!("nodes can lie at most {MAX_DEPTH} deep"));
            }
            match self.network.add(name.trim(), parent, self.line(node)) {
                Ok(place) => _ = self.node(node, place, depth),
                Err(cause) => self.refuse(node, cause),
            }
        }
    }

    fn node(&mut self, object: &RawValue, place: u32, depth: usize) -> Option<()> {
        let name = format!("the node {}", quoted(&self.network.nodes[place as usize].name));
        let mut members = HashMap::new();
        for (key, value) in self.members(object, &name)? {
            if members.insert(key_of(&key), value).is_some() {
                self.refuse(value, format!("{name} has {} twice", quoted(&key)));
            }
        }
        members.retain(|_, value| value.get() != "null");
        let text = |key: &str| {
            let raw = members.get(&key_of(key))?;
            Some(match serde_json::from_str(raw.get()) {
                Ok(Value::String(text)) => text.trim().to_owned(),
                _ => raw.get().to_owned(),
            })
        };
        if let Some(id) = text("id").filter(|id| !id.is_empty())
            && self.network.by_id.insert(id.clone(), place).is_some()
        {
            self.refuse(object, format!("{name} has the id {}, as another has", quoted(&id)));
        }
        let is = |key, word| text(key).is_some_and(|it| it.eq_ignore_ascii_case(word));
        if !is("virtual", "true") && !is("type", "virtual") {
            let [download, upload] = ["downloadBandwidthMbps", "uploadBandwidthMbps"].map(|key| {
                let rate = text(key).ok_or_else(|| "it is missing".to_owned());
                let rate = rate.and_then(|it| {
                    megabits::within(megabits::parse(&it, Decimals::Point)?, CAPACITIES)
                });
                let value = members.get(&key_of(key)).unwrap_or(&object);
                rate.map_err(|cause| self.refuse(value, format!("{key} of {name}: {cause}"))).ok()
            });
            let both = download.zip(upload).map(|(download, upload)| Both { download, upload });
            self.network.nodes[place as usize].capacities = both;
        }
        if let Some(children) = members.get("children").filter(|it| it.get() != "[]") {
            self.children(children, Some(place), depth + 1);
        }
        self.network.nodes[place as usize].end = self.network.nodes.len() as u32;
        Some(())
    }
}

/// An object's, in their order and with those that are there twice. A raw value knows its place in the text.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
