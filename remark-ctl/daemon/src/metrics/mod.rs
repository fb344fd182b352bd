//! The status in Prometheus's text format. The names are a promise.

mod link;
mod members;
mod page;
mod text;

pub use link::Histograms;
pub use page::Page;
