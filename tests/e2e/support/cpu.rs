//! Keeps the machine out of a measurement of rates.

use std::process::{Child, Command};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub fn allowed_cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap()).collect()
}

pub fn pin_to(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).unwrap();
}

/// Keeps this thread and all that it starts on one CPU. veth queues packets per CPU, so traffic on
/// several gets reordered, and a sender takes that for loss.
pub fn stay_on_one_cpu() {
    let cpus = allowed_cpus();
    // The tests of a group that run side by side have different slots, and so get different CPUs.
    let slot =
        std::env::var("NEXTEST_TEST_GROUP_SLOT").ok().and_then(|it| it.parse::<usize>().ok());
    pin_to(slot.map_or_else(|| sched_getcpu().unwrap(), |slot| cpus[slot % cpus.len()]));
}

/// One CPU that also never idles, since a virtual one can take milliseconds to wake for the shaper.
pub struct AwakeCpu(Child);

impl AwakeCpu {
    pub fn take() -> Self {
        stay_on_one_cpu();
        let words = ["120", "chrt", "--idle", "0", "sh", "-c", "while :; do :; done"];
        Self(Command::new("timeout").args(words).spawn().unwrap())
    }
}

impl Drop for AwakeCpu {
    fn drop(&mut self) {
        kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).ok();
        self.0.wait().ok();
    }
}
