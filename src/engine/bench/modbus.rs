//! A Modbus TCP server, and a variable's place in it.

use std::net::SocketAddrV4;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Modbus {
    pub address: SocketAddrV4,
    pub unit: u8,
    pub timeout: Duration,
    pub word_order: WordOrder,
}

/// Which register of a 32-bit number comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WordOrder {
    #[default]
    HighFirst,
    LowFirst,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ModbusPlace {
    pub table: ModbusTable,
    /// As on the wire, from 0.
    pub address: u16,
    /// In bytes.
    pub length: usize,
}

impl ModbusPlace {
    pub fn registers(&self) -> usize {
        self.length.div_ceil(2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ModbusTable {
    HoldingRegister,
    InputRegister,
    Coil,
    DiscreteInput,
}

impl ModbusTable {
    /// Its key in the bench file.
    pub fn key(self) -> &'static str {
        match self {
            ModbusTable::HoldingRegister => "holding_register",
            ModbusTable::InputRegister => "input_register",
            ModbusTable::Coil => "coil",
            ModbusTable::DiscreteInput => "discrete_input",
        }
    }

    pub fn is_writable(self) -> bool {
        matches!(self, ModbusTable::HoldingRegister | ModbusTable::Coil)
    }

    pub fn holds_bits(self) -> bool {
        matches!(self, ModbusTable::Coil | ModbusTable::DiscreteInput)
    }
}
