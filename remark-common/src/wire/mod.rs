//! Reads the headers of a packet. Nothing here knows of prices or settings.

pub(crate) mod bytes;
pub(crate) mod control;
pub(crate) mod ecn;
pub(crate) mod ethernet;
mod hash;
pub(crate) mod ip;
pub(crate) mod transport;
pub mod tunnel;
pub(crate) mod tuple;

pub use bytes::Bytes;
pub use ecn::{Ecn, update_checksum};
pub use ethernet::{IPV4, IPV6};
pub use ip::Address;
pub use tuple::Tuple;
