//! Both ends of a simulated TCP connection, with the handshake and delayed acknowledgements.

use std::collections::VecDeque;

use remark_common::wire::Ecn;

use super::manager::{Content, Frame};
use crate::sim::packets::{MILLISECOND, Packet, Picos, Tcp, Variant};

/// Linux acknowledges a connection's first segments one by one.
const QUICK_ACKS: u64 = 16;
const ACK_DELAY: Picos = 40 * MILLISECOND;
const SYN_TIMEOUT: Picos = 1_000 * MILLISECOND;

pub struct Connection {
    pub tcp: Tcp,
    pub started: Picos,
    /// When the inside host sends its SYN, or sends it again.
    syn_due: Picos,
    is_open: bool,
    /// The segments to deliver.
    segments: u64,
    /// The segments that have arrived, and those of them that the sender has not yet heard of.
    arrived: u64,
    unheard: VecDeque<Packet>,
    /// The count of arrivals at the last acknowledgement, and when the next is due.
    told: u64,
    ack_due: Picos,
    expected: u64,
    /// The segments that have been missed so far.
    pub lost: u32,
}

impl Connection {
    pub fn new(variant: Variant, started: Picos, segments: u64) -> Self {
        Self {
            tcp: Tcp::with_rack(variant),
            started,
            syn_due: started,
            is_open: false,
            segments,
            arrived: 0,
            unheard: VecDeque::new(),
            told: 0,
            ack_due: Picos::MAX,
            expected: 0,
            lost: 0,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.arrived >= self.segments
    }

    fn heard(&self) -> u64 {
        self.arrived - self.unheard.len() as u64
    }

    fn left(&self) -> u64 {
        self.segments.saturating_sub(self.heard())
    }

    /// A packet that either end sends now.
    pub fn poll(&mut self, now: Picos) -> Option<Content> {
        if now >= self.syn_due {
            self.syn_due = now + SYN_TIMEOUT;
            return Some(Content::Syn);
        }
        if now >= self.ack_due {
            (self.told, self.ack_due) = (self.arrived, Picos::MAX);
            return Some(Content::Ack(self.arrived));
        }
        self.is_open.then(|| self.tcp.poll(now, self.left()))?.map(Content::Data)
    }

    /// When to poll again, once a poll has given nothing.
    pub fn due(&self) -> Picos {
        let sending = if self.is_open { self.tcp.due(self.left()) } else { Picos::MAX };
        sending.min(self.syn_due).min(self.ack_due)
    }

    /// Returns the answer, if it is one that cannot wait for a poll.
    pub fn receive(&mut self, now: Picos, frame: Frame) -> Option<Content> {
        let Frame { flow, bytes, field, sent_at, .. } = frame;
        match frame.content {
            Content::Syn => return Some(Content::SynAck),
            Content::SynAck => (self.syn_due, self.is_open) = (Picos::MAX, true),
            Content::Data(sequence) => {
                self.unheard.push_back(Packet { sequence, sent_at, flow, bytes, hop: 0, field });
                self.arrived += 1;
                self.lost += sequence.saturating_sub(self.expected) as u32;
                let is_news = std::mem::replace(&mut self.expected, sequence + 1) != sequence
                    || field == Ecn::CE;
                let is_quick =
                    is_news || self.arrived <= QUICK_ACKS || self.arrived > self.told + 1;
                self.ack_due = if is_quick { now } else { now + ACK_DELAY };
            }
            Content::Ack(arrived) => {
                let news = arrived.saturating_sub(self.heard()) as usize;
                self.unheard.drain(..news).for_each(|packet| self.tcp.acknowledge(now, packet));
            }
            Content::Datagram | Content::Query => {}
        }
        None
    }
}
