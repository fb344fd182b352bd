//! The packet path in the kernel, as its controller sees it.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, MapData, PerCpuArray, PerCpuValues};
use aya_log::EbpfLogger;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use remark_common::params::value::Table;
use remark_common::params::{Brief, Features, Params, RING_SLOTS, Ring, Sieve};
use remark_common::state::{Counters, CpuState};
use remark_types::Hook;

use super::clock::KernelClock;
use super::loader::Loader;
use super::maps::{Value, take_map};
use super::programs::{Programs, REVERSE, Variant};
use super::tables::Tables;

/// Each takes a few megabytes.
const MAX_SPARES: usize = 3;

/// Verified programs that are not in use: those for a change that is on its way, and those of the
/// last few sets of features, so that a change back is quick.
#[derive(Clone, Default)]
pub(super) struct Spares(Arc<Mutex<Vec<Programs>>>);

impl Spares {
    pub fn put(&self, programs: Programs) {
        let mut spares = lock(&self.0);
        spares.insert(0, programs);
        spares.truncate(MAX_SPARES);
    }

    fn take(&self, variant: &Variant) -> Option<Programs> {
        lock(&self.0).extract_if(.., |it| it.variant == *variant).next()
    }

    /// No change goes back to an earlier table of subscribers, and its maps are large.
    pub fn forget_circuits_of(&self, variant: &Variant) {
        lock(&self.0)
            .retain(|it| it.variant.circuits.is_none() || !it.variant.has_circuits_of(variant));
    }
}

/// The pipeline for one hook, loaded. Until parameters are published it signals nothing.
pub struct DataPlane {
    pub(super) hook: Hook,
    pub(super) programs: Programs,
    /// Shared with whatever loads other programs meanwhile. The price loop needs neither.
    loader: Arc<Mutex<Loader>>,
    pub(super) spares: Spares,
    pub tables: Tables,
    ring: Box<Value<Ring>>,
    slot: usize,
    ring_map: Array<MapData, Value<Ring>>,
    brief_map: Array<MapData, Value<Brief>>,
    sieve_map: Array<MapData, Value<Sieve>>,
    /// The sieve still lets through the classes that were there before the present ones.
    is_sieve_wide: bool,
    cpus: PerCpuArray<MapData, Value<CpuState>>,
    pub(super) clock: KernelClock,
}

impl DataPlane {
    pub fn load(hook: Hook, variant: impl Into<Variant>, seed: u64) -> Result<Self> {
        let mut loader = Loader::new();
        let mut programs = loader.open(variant.into())?;
        programs.load_pipeline(hook)?;
        let clock =
            KernelClock::measure(&mut programs).context("cannot read the kernel's clock")?;
        let ebpf = &mut programs.ebpf;
        let mut this = Self {
            hook,
            tables: Tables::take(ebpf, clock)?,
            ring: Box::new(Value(Ring::default())),
            slot: 0,
            ring_map: take_map(ebpf, ".data.ring")?,
            brief_map: take_map(ebpf, ".data.brief")?,
            sieve_map: take_map(ebpf, ".data.sieve")?,
            is_sieve_wide: false,
            cpus: take_map(ebpf, "CPU_STATE")?,
            clock,
            programs,
            loader: Arc::new(Mutex::new(loader)),
            spares: Spares::default(),
        };
        // With equal seeds, two hops of a path would mark the very same packets.
        let mut seeds = fastrand::Rng::with_seed(seed);
        this.reset_cpus(|| seeds.u64(..)).map(|()| this)
    }

    /// Clears each CPU's counters, and gives it a seed for its random numbers.
    pub fn reset_cpus(&mut self, mut seed: impl FnMut() -> u64) -> Result<()> {
        let count =
            aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?;
        let states: Vec<_> = (0..count).map(|_| Value(CpuState::with_seed(seed()))).collect();
        Ok(self.cpus.set(0, PerCpuValues::try_from(states)?, 0)?)
    }

    pub fn features(&self) -> Features {
        self.programs.variant.features
    }

    pub fn program_id(&self) -> Result<u32> {
        Ok(self.programs.loaded(self.programs.pipeline(), self.hook)?.info()?.id())
    }

    /// The program that tells the shaper's lanes apart.
    pub fn lane_filter(&mut self) -> Result<OwnedFd> {
        self.filter_program("remark_lane")
    }

    pub(super) fn filter_program(&mut self, name: &str) -> Result<OwnedFd> {
        Ok(self.programs.load(name, Hook::Egress)?.fd()?.as_fd().try_clone_to_owned()?)
    }

    /// The slow part of a change of features, and of attaching the reverse program, for another
    /// thread. What fails here fails again, with its error, when it is needed.
    pub fn preloader(&self, with_reverse: bool) -> impl FnOnce(Variant) + use<> {
        let (loader, spares, hook) = (self.loader.clone(), self.spares.clone(), self.hook);
        move |variant| {
            let Some(mut programs) =
                spares.take(&variant).or_else(|| lock(&loader).open(variant).ok())
            else {
                return;
            };
            programs.load_pipeline(hook).ok();
            if with_reverse {
                programs.load(REVERSE, Hook::Egress).ok();
            }
            spares.put(programs);
        }
    }

    /// The programs that should take the place of the present ones, if any.
    pub(super) fn programs_for(&self, variant: Variant) -> Result<Option<Programs>> {
        match self.spares.take(&variant) {
            None if variant != self.programs.variant => lock(&self.loader).open(variant).map(Some),
            ready => Ok(ready),
        }
    }

    /// Puts `params` in force as of now, with new index tables if they need them.
    pub fn publish(&mut self, params: Params, tables: Option<Vec<Table>>) -> Result<()> {
        self.publish_as_is(Params { issued_ns: self.clock.now_ns()?, ..params }, tables)
            .context("cannot update the BPF maps")
    }

    /// Keeps their time of issue.
    pub fn publish_as_is(&mut self, mut params: Params, tables: Option<Vec<Table>>) -> Result<()> {
        if let Some(tables) = tables {
            self.tables.replace_index_tables(tables)?;
        }
        self.tables.point_at_index_tables(&mut params.value);
        let old = &self.ring.0[self.slot].classes;
        let are_new = !old.selectors().eq(params.classes.selectors());
        if are_new || self.is_sieve_wide {
            self.sieve_map.set(0, Value(Sieve::of(&[old, &params.classes])), 0)?;
            self.is_sieve_wide = are_new;
        }
        let next = (self.slot + 1) % RING_SLOTS;
        self.ring.0[next] = params;
        // A global is written whole, but the slots that packets may be reading get the same bytes.
        self.ring_map.set(0, *self.ring, 0)?;
        self.brief_map.set(0, Value(Brief::of(&params, next as u16)), 0)?;
        self.slot = next;
        Ok(())
    }

    pub fn counters(&self) -> Result<Counters> {
        let add = |sum: Counters, cpu: &Value<CpuState>| sum.zip(cpu.0.counters, u64::wrapping_add);
        Ok(self.cpus.get(&0, 0)?.iter().fold(Counters::default(), add))
    }

    /// Forwards the program's log from now on. It gets a thread of its own, so that tracing a
    /// busy link to a slow terminal cannot hold up the price.
    pub fn forward_log(&mut self) -> Result<()> {
        let mut logger = EbpfLogger::init(&mut self.programs.ebpf)?;
        std::thread::Builder::new().name("log".into()).spawn(move || {
            loop {
                let ready =
                    poll(&mut [PollFd::new(logger.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
                if ready.is_err_and(|error| error != nix::Error::EINTR) {
                    break;
                }
                logger.flush();
            }
        })?;
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
