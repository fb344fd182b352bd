//! The period's timer. It is a timerfd, whose ticks do not drift as a sleep's would.

use std::io;
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

pub struct Ticker {
    timer: TimerFd,
    period: Duration,
}

impl Ticker {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        Ok(Self { timer, period: Duration::ZERO })
    }

    /// Waits for the next multiple of `period`. Ticks that were missed are not made up.
    pub fn tick(&mut self, period: Duration) -> io::Result<()> {
        if period != self.period {
            self.period = period;
            self.timer.set(Expiration::Interval(period.into()), TimerSetTimeFlags::empty())?;
        }
        Ok(self.timer.wait()?)
    }
}
