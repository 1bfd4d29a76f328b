//! The bench file, the manual's limits, the reload rules and the safety function response time.

mod limits;
mod load;
mod mapping;
mod model;
pub mod network;
mod places;
pub mod reload;
pub mod sfrt;
mod spec;
mod variable;
mod write;

use limits::Severity;
pub use load::default_port;
pub use model::{
    Bench, ConfigFile, Device, Harness, Isofast, Isote, Module, Rates, Relay, RelaySide,
    SlaveConfig, Spc,
};
pub use places::{Place, SpcPlace, Variables};
pub use variable::{Scope, Variable};

pub use crate::engine::bench::{Hooks, Value};

#[cfg(test)]
mod tests;
