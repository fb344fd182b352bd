//! TCP, in whole packets, with an acknowledgement for each.
//!
//! A retransmission takes a new number, as in QUIC, so recovery is as good as with SACK, and every
//! packet that arrives is goodput.

use remark_common::wire::Ecn;

use super::bbr::Bbr;
use super::cubic::Cubic;
use super::packet::{MILLISECOND, Packet, Picos};

/// RFC 6928, as in Linux.
const INITIAL_WINDOW: u64 = 10;
const LEAST_THRESHOLD: u64 = 2;
const DUPLICATE_ACKS: u32 = 3;
const FIRST_TIMEOUT: Picos = 1_000 * MILLISECOND;
/// Added to the round trip, as in Linux.
const LEAST_TIMEOUT: Picos = 200 * MILLISECOND;
const MAX_BACKOFFS: u32 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    /// A loss or mark halves the window.
    Reno,
    /// A loss or mark starts slow start again, from one packet.
    Tahoe,
    Cubic,
    Bbr,
}

/// A variant with its state.
enum Control {
    Reno,
    Tahoe,
    Cubic(Box<Cubic>),
    Bbr(Box<Bbr>),
}

pub struct Tcp {
    control: Control,
    window: u64,
    threshold: u64,
    /// Acknowledgements toward the next packet of window.
    credit: u64,
    next: u64,
    /// Every earlier packet has been acknowledged, or passed over by an acknowledgement.
    unheard: u64,
    /// Packets that were passed over, and the acknowledgements that have come since.
    missing: u64,
    duplicates: u32,
    /// The window has already been cut for the packets before this one.
    recovered: u64,
    /// The first of the `missing`.
    first_missing: u64,
    round_trip: Picos,
    expiry: Picos,
    backoffs: u32,
    /// With RACK-TLP, when a probe for the loss of a tail is due.
    probe_at: Option<Picos>,
}

impl Tcp {
    pub fn new(variant: Variant) -> Self {
        Self {
            control: match variant {
                Variant::Reno => Control::Reno,
                Variant::Tahoe => Control::Tahoe,
                Variant::Cubic => Control::Cubic(Box::default()),
                Variant::Bbr => Control::Bbr(Box::new(Bbr::new())),
            },
            window: if variant == Variant::Tahoe { 1 } else { INITIAL_WINDOW },
            threshold: u64::MAX,
            credit: 0,
            next: 0,
            unheard: 0,
            missing: 0,
            duplicates: 0,
            recovered: 0,
            first_missing: 0,
            round_trip: 0,
            expiry: 0,
            backoffs: 0,
            probe_at: None,
        }
    }

    /// As Linux is, with RACK-TLP (RFC 8985): one later acknowledgement shows a loss, and a probe shows
    /// that of a tail. So a small window recovers without a timeout.
    pub fn with_rack(variant: Variant) -> Self {
        Self { probe_at: Some(Picos::MAX), ..Self::new(variant) }
    }

    /// The smoothed round trip, once there is a sample.
    pub fn round_trip(&self) -> Option<Picos> {
        Some(self.round_trip).filter(|time| *time != 0)
    }

    /// When `poll` has work again, unless an acknowledgement comes first.
    pub fn due(&self, left: u64) -> Picos {
        match &self.control {
            Control::Bbr(bbr) if self.has_room(left) => bbr.next_send,
            _ => self.expiry.min(self.probe_at.unwrap_or(Picos::MAX)),
        }
    }

    /// The number of a packet to send now. So many are `left` to be acknowledged.
    pub fn poll(&mut self, now: Picos, left: u64) -> Option<u64> {
        if self.in_flight() > 0 && now >= self.expiry {
            self.cut();
            (self.window, self.unheard, self.missing) = (1, self.next, 0);
            self.backoffs = (self.backoffs + 1).min(MAX_BACKOFFS);
        }
        if self.in_flight() == 0 {
            self.restart_timer(now);
        }
        let is_probe = self.probe_at.is_some_and(|at| now >= at);
        if is_probe {
            self.probe_at = Some(Picos::MAX);
        } else if !self.has_room(left) {
            return None;
        }
        if let Control::Bbr(bbr) = &mut self.control {
            (is_probe || now >= bbr.next_send).then(|| bbr.note_sent(now))?;
        }
        self.next += 1;
        Some(self.next - 1)
    }

    pub fn acknowledge(&mut self, now: Picos, Packet { sequence, sent_at, field, .. }: Packet) {
        let sample = now - sent_at;
        self.round_trip = match self.round_trip {
            0 => sample,
            old => old - old / 8 + sample / 8,
        };
        self.backoffs = 0;
        self.restart_timer(now);
        // A timeout has given it up.
        let Some(passed_over) = sequence.checked_sub(self.unheard) else { return };
        if self.missing == 0 {
            (self.first_missing, self.duplicates) = (self.unheard, 0);
        }
        (self.missing, self.unheard) = (self.missing + passed_over, sequence + 1);
        self.duplicates += 1;
        let is_loss =
            self.missing > 0 && (self.probe_at.is_some() || self.duplicates >= DUPLICATE_ACKS);
        if is_loss {
            self.missing = 0;
        }
        match &mut self.control {
            Control::Bbr(bbr) => {
                return self.window = bbr.acknowledge(now, sample, passed_over, self.window);
            }
            Control::Cubic(cubic) => {
                let has_found_queue = cubic.has_found_queue(self.window, sample);
                if has_found_queue && self.threshold == u64::MAX {
                    self.threshold = self.window;
                }
            }
            _ => {}
        }
        let is_new = |packet| packet >= self.recovered;
        if is_loss && is_new(self.first_missing) || field == Ecn::CE && is_new(sequence) {
            self.cut();
        } else if is_new(sequence) {
            self.credit += 1;
            let grows = self.window < self.threshold
                || match &mut self.control {
                    Control::Cubic(cubic) => cubic.grows(now, self.window),
                    _ => self.credit >= self.window,
                };
            if grows {
                (self.window, self.credit) = (self.window + 1, 0);
            }
        }
    }

    fn cut(&mut self) {
        let threshold = match &mut self.control {
            Control::Cubic(cubic) => cubic.cut(self.window),
            Control::Bbr(bbr) => return bbr.note_timeout(),
            Control::Reno | Control::Tahoe => self.window / 2,
        };
        self.threshold = threshold.max(LEAST_THRESHOLD);
        self.window = if matches!(self.control, Control::Tahoe) { 1 } else { self.threshold };
        (self.recovered, self.credit) = (self.next, 0);
    }

    fn has_room(&self, left: u64) -> bool {
        self.in_flight() < self.window.min(left)
    }

    fn in_flight(&self) -> u64 {
        self.next - self.unheard + self.missing
    }

    fn restart_timer(&mut self, now: Picos) {
        let timeout = match self.round_trip {
            0 => FIRST_TIMEOUT,
            round_trip => LEAST_TIMEOUT + 2 * round_trip,
        };
        self.expiry = now.saturating_add(timeout.saturating_mul(1 << self.backoffs));
        if self.probe_at.is_some() && self.round_trip != 0 && self.backoffs == 0 {
            // A lone packet may be waiting for a delayed acknowledgement.
            let patience = if self.in_flight() <= 1 { LEAST_TIMEOUT } else { 0 };
            self.probe_at = Some(now + 2 * self.round_trip + patience);
        }
    }
}
