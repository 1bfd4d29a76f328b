//! The bench file: the device, the harness, and the connections between them.

mod connection;
mod draft;
mod load;
mod model;
mod spec;
#[cfg(test)]
mod tests;
mod values;

pub use draft::{TEMPLATE, draft};
pub use model::{Bench, Connection, Variable};
pub use spec::{BenchSpec, Change};
