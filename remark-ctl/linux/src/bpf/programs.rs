//! The programs of the eBPF object, as they are for one hook and one set of features.

use std::sync::Arc;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::ProgramArray;
use aya::programs::{Program, ProgramError, ProgramFd};
use parking_lot::Mutex;
use remark_common::params::Features;
use remark_common::runtime::Leg;
use remark_types::Hook;

use super::circuits::CircuitMaps;

/// The names of programs end in `_tc` or `_xdp` in the object.
pub const REVERSE: &str = "remark_reverse";
/// The map through which a program goes on to the legs that have its own features.
pub(super) const LEGS: &str = "LEGS";

/// What a program is loaded with, and cannot change afterwards.
#[derive(Clone)]
pub struct Variant {
    pub features: Features,
    pub circuits: Option<Arc<CircuitMaps>>,
}

impl Variant {
    pub(super) fn has_circuits_of(&self, other: &Self) -> bool {
        self.circuits.as_ref().map(Arc::as_ptr) == other.circuits.as_ref().map(Arc::as_ptr)
    }
}

impl From<Features> for Variant {
    fn from(features: Features) -> Self {
        Self { features, circuits: None }
    }
}

impl PartialEq for Variant {
    fn eq(&self, other: &Self) -> bool {
        self.features == other.features && self.has_circuits_of(other)
    }
}

pub struct Programs {
    pub ebpf: Ebpf,
    pub variant: Variant,
    pub(super) last_finish: LastFinish,
}

/// The program of [`Leg::Finish`] that was loaded last over one set of maps. It takes the verifier most
/// of its time, and is the same for any table of subscribers.
pub(super) type LastFinish = Arc<Mutex<Option<(Features, ProgramFd)>>>;

impl Programs {
    /// The pipeline's program. The object has one for any features, and faster ones for some.
    pub fn pipeline(&self) -> &'static str {
        match self.variant.features {
            Features::NONE => "remark",
            Features::FAIR => "remark_fair",
            Features::SUBSCRIBERS => "remark_subscribers",
            Features::MLP => "remark_mlp",
            Features::VALUE => "remark_value",
            _ => "remark_any",
        }
    }

    /// Has the kernel verify the pipeline's program and those of its legs, and returns the first.
    pub fn load_pipeline(&mut self, hook: Hook) -> Result<&mut Program> {
        if self.loaded(self.pipeline(), hook)?.fd().is_err() {
            for leg in Leg::ALL {
                let program = self.load_leg(leg, hook)?;
                let legs = self.ebpf.map_mut(LEGS).context("the eBPF object has no legs")?;
                ProgramArray::try_from(legs)?.set(leg as u32, &program, 0)?;
            }
        }
        self.load(self.pipeline(), hook)
    }

    fn load_leg(&mut self, leg: Leg, hook: Hook) -> Result<ProgramFd> {
        let (features, last) = (self.variant.features, self.last_finish.clone());
        if let Some((_, program)) =
            last.lock().as_ref().filter(|it| (leg, it.0) == (Leg::Finish, features))
        {
            return Ok(program.try_clone()?);
        }
        let program = self.load(name_of(leg), hook)?.fd()?.try_clone()?;
        if leg == Leg::Finish {
            *last.lock() = Some((features, program.try_clone()?));
        }
        Ok(program)
    }

    /// Has the kernel verify a program, unless it has done so already.
    pub fn load(&mut self, name: &str, hook: Hook) -> Result<&mut Program> {
        let name = &full_name(name, hook);
        let program = self
            .ebpf
            .program_mut(name)
            .with_context(|| format!("the eBPF object has no program {name}"))?;
        if program.fd().is_ok() {
            return Ok(program);
        }
        let loaded = match program {
            Program::SchedClassifier(classifier) => classifier.load(),
            Program::Xdp(xdp) => xdp.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        loaded.with_context(|| format!("the kernel refused the program {name}"))?;
        Ok(program)
    }

    pub fn loaded(&self, name: &str, hook: Hook) -> Result<&Program> {
        self.ebpf.program(&full_name(name, hook)).context("the program is not loaded")
    }
}

pub(super) fn name_of(leg: Leg) -> &'static str {
    match leg {
        Leg::Odd => "remark_odd",
        Leg::Circuit => "remark_circuit",
        Leg::Finish => "remark_finish",
        Leg::Mark => "remark_mark",
    }
}

fn full_name(name: &str, hook: Hook) -> String {
    format!("{name}_{}", if hook == Hook::Xdp { "xdp" } else { "tc" })
}
