//! What the controller tells the packet path. Each struct lies in a BPF map, so it is `repr(C)` with
//! no padding, and valid for any bits.

mod brief;
mod class;
pub mod fair;
mod feature;
pub mod l4s;
pub mod mlp;
mod refresh;
mod sampling;
mod selector;
mod sieve;
pub mod value;
mod whole;

pub use brief::Brief;
pub use class::{CLASS_ACCOUNTS, Class, Classes, MAX_CLASSES};
pub use feature::{Feature, Features};
pub use refresh::Refresh;
pub use sampling::Quantum;
pub(crate) use sampling::{Countdown, Weight};
pub use selector::{Network, Selector};
pub use sieve::Sieve;
pub use whole::{Flags, LIFETIME_NS, Overload, Params, RING_SLOTS, Ring};
