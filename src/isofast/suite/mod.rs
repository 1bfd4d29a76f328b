//! ISOfast's part of the suite language: its steps, its names, and where its tests run.

pub mod change;
mod check;
pub mod injection;
pub mod names;
mod protocol;
pub mod stage;
pub mod step;
pub mod tolerance;

pub use protocol::{IsofastProtocol, Planned, Suite};
