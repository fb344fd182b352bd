//! The filter program that lets packets be redirected only while the ifb device is there.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::{DevMap, MapData};

use super::loader::descriptor;
use super::plane::DataPlane;

pub struct Gate {
    program: OwnedFd,
    device: DevMap<MapData>,
}

impl DataPlane {
    pub fn gate(&mut self) -> Result<Gate> {
        let program = self.filter_program("remark_gate")?;
        let map = self.programs.ebpf.map("IFB").context("the eBPF object has no map IFB")?;
        let map = MapData::from_fd(descriptor(map)?.try_clone_to_owned()?)?;
        Ok(Gate { program, device: aya::maps::Map::DevMap(map).try_into()? })
    }
}

impl Gate {
    /// It closes by itself when that device is deleted, or the parameters expire.
    pub fn open_to(&mut self, ifb: u32) -> Result<()> {
        Ok(self.device.set(0, ifb, None, 0)?)
    }
}

impl AsFd for Gate {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.program.as_fd()
    }
}
