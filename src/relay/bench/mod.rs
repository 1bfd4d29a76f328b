//! The bench of a pair of devices, and where the relay sits between them.

mod flow;
mod ladder;
mod load;
mod model;
mod spec;
mod topology;

pub use flow::Limits;
pub use load::json_schema;
pub use model::{RelayBench, tolerance};
pub use topology::{Channel, Topology};
