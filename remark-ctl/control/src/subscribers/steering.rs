//! Follows the circuits of one direction: adds up their totals, and sets their rates. Its work goes with
//! the circuits that are busy, and not with those that are listed.

use std::collections::HashMap;
use std::time::Duration;

use remark_common::rule::Level;
use remark_common::state::Speed;
use remark_common::state::calendar::{BOOKED_SHARE, LINKS_CALENDAR};
use remark_common::state::circuit::{Circuit, CircuitTable, Tally, Terms};
use remark_types::canonical;
use remark_types::units::Rate;

use super::calendars::Calendars;
use super::sharing::{Claim, Link, share, share_link};
use super::table::{self, SubscriberTable};
use crate::fair::{Inside, Sharing};
use crate::sample::{Sample, probability_of};
use crate::settings::Settings;

const INTERVAL: Duration = Duration::from_millis(200);
/// Rates are averages over about this many seconds.
const MEMORY: f64 = 0.5;
/// A circuit counts as busy until it has been silent for this many seconds, which outlasts a timeout of TCP.
const BUSY_SECONDS: f64 = 3.0;
/// A circuit wants more than it gets for this many seconds after it has had a queue, while it uses the share of
/// its rate that follows.
const GREEDY_SECONDS: f64 = 10.0;
const GREEDY_SHARE: f64 = 0.6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub packets: u64,
    pub bytes: u64,
    pub marked: u64,
    pub dropped: u64,
}

/// Of a circuit, or of all those under a node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Use {
    pub totals: Totals,
    /// In bytes per second.
    pub input: f64,
    /// A node is full, or a circuit is held under its Max by one that is.
    pub is_limited: bool,
}

pub struct CircuitUse {
    pub used: Use,
    /// In bytes per second.
    pub allowed: f64,
    /// That of its flows in debt.
    pub level: Level,
}

#[derive(Clone, Copy, Default)]
struct Followed {
    totals: Totals,
    /// The packet path's counts, as last read.
    seen: Counts,
    /// The bytes that have arrived, and passed, since the rates were last worked out.
    fresh: [u64; 2],
    rates: [f32; 2],
    /// As in a [`Claim`], or its Max while no node above it is full.
    share: f32,
    /// Copies from the table, which spare each round a cache miss for each circuit.
    node: Option<u32>,
    min: f32,
    max: f32,
    /// On the steering's clock.
    heard_at: f64,
    greedy_until: f64,
    is_busy: bool,
}

impl Followed {
    fn allowed(&self) -> f64 {
        self.max.min(self.share).into()
    }

    fn terms(&self, calendars: &Calendars) -> Terms {
        let [plan, share] = [self.max, self.share].map(|rate| Speed::new(rate.into()));
        Terms { plan, share, calendar: calendars.of(self.node) }
    }
}

pub struct Steering {
    pub table: SubscriberTable,
    pub inside: Inside,
    circuits: Vec<Followed>,
    nodes: Vec<Use>,
    calendars: Calendars,
    /// Slots, in the order of their nodes.
    busy: Vec<u32>,
    /// In seconds.
    clock: f64,
    /// The time, and the bytes that the whole link has admitted, since the last sharing.
    waiting: (Duration, f64),
    /// What passes of no circuit, in bytes per second.
    pub unknown: f64,
}

/// Which circuit and node of a new table each of an old one has become, by ids and names.
pub struct Succession {
    circuits: Vec<Option<u32>>,
    nodes: Vec<Option<u32>>,
}

/// The totals of an old table's circuit or node, for the one that it has become.
pub struct Bequest(Heir, Totals);

enum Heir {
    Circuit(u32),
    Node(u32),
}

impl Succession {
    pub fn new(old: &SubscriberTable, new: &SubscriberTable) -> Self {
        fn heirs<T>(old: &[T], new: &[T], name: impl Fn(&T) -> &str) -> Vec<Option<u32>> {
            let places: HashMap<_, _> = new.iter().map(|it| canonical(name(it))).zip(0..).collect();
            old.iter().map(|it| places.get(&canonical(name(it))).copied()).collect()
        }
        Self {
            circuits: heirs(&old.circuits, &new.circuits, |circuit| &circuit.id),
            nodes: heirs(&old.nodes, &new.nodes, |node| &node.name),
        }
    }
}

impl Steering {
    /// Gives each circuit in `plane` its plan, and each calendar its capacity.
    pub fn new(table: SubscriberTable, settings: &Settings, plane: &mut dyn CircuitTable) -> Self {
        let inside = settings.fairness.inside;
        Calendars::set_link(Link::new(settings.link.rate, settings, 0.0).capacity(), plane);
        let calendars = Calendars::new(&table, inside, plane);
        let follow = |(circuit, slot): (&table::Circuit, u32)| {
            let plan = circuit.plans.of(inside);
            let [min, max] = [plan.min, plan.max].map(|rate| rate.bytes_per_second() as f32);
            let followed =
                Followed { share: max, node: circuit.node, min, max, ..Followed::default() };
            plane.set_terms(slot, followed.terms(&calendars));
            followed
        };
        Self {
            circuits: table.circuits.iter().zip(0..).map(follow).collect(),
            nodes: vec![Use::default(); table.nodes.len()],
            calendars,
            table,
            inside,
            busy: Vec::new(),
            clock: 0.0,
            waiting: Default::default(),
            unknown: 0.0,
        }
    }

    /// Takes over the rates and the queues of the busy circuits and nodes, before packets turn to `plane`. The totals
    /// follow by [`Self::inherit`], so this takes no time for a circuit that is idle.
    pub fn succeed(
        &mut self,
        plane: &mut dyn CircuitTable,
        (old, old_plane): (&mut Self, &mut dyn CircuitTable),
        succession: &Succession,
    ) {
        old.count(old_plane);
        (self.clock, self.waiting, self.unknown) = (old.clock, old.waiting, old.unknown);
        let totals = Totals::default();
        plane.write_calendar(LINKS_CALENDAR, old_plane.read_calendar(LINKS_CALENDAR));
        for (place, (node, heir)) in (0..).zip(old.nodes.iter().zip(&succession.nodes)) {
            let Some(heir) = *heir else { continue };
            self.nodes[heir as usize] = Use { totals, ..*node };
            let is_real = |it: &Self, node: u32| {
                it.table.nodes[node as usize].capacities.of(it.inside).is_some()
            };
            if node.input > 0.0 && is_real(old, place) && is_real(self, heir) {
                let (mut calendar, to) = (
                    old_plane.read_calendar(old.calendars.of(Some(place))),
                    self.calendars.of(Some(heir)),
                );
                calendar.capacity = plane.read_calendar(to).capacity;
                plane.write_calendar(to, calendar);
            }
        }
        for &old_slot in &old.busy {
            let Some(slot) = succession.circuits[old_slot as usize] else { continue };
            let (was, now) = (&old.circuits[old_slot as usize], &mut self.circuits[slot as usize]);
            let (record, Followed { node, min, max, .. }) = (old_plane.read(old_slot), *now);
            let share = if was.share == was.max { max } else { was.share };
            *now = Followed { totals, seen: counts_of(&record), share, node, min, max, ..*was };
            plane.write(slot, record);
            plane.set_terms(slot, now.terms(&self.calendars));
            self.busy.push(slot);
        }
    }

    /// All that this table has counted, for its successor. Call [`Self::count`] first, once no packet is
    /// left on its way here.
    pub fn bequests(&self, succession: &Succession) -> impl Iterator<Item = Bequest> {
        let circuits = self.circuits.iter().zip(&succession.circuits);
        let nodes = self.nodes.iter().zip(&succession.nodes);
        let circuits =
            circuits.filter_map(|(it, heir)| Some(Bequest(Heir::Circuit((*heir)?), it.totals)));
        let nodes = nodes.filter_map(|(it, heir)| Some(Bequest(Heir::Node((*heir)?), it.totals)));
        circuits.chain(nodes).filter(|bequest| bequest.1 != Totals::default())
    }

    pub fn inherit(&mut self, Bequest(heir, totals): Bequest) {
        match heir {
            Heir::Circuit(slot) => self.circuits[slot as usize].totals += totals,
            Heir::Node(place) => self.nodes[place as usize].totals += totals,
        }
    }

    /// Takes each period's `sample` of the link, which has this `rate` and these `settings`.
    pub fn step(
        &mut self,
        sample: &Sample,
        (rate, settings): (Rate, &Settings),
        plane: &mut dyn CircuitTable,
    ) {
        self.waiting = (self.waiting.0 + sample.elapsed, self.waiting.1 + sample.admitted_bytes());
        if self.waiting.0 >= INTERVAL {
            self.count(plane);
            self.measure();
            let link = Link::new(rate, settings, self.unknown);
            Calendars::set_link(link.capacity(), plane);
            self.allot(&link, settings.fairness.sharing, plane);
        }
    }

    /// Brings the totals up to date.
    pub fn count(&mut self, plane: &mut dyn CircuitTable) {
        plane.take_active(&mut |slot| {
            let Some(circuit) = self.circuits.get_mut(slot as usize) else { return };
            circuit.heard_at = self.clock;
            if !std::mem::replace(&mut circuit.is_busy, true) {
                self.busy.push(slot);
            }
        });
        // In this order, a batch that goes to its circuit meanwhile is missed once, and never counted twice.
        let read = |slot: &u32| {
            let record = plane.read(*slot);
            (counts_of(&record), record.is_backlogged())
        };
        let counts: Vec<_> = self.busy.iter().map(read).collect();
        let mut batched = HashMap::<u32, Counts>::new();
        plane.batches(&mut |batch| {
            if batch.arrived != 0 {
                let sum = batched.entry(batch.slot).or_default();
                *sum = plus(*sum, (Tally(batch.arrived), Tally(batch.dropped), batch.marked));
            }
        });
        for (place, (counts, is_backlogged)) in counts.into_iter().enumerate() {
            let slot = self.busy[place];
            let now = plus(counts, batched.get(&slot).copied().unwrap_or_default());
            let circuit = &mut self.circuits[slot as usize];
            let seen = circuit.seen;
            if now.0.is_just_behind(seen.0) || now.1.is_just_behind(seen.1) || now.2 < seen.2 {
                continue;
            }
            let before = std::mem::replace(&mut circuit.seen, now);
            let ([packets, bytes], [dropped, dropped_bytes]) =
                (now.0.since(before.0), now.1.since(before.1));
            let marked = now.2.wrapping_sub(before.2);
            circuit.fresh = [
                circuit.fresh[0] + bytes,
                (circuit.fresh[1] + bytes).saturating_sub(dropped_bytes),
            ];
            if marked + dropped > 0 || is_backlogged && packets > 0 {
                circuit.greedy_until = self.clock + GREEDY_SECONDS;
            }
            self.add(slot, Totals { packets, bytes, marked, dropped });
        }
    }

    fn add(&mut self, slot: u32, growth: Totals) {
        if growth.packets + growth.marked + growth.dropped != 0 {
            self.circuits[slot as usize].totals += growth;
            let path = self.table.path(self.circuits[slot as usize].node);
            path.for_each(|node| self.nodes[node].totals += growth);
        }
    }

    fn measure(&mut self) {
        let (time, admitted) = std::mem::take(&mut self.waiting);
        let (seconds, mut known) = (time.as_secs_f64(), 0);
        let weight = probability_of(seconds / MEMORY);
        let toward = |average: f64, bytes: f64| average + weight * (bytes / seconds - average);
        self.clock += seconds;
        self.nodes.iter_mut().for_each(|node| node.input = 0.0);
        self.busy.retain(|&slot| {
            let circuit = &mut self.circuits[slot as usize];
            let fresh = std::mem::take(&mut circuit.fresh);
            known += fresh[1];
            // A circuit is still here at the end, so that `allot` gives it its Max back.
            circuit.is_busy = circuit.rates[0] != 0.0
                || fresh[0] != 0
                || self.clock - circuit.heard_at < BUSY_SECONDS;
            let is_silent = fresh[0] == 0 && self.clock - circuit.heard_at >= BUSY_SECONDS;
            for (rate, bytes) in circuit.rates.iter_mut().zip(fresh) {
                *rate = if is_silent { 0.0 } else { toward((*rate).into(), bytes as f64) as f32 };
            }
            if let Some(node) = circuit.node {
                self.nodes[node as usize].input += f64::from(circuit.rates[0]);
            }
            circuit.is_busy
        });
        for (place, node) in self.table.nodes.iter().enumerate().rev() {
            node.parent
                .inspect(|parent| self.nodes[*parent as usize].input += self.nodes[place].input);
        }
        self.unknown = toward(self.unknown, admitted - known as f64);
    }

    /// From the leaves up, so that each node shares only what those under it let through.
    fn allot(&mut self, link: &Link, sharing: Sharing, plane: &mut dyn CircuitTable) {
        let (table, inside) = (&*self.table, self.inside);
        let node_of = |slot: &u32| self.circuits[*slot as usize].node;
        self.busy.sort_by_cached_key(node_of);
        let max_of = |slot: &u32| f64::from(self.circuits[*slot as usize].max);
        let equal_weight =
            (sharing == Sharing::Equal).then(|| self.busy.iter().map(max_of).fold(0.0, f64::max));
        let claim = |&slot: &u32| {
            let circuit = &self.circuits[slot as usize];
            let (passed, max) = (f64::from(circuit.rates[1]), f64::from(circuit.max));
            let is_greedy =
                self.clock < circuit.greedy_until && passed >= GREEDY_SHARE * circuit.allowed();
            Claim {
                min: circuit.min.into(),
                weight: equal_weight.unwrap_or(max),
                demand: if is_greedy { max } else { passed },
                max,
                share: f64::INFINITY,
            }
        };
        let mut claims: Vec<_> = self.busy.iter().map(claim).collect();
        let booked_share = if link.is_paced { BOOKED_SHARE } else { 1.0 };
        let start = |node: u32| self.busy.partition_point(|slot| node_of(slot) < Some(node));
        for (place, (node, used)) in table.nodes.iter().zip(&mut self.nodes).enumerate().rev() {
            used.is_limited =
                node.capacities.of(inside).filter(|_| used.input > 0.0).is_some_and(|capacity| {
                    let under = &mut claims[start(place as u32)..start(node.end)];
                    share(under, booked_share * capacity.bytes_per_second())
                });
        }
        let load = |slot: &u32| self.circuits[*slot as usize].rates.map(f64::from);
        share_link(&mut claims, &self.busy.iter().map(load).collect::<Vec<_>>(), link);
        for (&slot, claim) in self.busy.iter().zip(claims) {
            let circuit = &mut self.circuits[slot as usize];
            let is_free = circuit.rates[0] == 0.0 || claim.share.is_infinite();
            let share = if is_free { circuit.max } else { claim.share as f32 };
            if std::mem::replace(&mut circuit.share, share) != share {
                plane.set_terms(slot, circuit.terms(&self.calendars));
            }
        }
    }

    /// The slots of those that have lately had a packet.
    pub fn busy(&self) -> &[u32] {
        &self.busy
    }

    /// In bytes per second.
    pub fn input(&self, slot: u32) -> f64 {
        self.circuits[slot as usize].rates[0].into()
    }

    pub fn circuit(&self, slot: u32, plane: &dyn CircuitTable) -> CircuitUse {
        let circuit = &self.circuits[slot as usize];
        let max = self.table.circuits[slot as usize].plans.of(self.inside).max.bytes_per_second();
        // A level changes only with a packet in debt.
        let record = (circuit.is_busy && self.clock - circuit.heard_at <= 2.0 * MEMORY)
            .then(|| plane.read(slot));
        let is_limited = circuit.share < circuit.max;
        CircuitUse {
            used: Use { totals: circuit.totals, input: self.input(slot), is_limited },
            allowed: if is_limited { circuit.allowed() } else { max },
            level: record
                .filter(|_| self.clock < circuit.greedy_until)
                .map_or(Level::FREE, |it| it.level),
        }
    }

    pub fn node(&self, place: u32) -> Use {
        self.nodes[place as usize]
    }
}

/// What has arrived, been dropped and been marked.
type Counts = (Tally, Tally, u64);

fn plus(one: Counts, other: Counts) -> Counts {
    let add = |one: Tally, other: Tally| Tally(one.0.wrapping_add(other.0));
    (add(one.0, other.0), add(one.1, other.1), one.2.wrapping_add(other.2))
}

fn counts_of(record: &Circuit) -> Counts {
    (record.arrived, record.dropped, record.marked)
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.marked += other.marked;
        self.dropped += other.dropped;
    }
}
