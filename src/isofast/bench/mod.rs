//! The bench file, the manual's limits, the reload rules and the safety function response time.

mod hooks;
mod limits;
mod load;
mod mapping;
mod model;
mod places;
pub mod reload;
pub mod sfrt;
mod spec;
mod variable;
mod write;

pub use hooks::{Hook, Hooks};
use limits::Severity;
pub use load::default_port;
pub use model::{
    Bench, ConfigFile, Device, Harness, Isofast, Isote, Module, Rates, Relay, RelaySide,
    SlaveConfig, Spc,
};
pub use places::{Modbus, ModbusPlace, ModbusTable, Place, SpcPlace, Variables, WordOrder};
pub use variable::{Scope, Value, Variable};

#[cfg(test)]
mod tests;
