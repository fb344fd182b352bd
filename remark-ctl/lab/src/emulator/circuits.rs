//! The maps of one table of subscribers, in memory.

use std::collections::HashMap;

use remark_common::state::circuit::{ACTIVITY_GROUP, Allowance, Circuit, CircuitTable};
use remark_common::state::{Batch, Batches, CircuitFlows, KnownAddresses};
use remark_control::subscribers::SubscriberTable;

#[derive(Default)]
pub struct Circuits {
    pub table: Option<SubscriberTable>,
    pub records: Vec<Circuit>,
    /// Each group is made when it is first used.
    pub flows: HashMap<u32, CircuitFlows>,
    pub known: HashMap<u32, KnownAddresses>,
    pub batches: Option<Box<Batches>>,
    pub activity: Vec<[u8; ACTIVITY_GROUP]>,
}

impl Circuits {
    pub fn new(table: SubscriberTable) -> Self {
        let count = table.circuits.len();
        Self {
            table: Some(table),
            records: vec![Circuit::default(); count],
            activity: vec![[0; _]; count.div_ceil(ACTIVITY_GROUP)],
            ..Self::default()
        }
    }
}

impl CircuitTable for Circuits {
    fn take_active(&mut self, each: &mut dyn FnMut(u32)) {
        let flags = self.activity.as_flattened_mut().iter_mut().zip(0..);
        flags.filter_map(|(flag, slot)| (std::mem::take(flag) != 0).then_some(slot)).for_each(each);
    }

    fn read(&self, slot: u32) -> Circuit {
        self.records[slot as usize]
    }

    fn write(&mut self, slot: u32, circuit: Circuit) {
        self.records[slot as usize] = circuit;
    }

    fn batches(&self, each: &mut dyn FnMut(&Batch)) {
        self.batches.iter().flat_map(|all| all.iter()).for_each(each);
    }

    fn set_ledger(&mut self, slot: u32, ledger: u64) {
        self.records[slot as usize].ledger = ledger;
    }

    fn allow(&mut self, slot: u32, allowance: Allowance) {
        self.records[slot as usize].allowance = allowance;
    }
}
