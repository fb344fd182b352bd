//! The event loop.
//!
//! Packets on a wire keep their order, so each wire is a FIFO with only its first packet on the
//! agenda. A packet then costs the same however many others are in flight.

use fastrand::Rng;

use super::agenda::Agenda;
use super::fifo::Fifo;
use super::link::Link;
use super::network::{Change, Network};
use super::packet::{Packet, Picos, picos};
use super::sender::Sender;
use super::times::Times;
use crate::emulator::lanes::push_sparingly;

/// An event's number is its kind plus a link or wire. At equal times a link makes room before
/// the next packet arrives.
const SENT: u32 = 0;
const PERIOD: u32 = 1 << 16;
/// The first packet of a wire reaches its end.
const ARRIVAL: u32 = 2 << 16;

struct Flow {
    sender: Sender,
    group: u16,
    /// The one of its entries among the timers that counts.
    timer: Picos,
}

/// Totals since the start.
#[derive(Clone, Copy, Default)]
pub struct GroupTotals {
    pub delivered: u64,
    pub lost: u64,
    /// The time of the delivered packets in queues and transmitters.
    pub waited: u128,
}

/// Since the warm-up.
pub struct GroupTimes {
    pub waits: Times,
    pub transfers: Times,
}

pub struct Engine<'a> {
    network: &'a Network,
    pub links: Vec<Link>,
    pub groups: Vec<GroupTotals>,
    pub times: Vec<GroupTimes>,
    /// The packets of each flow that have arrived, in the order of the groups.
    pub delivered: Vec<u64>,
    flows: Vec<Flow>,
    /// One after each link, and then one back to each group.
    wires: Vec<Fifo>,
    agenda: Agenda,
    /// Apart from the agenda, which they would make deep.
    timers: Agenda,
    /// When each link's period ends; an entry on the agenda for another time is stale.
    periods: Vec<Picos>,
    now: Picos,
}

impl<'a> Engine<'a> {
    pub fn new(network: &'a Network, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let links: Vec<_> =
            network.links.iter().map(|(_, it)| Link::new(it, random.fork())).collect();
        let mut flows = Vec::new();
        for (index, group) in (0..).zip(&network.groups) {
            flows.extend((0..group.count).map(|_| {
                let timer = picos(group.start) + random.u64(..=picos(group.spread));
                Flow { sender: Sender::new(group, timer), group: index, timer }
            }));
        }
        let mut timers = Agenda::default();
        (0..).zip(&flows).for_each(|(index, flow)| timers.add(flow.timer, index));
        let mut this = Self {
            network,
            groups: vec![GroupTotals::default(); network.groups.len()],
            times: (network.groups.iter())
                .map(|_| GroupTimes { waits: Times::new(), transfers: Times::new() })
                .collect(),
            delivered: vec![0; flows.len()],
            wires: vec![Fifo::new(); links.len() + network.groups.len()],
            agenda: Agenda::default(),
            timers,
            periods: vec![0; links.len()],
            now: 0,
            links,
            flows,
        };
        (0..this.links.len()).for_each(|link| this.plan_period(link));
        this
    }

    /// Handles every event before `end`.
    pub fn run_until(&mut self, end: Picos) {
        loop {
            let ((event_at, event), (timer_at, flow)) = (self.agenda.first(), self.timers.first());
            self.now = event_at.min(timer_at).min(end);
            if self.now == end {
                return;
            }
            if timer_at < event_at {
                self.timers.finish_first(None);
                self.wake(flow);
                continue;
            }
            let index = usize::from(event as u16);
            match event & !0xffff {
                SENT => self.finish_sending(index),
                ARRIVAL => self.arrive(index),
                _ => self.end_period(index),
            }
        }
    }

    fn wake(&mut self, index: u32) {
        let flow = &mut self.flows[index as usize];
        if flow.timer == self.now {
            flow.timer = Picos::MAX;
            self.send(index);
        }
    }

    fn end_period(&mut self, link: usize) {
        self.agenda.finish_first(None);
        if self.periods[link] == self.now {
            self.links[link].step(self.now);
            self.plan_period(link);
        }
    }

    pub fn apply(&mut self, change: &Change) {
        self.links[change.link].change(self.now, &change.settings);
        self.plan_period(change.link);
    }

    fn plan_period(&mut self, link: usize) {
        if let Some(due) = self.links[link].due().map(|due| due.max(self.now))
            && std::mem::replace(&mut self.periods[link], due) != due
        {
            self.agenda.add(due, PERIOD + link as u32);
        }
    }

    /// Sends all that a flow may now, and sets its timer.
    fn send(&mut self, index: u32) {
        let (now, group) = (self.now, self.flows[index as usize].group);
        let settings = &self.network.groups[usize::from(group)];
        if now >= picos(settings.stop) {
            return;
        }
        let (field, bytes) = (Sender::field(settings), settings.headers.length as u16);
        while let Some(sequence) = self.flows[index as usize].sender.poll(now) {
            self.enter_link(Packet { sequence, sent_at: now, flow: index, bytes, hop: 0, field });
        }
        let flow = &mut self.flows[index as usize];
        // A timer that has moved later is left to fire early, which spares the heap.
        let due = flow.sender.due().max(now + 1);
        if due < flow.timer {
            flow.timer = due;
            self.timers.add(due, index);
        }
    }

    fn group_of(&self, packet: Packet) -> usize {
        self.flows[packet.flow as usize].group.into()
    }

    fn enter_link(&mut self, packet: Packet) {
        let index = self.group_of(packet);
        let group = &self.network.groups[index];
        let link = group.path[usize::from(packet.hop)];
        if !self.links[link].admit(self.now, packet, group) {
            self.groups[index].lost += 1;
        } else if let Some(done) = self.links[link].start(self.now) {
            self.agenda.add(done, SENT + link as u32);
        }
    }

    fn finish_sending(&mut self, link: usize) {
        let sent = self.links[link].finish(self.now);
        self.agenda.finish_first(self.links[link].start(self.now));
        let Some((mut packet, survives)) = sent else { return };
        let index = self.group_of(packet);
        let group = &self.network.groups[index];
        packet.hop += 1;
        let (wire, delay) = if !survives {
            self.groups[index].lost += 1;
            return;
        } else if usize::from(packet.hop) < group.path.len() {
            (link, self.links[link].settings.delay)
        } else {
            let waited = self.now - packet.sent_at - picos(group.wire_delay);
            self.times[index].waits.record(waited);
            self.groups[index].waited += u128::from(waited);
            self.groups[index].delivered += 1;
            self.delivered[packet.flow as usize] += 1;
            (self.links.len() + index, group.return_delay)
        };
        let at = self.now + picos(delay);
        if self.wires[wire].is_empty() {
            self.agenda.add(at, ARRIVAL + wire as u32);
        }
        push_sparingly(&mut self.wires[wire], (at, packet));
    }

    fn arrive(&mut self, wire: usize) {
        let first = self.wires[wire].pop_front();
        self.agenda.finish_first(self.wires[wire].front().map(|(at, _)| *at));
        let Some((_, packet)) = first else { return };
        if wire < self.links.len() {
            self.enter_link(packet);
        } else {
            let flow = &mut self.flows[packet.flow as usize];
            if let Some(time) = flow.sender.acknowledge(self.now, packet) {
                self.times[usize::from(flow.group)].transfers.record(time);
            }
            self.send(packet.flow);
        }
    }
}
