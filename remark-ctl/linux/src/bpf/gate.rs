//! The filter program that decides which arriving packets are redirected to the ifb device.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::{Array, DevMap, Map, MapData};
use remark_common::gate::{FITTING, LONGEST_MISFIT};

use super::loader::descriptor;
use super::pipeline::Pipeline;

pub struct Gate {
    program: OwnedFd,
    sizes: Array<MapData, u32>,
}

/// Opens and shuts a [`Gate`], which starts shut. It takes no lock of the kernel's networking.
pub struct GateSwitch(DevMap<MapData>);

impl Pipeline {
    pub fn gate(&mut self) -> Result<(Gate, GateSwitch)> {
        let program = self.filter_program("remark_gate")?;
        let map = |name: &str| -> Result<MapData> {
            let map = self.programs.ebpf.map(name).context("the eBPF object lacks a map")?;
            Ok(MapData::from_fd(descriptor(map)?.try_clone_to_owned()?)?)
        };
        let gate = Gate { program, sizes: Map::Array(map("GATE_SIZES")?).try_into()? };
        Ok((gate, GateSwitch(Map::DevMap(map("IFB")?).try_into()?)))
    }
}

impl Gate {
    /// A packet that must stay whole is redirected only if it is no longer than this.
    pub fn admit_whole(&mut self, bytes: u32) -> Result<()> {
        Ok(self.sizes.set(FITTING, bytes, 0)?)
    }

    /// The bytes of the longest packet that had to stay whole, and so went past the shaper.
    pub fn longest_misfit(&self) -> Result<u32> {
        Ok(self.sizes.get(&LONGEST_MISFIT, 0)?)
    }
}

impl GateSwitch {
    /// The gate shuts by itself when that device is deleted, or the parameters expire.
    pub fn open_to(&mut self, ifb: u32) -> Result<()> {
        Ok(self.0.set(0, ifb, None, 0)?)
    }

    pub fn shut(&mut self) -> Result<()> {
        // The kernel takes the index 0 for no device.
        self.open_to(0)
    }
}

impl AsFd for Gate {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.program.as_fd()
    }
}
