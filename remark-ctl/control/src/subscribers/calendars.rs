//! Which calendar each node has. A node that limits nothing in a direction has none there.

use remark_common::state::Speed;
use remark_common::state::calendar::{BOOKED_SHARE, Capacity, LINKS_CALENDAR, NO_CALENDAR};
use remark_common::state::circuit::CircuitTable;

use super::table::Subscribers;
use crate::fair::Inside;

/// By node: its own calendar, or else the next one above it.
pub struct Calendars(Vec<u32>);

impl Calendars {
    /// The most that `table` needs.
    pub fn count(table: &Subscribers) -> usize {
        let is_real = |node: &&super::Node| node.capacities != Default::default();
        1 + table.nodes.iter().filter(is_real).count()
    }

    /// Gives the calendar of each node in `plane` its capacity.
    pub fn new(table: &Subscribers, inside: Inside, plane: &mut dyn CircuitTable) -> Self {
        let (mut this, mut last) = (Self(Vec::with_capacity(table.nodes.len())), LINKS_CALENDAR);
        for node in &table.nodes {
            let above = this.of(node.parent);
            this.0.push(node.capacities.of(inside).map_or(above, |capacity| {
                let speed = Speed::new(BOOKED_SHARE * capacity.bytes_per_second());
                last += 1;
                plane.set_capacity(last, Capacity { speed, above });
                last
            }));
        }
        this
    }

    pub fn set_link(bytes_per_second: f64, plane: &mut dyn CircuitTable) {
        let capacity = Capacity { speed: Speed::new(bytes_per_second), above: NO_CALENDAR };
        plane.set_capacity(LINKS_CALENDAR, capacity);
    }

    /// The first calendar on the way from `node`. With no node, that is the link's.
    pub fn of(&self, node: Option<u32>) -> u32 {
        node.map_or(LINKS_CALENDAR, |node| self.0[node as usize])
    }
}
