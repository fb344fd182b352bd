//! A link: its queue manager, its buffer and its transmitter.

use fastrand::Rng;
use remark_common::lane::Lane;
use remark_common::runtime::Verdict;
use remark_common::wire::Ecn;
use remark_types::{Framing, LinkHeader, WireCost};

use super::lanes::Buffer;
use super::network::{Group, LinkSettings, Manager};
use super::packet::{Packet, Picos, duration, picos};
use super::red::Red;
use super::times::Times;
use crate::emulator::Emulator;

/// No simulated packet is longer, so none counts as several segments.
const JUMBO: Framing = Framing::new(LinkHeader::Ethernet, 9_216);

/// Totals since the start. An area is a value times the picoseconds for which it held.
#[derive(Clone, Copy, Default)]
pub struct LinkTotals {
    pub busy: Picos,
    pub queue_area: u128,
    pub price_area: f64,
    /// The packets that have reached the transmitter, and their waits.
    pub packets: u64,
    pub waited: u128,
    pub marked: u64,
    pub dropped: u64,
    pub overflowed: u64,
    pub lost: u64,
}

pub struct Link {
    pub settings: LinkSettings,
    remark: Option<Box<Emulator>>,
    red: Red,
    random: Rng,
    cost: WireCost,
    buffer_bytes: f64,
    picos_per_byte: f64,
    /// A size and the time that it takes, as most packets are as long as the one before.
    last_size: (u32, Picos),
    buffer: Buffer,
    sending: Option<Packet>,
    idle_since: Picos,
    totals: LinkTotals,
    totalled_at: Picos,
    priced_at: Picos,
    pub waits: Times,
}

impl Link {
    pub fn new(settings: &LinkSettings, mut random: Rng) -> Self {
        let remark = (settings.manager == Manager::Remark)
            .then(|| Box::new(Emulator::new(settings.remark.clone(), JUMBO, &mut random)));
        let mut this = Self {
            settings: settings.clone(),
            remark,
            red: Red::default(),
            random,
            cost: WireCost::default(),
            buffer_bytes: 0.0,
            picos_per_byte: 0.0,
            last_size: (0, 0),
            buffer: Default::default(),
            sending: None,
            idle_since: 0,
            totals: LinkTotals::default(),
            totalled_at: 0,
            priced_at: 0,
            waits: Times::new(),
        };
        this.change(0, settings);
        this
    }

    pub fn change(&mut self, now: Picos, settings: &LinkSettings) {
        self.add_up_price(now);
        let own = &settings.remark;
        (self.cost, self.buffer_bytes) = (own.handling.cost(JUMBO), own.link.buffer_bytes());
        (self.picos_per_byte, self.last_size) = (own.link.rate.seconds_for(1e12), (0, 0));
        self.settings = settings.clone();
        if let Some(remark) = &mut self.remark {
            remark.retune(duration(now), own.clone());
        }
    }

    /// Queues a packet, and tells whether it did.
    pub fn admit(&mut self, now: Picos, mut packet: Packet, group: &Group) -> bool {
        self.add_up(now);
        let (mut lane, bytes) = (Lane::Standing, group.headers.length);
        let verdict = if let Some(remark) = &mut self.remark {
            let mut headers = group.headers_of(packet);
            let decision = remark.pass(duration(now), headers.frame());
            lane = decision.lane;
            packet.field = headers.field();
            decision.verdict
        } else if self.settings.manager == Manager::Red {
            self.red_verdict(now, &mut packet.field, bytes)
        } else {
            Verdict::Pass
        };
        self.totals.marked += u64::from(verdict == Verdict::Mark);
        if verdict == Verdict::Drop {
            self.totals.dropped += 1;
            return false;
        }
        let is_full = match self.settings.buffer {
            Some(packets) => self.queued() >= packets,
            None => {
                (self.buffer.lanes.waiting_bytes() + u64::from(bytes)) as f64 > self.buffer_bytes
            }
        };
        self.totals.overflowed += u64::from(is_full);
        if !is_full {
            self.buffer.lanes.push(lane, (now, packet));
        }
        !is_full
    }

    fn red_verdict(&mut self, now: Picos, field: &mut Ecn, bytes: u32) -> Verdict {
        let idle = if self.sending.is_some() { 0 } else { now - self.idle_since };
        let idle_packets = idle as f64 / (self.picos_per_byte * f64::from(bytes));
        self.idle_since = now;
        match self.red.decide(&self.settings.red, self.queued(), idle_packets, self.random.f64()) {
            Verdict::Mark if *field == Ecn::NOT_ECT => Verdict::Drop,
            Verdict::Mark if std::mem::replace(field, Ecn::CE) == Ecn::CE => Verdict::Pass,
            verdict => verdict,
        }
    }

    /// If the transmitter is free and a packet waits, starts on it, and returns when it will be done.
    pub fn start(&mut self, now: Picos) -> Option<Picos> {
        if self.sending.is_some() {
            return None;
        }
        let (since, packet) = self.buffer.pop(now, self.settings.remark.link.rate)?;
        let bytes = u32::from(packet.bytes);
        self.sending = Some(packet);
        self.totals.packets += 1;
        self.totals.waited += u128::from(now - since);
        self.waits.record(now - since);
        if self.last_size.0 != bytes {
            let time = self.cost.of(bytes.into(), 1) * self.picos_per_byte;
            self.last_size = (bytes, time.round().max(1.0) as Picos);
        }
        Some(now + self.last_size.1)
    }

    /// The packet that was being sent, and whether it survives the wire.
    pub fn finish(&mut self, now: Picos) -> Option<(Packet, bool)> {
        self.add_up(now);
        self.idle_since = now;
        let is_lost = self.settings.loss > 0.0 && self.random.f64() < self.settings.loss;
        self.totals.lost += u64::from(is_lost);
        Some((self.sending.take()?, !is_lost))
    }

    /// When the controller's period ends, if there is one.
    pub fn due(&self) -> Option<Picos> {
        self.remark.as_ref().map(|remark| picos(remark.due()))
    }

    pub fn step(&mut self, now: Picos) {
        self.add_up_price(now);
        let backlog = self.cost.of(self.buffer.lanes.waiting_bytes(), self.queued() as u64);
        if let Some(remark) = &mut self.remark {
            remark.step(duration(now), self.buffer.lanes.reading(backlog));
        }
    }

    pub fn totals(&mut self, now: Picos) -> LinkTotals {
        self.add_up(now);
        self.add_up_price(now);
        self.totals
    }

    fn queued(&self) -> usize {
        self.buffer.lanes.packets()
    }

    fn add_up(&mut self, now: Picos) {
        let time = now - std::mem::replace(&mut self.totalled_at, now);
        self.totals.busy += if self.sending.is_some() { time } else { 0 };
        self.totals.queue_area += u128::from(time) * self.queued() as u128;
    }

    /// Before anything that can change the price.
    fn add_up_price(&mut self, now: Picos) {
        let time = now - std::mem::replace(&mut self.priced_at, now);
        let price = self.remark.as_ref().map_or(0.0, |remark| remark.controller().price());
        self.totals.price_area += time as f64 * price;
    }
}
