//! Keeps the download's ifb device there and up, and the packets going through it.

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use remark_linux::bpf::Gate;
use remark_linux::link::{FilterRole, Interface, LinkEvent, Netlink, Watch};
use tracing::warn;

pub const NO_IFB: &str = "the kernel lacks ifb or act_mirred, so the download has a virtual queue, \
    which fills about 94% of --download";

pub struct Redirect {
    pub ifb: Interface,
    watch: Watch,
    gate: Gate,
    is_started: bool,
}

impl Redirect {
    /// Makes the device. No packet goes through it before [`Self::start`].
    pub fn new(gate: Gate, served: &Interface, netlink: &mut Netlink) -> Result<Self> {
        let (ifb, watch) = make_device(served, netlink)?;
        Ok(Self { ifb, watch, gate, is_started: false })
    }

    pub fn start(&mut self, served: &Interface, netlink: &mut Netlink) -> Result<()> {
        netlink.redirect(served.index, self.ifb.index, self.gate.as_fd()).with_context(|| {
            format!("cannot redirect what arrives on {} to {}", served.name, self.ifb.name)
        })?;
        self.gate.open_to(self.ifb.index)?;
        self.is_started = true;
        Ok(())
    }

    pub fn has_news(&self) -> bool {
        self.watch.event() != LinkEvent::Nothing
    }

    /// Undoes what others have done. Tells whether the device is a new one, which needs its shaper
    /// and a [`Self::start`].
    pub fn tend(&mut self, served: &Interface, netlink: &mut Netlink) -> Result<bool> {
        let Some(current) = netlink.interface_at(self.ifb.index)? else {
            warn!("{}, the download's ifb device, was deleted; making it again", self.ifb.name);
            self.is_started = false;
            (self.ifb, self.watch) = make_device(served, netlink)?;
            return Ok(true);
        };
        self.ifb = current;
        if !self.ifb.running {
            warn!("{}, the download's ifb device, was set down; bringing it up", self.ifb.name);
            netlink.bring_up(&self.ifb.name)?;
        }
        if self.is_started && !netlink.has_filter(served.index, FilterRole::Redirect)? {
            warn!("the download's redirect on {} was removed; putting it back", served.name);
            self.start(served, netlink)?;
        }
        Ok(!self.is_started)
    }
}

fn make_device(served: &Interface, netlink: &mut Netlink) -> Result<(Interface, Watch)> {
    let ifb = netlink.add_ifb(served.index)?;
    let watch = Watch::open(ifb.index).context("cannot listen for changes of the ifb device")?;
    Ok((ifb, watch))
}
