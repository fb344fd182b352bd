//! A price that its controller no longer refreshes gives no signal.

use super::context::Context;
use crate::params::{LIFETIME_NS, Params};
use crate::runtime::{Event, Host, Runtime};
use crate::state::CpuState;

const QUIET_NS: u64 = 10_000_000_000;

/// Whether a controller keeps the parameters fresh.
pub fn has_controller(host: &mut impl Host) -> bool {
    Context::new(&(), host, None).is_some_and(|cx| !has_expired(cx.params(), cx.runtime, cx.cpu))
}

/// Also brings this CPU's clock up to date.
pub fn has_expired(params: &Params, runtime: &impl Runtime, cpu: &mut CpuState) -> bool {
    let tick = runtime.tick();
    if cpu.tick != tick {
        (cpu.tick, cpu.now_ns) = (tick, runtime.now_ns());
    }
    let expired = !is_fresh_at(cpu.now_ns, params);
    if expired {
        log_rarely(Event::Expired, runtime, cpu);
    }
    expired
}

/// Whether [`has_expired`] would say no without reading the clock.
pub fn is_surely_fresh(params: &Params, runtime: &impl Runtime, cpu: &CpuState) -> bool {
    cpu.tick == runtime.tick() && is_fresh_at(cpu.now_ns, params)
}

fn is_fresh_at(now_ns: u64, params: &Params) -> bool {
    now_ns <= params.issued_ns.wrapping_add(LIFETIME_NS)
}

/// By the clock as [`has_expired`] has left it.
pub fn log_rarely(event: Event, runtime: &impl Runtime, cpu: &mut CpuState) {
    if cpu.now_ns >= cpu.quiet_until_ns {
        cpu.quiet_until_ns = cpu.now_ns.wrapping_add(QUIET_NS);
        runtime.log(event);
    }
}
