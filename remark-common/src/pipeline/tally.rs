//! Account, for subscribers: counts every packet of a circuit, a fast one's by way of this CPU's batch.

use super::context::Context;
use super::parse::Parsed;
use crate::runtime::{Packet, Runtime, Verdict};
use crate::state::Batch;
use crate::state::circuit::Tally;

/// A batch holds at most a quantum, and this part of the debt at which its circuit has an excess of 1.
const BATCHES_PER_UNIT: u32 = 32;

fn batch(runtime: &mut impl Runtime, slot: u32) -> Option<&mut Batch> {
    let batches = runtime.batches()?;
    Some(&mut batches[slot as usize % batches.len()])
}

/// Counts a packet's arrival. `None` if it has gone into the batch, and so should write nothing that
/// CPUs share. Otherwise it brings along so many bytes of earlier packets, which have passed.
pub fn count<R: Runtime>(
    cx: &mut Context<impl Packet, R>,
    parsed: &Parsed,
    slot: u32,
) -> Option<u32> {
    let (brief, own) = (cx.brief, Tally::of(parsed.segments, parsed.wire_bytes(cx)));
    let most = brief.quantum.bytes().min(cx.runtime.circuit(slot)?.unit_bytes() / BATCHES_PER_UNIT);
    let batch = batch(cx.runtime, slot)?;
    let (earlier, more) = (*batch, batch.arrived.wrapping_add(own));
    // A paced packet has to write the circuit's next time of departure anyway.
    if (earlier.slot, earlier.at_ms, brief.is_paced) == (slot, brief.now_ms, 0)
        && Tally::bytes_of(more) < most
    {
        batch.arrived = more;
        return None;
    }
    *batch = Batch { slot, at_ms: brief.now_ms, ..Batch::default() };
    R::add_atomically(&mut cx.runtime.circuit(slot)?.arrived.0, own);
    if earlier.arrived == 0 {
        return Some(0);
    }
    let circuit = cx.runtime.circuit(earlier.slot)?;
    R::add_atomically(&mut circuit.arrived.0, earlier.arrived);
    R::add_atomically(&mut circuit.dropped.0, earlier.dropped);
    R::add_atomically(&mut circuit.marked, earlier.marked);
    let passed = Tally::bytes_of(earlier.arrived.wrapping_sub(earlier.dropped));
    if earlier.slot == slot {
        return Some(passed);
    }
    circuit.note_passed(passed);
    Some(0)
}

/// Counts what the last stage has really done to a packet, where [`count`] has put it.
pub fn record<R: Runtime>(cx: &mut Context<impl Packet, R>, parsed: &Parsed, verdict: Verdict) {
    let (slot, tally) = (cx.cpu.circuit, Tally::of(parsed.segments, parsed.wire_bytes(cx)));
    let (marked, dropped) = match verdict {
        Verdict::Pass => return,
        Verdict::Mark => (parsed.segments.into(), 0),
        Verdict::Drop => (0, tally),
    };
    if let Some(batch) = batch(cx.runtime, slot).filter(|it| it.slot == slot && it.arrived != 0) {
        batch.marked = batch.marked.wrapping_add(marked);
        batch.dropped = batch.dropped.wrapping_add(dropped);
    } else if let Some(circuit) = cx.runtime.circuit(slot) {
        R::add_atomically(&mut circuit.marked, marked);
        R::add_atomically(&mut circuit.dropped.0, dropped);
    }
}
