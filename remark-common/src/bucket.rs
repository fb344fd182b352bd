//! Token buckets that all CPUs share. They take no lock, so a race can leave a packet uncharged.

const FRACTION_BITS: u32 = 16;
/// Packets that pass regardless are charged too, but cannot shut a bucket for longer than this.
const MAX_DEBT_NS: u64 = 2_000_000_000;

/// How fast a [`Bucket`] fills, and how much it holds. The default sets no limit.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budget {
    /// In fixed point.
    ns_per_byte: u64,
    depth_ns: u64,
}

impl Budget {
    pub fn new(bytes_per_second: f64, depth: core::time::Duration) -> Self {
        let ns_per_byte = (1e9 * f64::from(1u32 << FRACTION_BITS) / bytes_per_second) as u64;
        Self { ns_per_byte: ns_per_byte.max(1), depth_ns: depth.as_nanos() as u64 }
    }

    pub fn is_limited(&self) -> bool {
        self.ns_per_byte != 0
    }

    /// Fills half as fast, and so holds half as much.
    pub(crate) fn halved(&self) -> Self {
        Self { ns_per_byte: self.ns_per_byte << 1, ..*self }
    }
}

/// Held as the time up to which its tokens are spent.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket(u64);

impl Bucket {
    /// Any token will do, so that a packet longer than the bucket can pass.
    pub(crate) fn has_tokens(self, now_ns: u64) -> bool {
        self.0 <= now_ns
    }

    /// How long until it has tokens. With no depth it is a queue, and this is the wait in it.
    pub(crate) fn wait_ns(self, now_ns: u64) -> u64 {
        self.0.saturating_sub(now_ns)
    }

    pub(crate) fn charge(&mut self, bytes: u32, budget: &Budget, now_ns: u64) {
        let cost_ns = u64::from(bytes).wrapping_mul(budget.ns_per_byte) >> FRACTION_BITS;
        let spent_ns = self.0.max(now_ns.saturating_sub(budget.depth_ns));
        self.0 = spent_ns.wrapping_add(cost_ns).min(now_ns.wrapping_add(MAX_DEBT_NS));
    }
}
