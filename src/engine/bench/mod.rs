//! What the engine asks of a bench file, whatever its protocol.

mod file;
mod hooks;
mod modbus;
mod variable;

pub use file::{BenchFile, BenchSummary, ProfileSummary, ProtocolInfo, VariableAccess};
pub use hooks::{Hook, Hooks};
pub use modbus::{Modbus, ModbusPlace, ModbusTable, WordOrder};
pub(crate) use variable::variables;
pub use variable::{Value, ValueKind, VariableInfo, parse_hex};
