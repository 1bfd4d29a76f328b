//! What the engine asks of a bench file, whatever its protocol.

mod endpoint;
mod file;
mod hooks;
mod modbus;
mod modbus_map;
mod variable;

pub use endpoint::Endpoint;
pub use file::{BenchFile, BenchSummary, ProfileSummary, ProtocolInfo, VariableAccess};
pub use hooks::{Hook, Hooks};
pub use modbus::{
    ByteOrder, Modbus, ModbusPlace, ModbusPlaceKeys, ModbusSpec, ModbusTable, RegisterByte,
    WordOrder,
};
pub use modbus_map::{Known, ModbusMap, ModbusMapSpec};
pub(crate) use variable::variables;
pub use variable::{Value, ValueKind, VariableInfo, parse_hex};
