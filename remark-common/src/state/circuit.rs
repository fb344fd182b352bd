//! What is kept for a subscriber's circuit, in one cache line.
//!
//! Its packets may pass on every CPU at once. So the counts only grow, by atomic additions, and its debt
//! is the difference between those and what its rate has allowed, which is written in one store.

use super::change::change;
use super::circuit_flow::{MEMORY_BITS, fade};
use crate::rule::LEVEL_BITS;
use crate::wire::Address;

/// In the place of a circuit's slot.
pub const NO_CIRCUIT: u32 = u32::MAX;
/// A table has fewer ranges than 2 to this power.
pub const RANGE_BITS: u32 = 24;
/// The circuits whose activity one entry of the map tells.
pub const ACTIVITY_GROUP: usize = 64;

/// Counts of bytes wrap at so many bits.
const BYTE_BITS: u32 = 36;
const BYTE_MASK: u64 = (1 << BYTE_BITS) - 1;
const TIME_MASK: u32 = (1 << (64 - BYTE_BITS)) - 1;
/// The fixed points of a rate in bytes a millisecond, and of what a byte adds to the excess.
const RATE_BITS: u32 = 10;
const SLOPE_BITS: u32 = 40;

/// An excess of 1 is a debt of this long at the circuit's rate, and of at least some frames.
const UNIT_SECONDS: f64 = 0.25;
const LEAST_UNIT_BYTES: f64 = 16_384.0;
const MOST_EXCESS: u64 = 3;
/// What a circuit may send at once after a pause. It is at least a web transfer, unless that takes
/// longer than the second time.
const CREDIT_MS: u64 = 80;
const TRANSFER_BYTES: u64 = 96_000;
const LONGEST_TRANSFER_MS: u64 = 400;
/// With no queue to fill the gap, TCP falls under the rate after each signal. It may make up for this
/// much of that, while it does not pause.
const RECOVERY_CREDIT_MS: u64 = 600;
const RECOVERY_MS: u32 = 30_000;
const PAUSE_MS: u32 = 1_000;
/// A CPU may still be in the period before another's.
const SKEW_MS: u32 = 250;
/// No packet is held back for longer.
const LONGEST_WAIT_NS: u64 = 1_000_000_000;

/// How many cache lines a table of so many circuits has for its addresses, and for its flows.
pub fn groups_for(circuits: usize) -> u32 {
    (circuits.next_power_of_two() / 4).max(1 << 12) as u32
}

/// The addresses from `start` up to the next range belong to one circuit.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AddressRange {
    pub start: Address,
    pub circuit: u32,
    pub reserved: u32,
}

/// Packets and bytes in one word, so that one addition counts both.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally(pub u64);

impl Tally {
    /// By no more than the batches of all CPUs can hold.
    pub fn is_just_behind(self, other: Self) -> bool {
        (1..1 << (BYTE_BITS + 20)).contains(&other.0.wrapping_sub(self.0))
    }

    pub(crate) fn of(packets: u16, bytes: u32) -> u64 {
        u64::from(packets) << BYTE_BITS | u64::from(bytes)
    }

    pub(crate) fn bytes_of(tally: u64) -> u32 {
        tally as u32
    }

    /// The packets and the bytes since an `earlier` reading.
    pub fn since(self, earlier: Self) -> [u64; 2] {
        let growth = self.0.wrapping_sub(earlier.0);
        [growth >> BYTE_BITS, growth & BYTE_MASK]
    }
}

/// A circuit's rate, in the forms that the packet path needs. Only the controller writes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    rate: u64,
    slope: u32,
    /// The debt at an excess of 1.
    unit_bytes: u32,
}

impl Allowance {
    pub fn new(bytes_per_second: f64) -> Self {
        let unit = (bytes_per_second * UNIT_SECONDS).max(LEAST_UNIT_BYTES);
        Self {
            rate: ((bytes_per_second / 1e3 * f64::from(1 << RATE_BITS)) as u64).max(1),
            slope: ((1u64 << SLOPE_BITS) as f64 / unit) as u32,
            unit_bytes: unit as u32,
        }
    }

    fn bytes_in(&self, millis: u64) -> u64 {
        millis.wrapping_mul(self.rate) >> RATE_BITS
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Circuit {
    /// With the packets that were then dropped. The bytes are those of the wire.
    pub arrived: Tally,
    pub dropped: Tally,
    pub marked: u64,
    /// The bytes that it has been allowed, and above them the time up to which.
    pub ledger: u64,
    pub allowance: Allowance,
    /// The mean volume of its flows, weighted by their bytes.
    pub(crate) mean_volume: u32,
    signalled_ms: u32,
    /// That of all its flows together.
    volume: u32,
    /// Under `--pace`, when its next packet may leave. It wraps.
    departure_ns: u32,
}

impl Circuit {
    /// Pays off what the rate has allowed since the last period with a packet. Tells whether this is
    /// the first packet of its period.
    ///
    /// Two CPUs that do so at once write the same.
    pub(crate) fn settle(&mut self, now_ms: u32) -> bool {
        // SAFETY: the pointer comes from a reference. The two halves must be those of one read.
        let ledger = unsafe { core::ptr::read_volatile(&self.ledger) };
        let at_ms = (ledger >> BYTE_BITS) as u32;
        let silence_ms = now_ms.wrapping_sub(at_ms) & TIME_MASK;
        if silence_ms == 0 || silence_ms > TIME_MASK - SKEW_MS {
            return false;
        }
        let (allowance, passed) = (&self.allowance, self.passed());
        // As a difference, so that rounding does not add up.
        let earned = (allowance.bytes_in(u64::from(at_ms) + u64::from(silence_ms)))
            .wrapping_sub(allowance.bytes_in(at_ms.into()));
        let is_recovering = self.unsignalled_ms(now_ms) < RECOVERY_MS && silence_ms < PAUSE_MS;
        let credit =
            (allowance.bytes_in(if is_recovering { RECOVERY_CREDIT_MS } else { CREDIT_MS }))
                .max(allowance.bytes_in(LONGEST_TRANSFER_MS).min(TRANSFER_BYTES));
        let debt = (debt_of(passed, ledger).wrapping_sub(earned as i64))
            .min((MOST_EXCESS * u64::from(allowance.unit_bytes)) as i64)
            .max(-(credit as i64));
        self.volume = fade(self.volume, silence_ms);
        if silence_ms >= PAUSE_MS {
            self.departure_ns = now_ms.wrapping_mul(1_000_000);
        }
        self.ledger = u64::from(now_ms) << BYTE_BITS | passed.wrapping_sub(debt as u64) & BYTE_MASK;
        true
    }

    /// Its ledger with any credit struck out.
    pub fn ledger_without_credit(&self) -> u64 {
        let debt = debt_of(self.passed(), self.ledger).max(0);
        self.ledger & !BYTE_MASK | self.passed().wrapping_sub(debt as u64) & BYTE_MASK
    }

    fn passed(&self) -> u64 {
        self.arrived.0.wrapping_sub(self.dropped.0)
    }

    /// In the fixed point of a level. 0 while it is under its rate.
    pub fn excess(&self) -> u32 {
        let debt = debt_of(self.passed(), self.ledger).max(0) as u64;
        let excess = debt.wrapping_mul(self.allowance.slope.into()) >> (SLOPE_BITS - LEVEL_BITS);
        excess.min(MOST_EXCESS << LEVEL_BITS) as u32
    }

    /// What has lately passed, over what its rate allows, in the fixed point of a level.
    pub(crate) fn load(&self) -> u64 {
        (u64::from(self.volume) << LEVEL_BITS) / (self.allowance.bytes_in(1 << MEMORY_BITS) | 1)
    }

    /// The part of that which a typical byte's flow has sent: 1 over the number of equal flows.
    pub(crate) fn mean_share(&self) -> u64 {
        ((u64::from(self.mean_volume) << LEVEL_BITS) / u64::from(self.volume | 1))
            .min(1 << LEVEL_BITS)
    }

    /// It has no debt, and a load of under a quarter, so it matters little which flow sends what.
    pub(crate) fn is_quiet(&self) -> bool {
        u64::from(self.volume) < self.allowance.bytes_in(1 << (MEMORY_BITS - 2))
            && debt_of(self.passed(), self.ledger) <= 0
    }

    pub(crate) fn note_passed(&mut self, bytes: u32) {
        self.volume = self.volume.saturating_add(bytes);
    }

    pub(crate) fn unit_bytes(&self) -> u32 {
        self.allowance.unit_bytes
    }

    pub(crate) fn note_signal(&mut self, now_ms: u32) {
        change(&mut self.signalled_ms, |_| now_ms);
    }

    pub(crate) fn unsignalled_ms(&self, now_ms: u32) -> u32 {
        now_ms.wrapping_sub(self.signalled_ms).cast_signed().unsigned_abs()
    }

    /// For a packet that passes. Moves the mean toward a flow's `volume`, all the way in a quarter of the unit.
    pub(crate) fn note_volume(&mut self, volume: u32, bytes: u32) {
        const WEIGHT_BITS: u32 = 24;
        let weight = u64::from(bytes).wrapping_mul(self.allowance.slope.into())
            >> (SLOPE_BITS - WEIGHT_BITS - 2);
        let gap = i64::from(volume) - i64::from(self.mean_volume);
        let step = gap.wrapping_mul(weight.min(1 << WEIGHT_BITS) as i64) >> WEIGHT_BITS;
        self.note_passed(bytes);
        self.mean_volume = self.mean_volume.wrapping_add(step as u32);
    }

    /// When a packet may leave. Credit is spent a quarter faster than the rate, and no faster, or BBR
    /// would take that for the path's.
    pub(crate) fn pace(&mut self, bytes: u32, has_credit: bool, now_ns: u64) -> u64 {
        let rate = self.allowance.rate + if has_credit { self.allowance.rate >> 2 } else { 0 };
        let time_ns = ((u64::from(bytes) * 1_000_000) << RATE_BITS).checked_div(rate).unwrap_or(0);
        let wait_ns = self.departure_ns.wrapping_sub(now_ns as u32).cast_signed().max(0) as u64;
        self.departure_ns =
            now_ns.wrapping_add(wait_ns.wrapping_add(time_ns).min(LONGEST_WAIT_NS)) as u32;
        now_ns.wrapping_add(wait_ns)
    }
}

/// Negative for a credit.
fn debt_of(passed: u64, ledger: u64) -> i64 {
    (passed.wrapping_sub(ledger) << (64 - BYTE_BITS)).cast_signed() >> (64 - BYTE_BITS)
}

/// The circuits as their controller reaches them, in the kernel or in the emulator.
pub trait CircuitTable {
    /// Names each circuit that has had a packet since the last call.
    fn take_active(&mut self, each: &mut dyn FnMut(u32));
    fn read(&self, slot: u32) -> Circuit;
    /// Names the batches of every CPU.
    fn batches(&self, each: &mut dyn FnMut(&super::Batch));
    fn write(&mut self, slot: u32, circuit: Circuit);
    /// Leaves alone what packets write meanwhile.
    fn allow(&mut self, slot: u32, allowance: Allowance);
    /// So does this.
    fn set_ledger(&mut self, slot: u32, ledger: u64);
}

const _: () = assert!(size_of::<Circuit>() == 64);
