//! A link's table of subscribers, and the change from one to the next.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use remark_control::subscribers::{Steering, SubscriberTable, Succession};
use remark_control::{Inside, Sample, Settings};
use remark_linux::bpf::CircuitMaps;
use remark_types::units::Rate;

/// By then every packet that had met the old program has left it.
const GRACE: Duration = Duration::from_millis(50);

pub struct Table {
    pub steering: Steering,
    pub maps: Arc<CircuitMaps>,
    /// From the table before it.
    succession: Option<Succession>,
}

/// The table that some settings need, and the side of its plans.
type Wanted = Option<(SubscriberTable, Inside)>;

impl Table {
    fn new(
        (table, inside): (SubscriberTable, Inside),
        old: Option<&SubscriberTable>,
    ) -> Result<Self> {
        let maps = Arc::new(CircuitMaps::create(&table.ranges, table.circuits.len())?);
        let succession = old.map(|old| Succession::new(old, &table));
        Ok(Self { steering: Steering::new(table, inside, &mut &*maps), maps, succession })
    }

    fn is_for(&self, wanted: &Wanted) -> bool {
        wanted.as_ref().is_some_and(|(table, inside)| {
            (table, *inside) == (&self.steering.table, self.steering.inside)
        })
    }
}

#[derive(Default)]
pub struct Circuits {
    pub current: Option<Table>,
    /// Counts the tables.
    pub generation: u64,
    /// The last one, until its last packets have been counted.
    retired: Option<(Table, Instant)>,
    /// Left by another thread.
    prepared: Arc<Mutex<Option<Table>>>,
}

fn wanted(settings: &Settings) -> Wanted {
    settings.subscribers.clone().map(|table| (table, settings.fairness.inside))
}

impl Circuits {
    pub fn maps(&self) -> Option<Arc<CircuitMaps>> {
        self.current.as_ref().map(|table| table.maps.clone())
    }

    pub fn must_change_for(&self, settings: &Settings) -> bool {
        let wanted = wanted(settings);
        self.current.as_ref().map_or(wanted.is_some(), |table| !table.is_for(&wanted))
    }

    /// The slow part of a change, for another thread. It returns the maps that `settings` need.
    pub fn preparer(
        &self,
        settings: &Settings,
    ) -> impl FnOnce() -> Result<Option<Arc<CircuitMaps>>> + use<> {
        let kept = (!self.must_change_for(settings)).then(|| self.maps());
        let (wanted, old, prepared) =
            (wanted(settings), self.predecessor(settings).cloned(), self.prepared.clone());
        move || {
            let Some(wanted) = wanted.filter(|_| kept.is_none()) else { return Ok(kept.flatten()) };
            let table = Table::new(wanted, old.as_ref())?;
            let maps = table.maps.clone();
            *prepared.lock().unwrap_or_else(PoisonError::into_inner) = Some(table);
            Ok(Some(maps))
        }
    }

    /// Changes to the table of `settings`, if `switch` can turn the packets to its maps.
    pub fn change(
        &mut self,
        settings: &Settings,
        switch: impl FnOnce(Option<Arc<CircuitMaps>>) -> Result<()>,
    ) -> Result<()> {
        if !self.must_change_for(settings) {
            return switch(self.maps());
        }
        self.collect();
        let (wanted, prepared) =
            (wanted(settings), self.prepared.lock().unwrap_or_else(PoisonError::into_inner).take());
        let follows =
            |it: &Table| it.succession.as_ref().map(|it| &it.from) == self.predecessor(settings);
        let mut next = match prepared.filter(|it| it.is_for(&wanted) && follows(it)) {
            None => {
                wanted.map(|wanted| Table::new(wanted, self.predecessor(settings))).transpose()?
            }
            ready => ready,
        };
        if let (Some(Table { steering, maps, succession: Some(succession) }), Some(old)) =
            (&mut next, &mut self.current)
        {
            steering.succeed(&mut &**maps, (&mut old.steering, &mut &*old.maps), succession);
        }
        switch(next.as_ref().map(|table| table.maps.clone()))?;
        self.retired = std::mem::replace(&mut self.current, next).map(|old| (old, Instant::now()));
        self.generation += 1;
        Ok(())
    }

    pub fn step(&mut self, sample: &Sample, link: (Rate, &Settings)) {
        if self.retired.as_ref().is_some_and(|(_, at)| at.elapsed() >= GRACE) {
            self.collect();
        }
        if let Some(Table { steering, maps, .. }) = &mut self.current {
            steering.step(sample, link, &mut &**maps);
        }
    }

    /// Brings the totals up to date, for a report.
    pub fn count(&mut self) {
        if let Some(Table { steering, maps, .. }) = &mut self.current {
            steering.count(&mut &**maps);
        }
    }

    /// The table whose totals that of `settings` goes on with. Those of the other direction are not its own.
    fn predecessor(&self, settings: &Settings) -> Option<&SubscriberTable> {
        let steering = &self.current.as_ref()?.steering;
        (steering.inside == settings.fairness.inside).then_some(&steering.table)
    }

    fn collect(&mut self) {
        let Some((mut old, _)) = self.retired.take() else { return };
        let succession = self.current.as_mut().and_then(|table| table.succession.take());
        if let Some((table, succession)) = self.current.as_mut().zip(succession.as_ref()) {
            table.steering.collect((&mut old.steering, &mut &*old.maps), succession);
        }
        // Freeing a large table takes several periods, and the allocator would keep its pages.
        std::thread::spawn(move || {
            drop((old, succession));
            give_memory_back();
        });
    }
}

pub fn give_memory_back() {
    // SAFETY: the call has no precondition.
    #[cfg(target_env = "gnu")]
    unsafe {
        nix::libc::malloc_trim(0)
    };
}
