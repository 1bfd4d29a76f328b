//! A Modbus TCP server, and a variable's place in it.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::endpoint::Endpoint;
use super::variable::VariableInfo;
use crate::engine::time::spell;
use crate::engine::yaml::Span;

const DEFAULT_PORT: u16 = 502;
const DEFAULT_UNIT: u8 = 1;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Modbus {
    pub address: SocketAddrV4,
    pub unit: u8,
    pub timeout: Duration,
    pub word_order: WordOrder,
}

/// The device's Modbus TCP server.
#[derive(Default, Deserialize, JsonSchema)]
pub struct ModbusSpec {
    /// The default is port 502 of the device.
    pub address: Option<Endpoint>,
    /// The unit id. The default is 1.
    unit: Option<u8>,
    /// The time limit of one access, with its repeats. The default is 2s.
    timeout: Option<Span>,
    word_order: Option<WordOrder>,
}

impl ModbusSpec {
    pub fn resolve(&self, device: Ipv4Addr) -> Modbus {
        let usual = SocketAddrV4::new(device, DEFAULT_PORT);
        Modbus {
            address: self.address.map_or(usual, |address| address.or_port(DEFAULT_PORT)),
            unit: self.unit.unwrap_or(DEFAULT_UNIT),
            timeout: self.timeout.map_or(DEFAULT_TIMEOUT, |span| span.0),
            word_order: self.word_order.unwrap_or_default(),
        }
    }
}

impl Modbus {
    /// Its keys and values in a bench file.
    pub fn keys(&self) -> Vec<(&'static str, String)> {
        let mut keys = vec![
            ("address", self.address.to_string()),
            ("unit", self.unit.to_string()),
            ("timeout", spell(self.timeout)),
        ];
        keys.extend(
            (self.word_order == WordOrder::LowFirst).then(|| ("word_order", "low_first".into())),
        );
        keys
    }
}

/// Which register of a 32-bit number comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WordOrder {
    #[default]
    HighFirst,
    LowFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ByteOrder {
    Big,
    Little,
}

/// One of a register's two bytes.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RegisterByte {
    High,
    Low,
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ModbusPlace {
    pub table: ModbusTable,
    /// As on the wire, from 0.
    pub address: u16,
    /// In bytes.
    pub length: usize,
    /// The byte of the first register at which it starts. Without it, a number fills its registers.
    pub byte: Option<RegisterByte>,
    /// One bit of the register, or of `byte`, 0 being the least significant.
    pub bit: Option<u8>,
    /// Each register holds its low byte first.
    pub swaps_bytes: bool,
}

/// The keys of one entry of `variables.map` that concern Modbus.
pub struct ModbusPlaceKeys {
    /// Under `holding_register`, `input_register`, `coil` and `discrete_input`.
    pub addresses: [Option<u16>; 4],
    pub byte: Option<RegisterByte>,
    pub bit: Option<u8>,
    pub byte_order: Option<ByteOrder>,
}

impl ModbusPlaceKeys {
    /// `None` unless the keys name exactly one table.
    pub fn resolve(
        &self,
        variable: VariableInfo,
        length: usize,
    ) -> Result<Option<ModbusPlace>, String> {
        use ModbusTable::*;
        let tables = [HoldingRegister, InputRegister, Coil, DiscreteInput].into_iter();
        let mut named = tables.zip(self.addresses).filter_map(|(table, at)| Some((table, at?)));
        let (Some((table, address)), None) = (named.next(), named.next()) else { return Ok(None) };
        let ModbusPlaceKeys { byte, bit, byte_order, .. } = *self;
        let swaps_bytes = byte_order == Some(ByteOrder::Little);
        let place = ModbusPlace { table, address, length, byte, bit, swaps_bytes };
        let bits = if byte.is_some() { 8 } else { 16 };
        Err(if table.holds_bits() && !variable.is_boolean() {
            format!("{variable} does not fit one bit: use a register")
        } else if table.holds_bits() && (byte.is_some() || bit.is_some() || byte_order.is_some()) {
            "`byte`, `bit` and `byte_order` go with a register".to_owned()
        } else if bit.is_some_and(|bit| bit >= bits || !variable.is_boolean() || length > 2) {
            format!("`bit` is 0 to {}, and picks a boolean from one register", bits - 1)
        } else if byte.is_some() && !variable.is_data() && length != 1 {
            format!(
                "`byte` picks one byte, and {variable} has {length}: add `length: 1`, or drop it"
            )
        } else if usize::from(address) + place.registers() > 1 << 16 {
            format!("{variable} would run past register 65535")
        } else {
            return Ok(Some(place));
        })
    }
}

impl ModbusPlace {
    pub fn registers(&self) -> usize {
        (self.first_byte() + self.length).div_ceil(2)
    }

    /// Where it starts in its registers, when their bytes are in the variable's own order.
    pub fn first_byte(&self) -> usize {
        usize::from(self.byte.is_some_and(|byte| (byte == RegisterByte::Low) != self.swaps_bytes))
    }

    /// The bytes of its registers that belong to the variable, counted as `first_byte` is.
    pub fn own_bytes(&self, variable: VariableInfo) -> Range<usize> {
        match variable.is_data() || self.byte.is_some() {
            true => self.first_byte()..self.first_byte() + self.length,
            false => 0..2 * self.registers(),
        }
    }

    /// The bits of the register at `address` that the variable takes.
    fn mask(&self, variable: VariableInfo, address: usize) -> u16 {
        let Some(register) = address.checked_sub(self.address.into()) else { return 0 };
        let own = self.own_bytes(variable);
        let bytes = [0, 1].map(|half| if own.contains(&(2 * register + half)) { 0xFF } else { 0 });
        let mask = match (self.bit, self.byte) {
            (Some(bit), Some(_)) => u16::from_be_bytes(bytes.map(|byte| byte & 1 << bit)),
            (Some(bit), None) => u16::from_be_bytes(bytes) & 1 << bit,
            (None, _) => u16::from_be_bytes(bytes),
        };
        if self.swaps_bytes { mask.swap_bytes() } else { mask }
    }

    /// What is wrong if two variables share a coil or a bit of a register.
    pub fn overlap(
        (one, variable): (ModbusPlace, VariableInfo),
        (other, other_variable): (ModbusPlace, VariableInfo),
    ) -> Option<String> {
        let (start, count) = (usize::from(one.address), one.registers());
        let shared = (start..start + count).find(|&address| {
            one.table == other.table
                && one.mask(variable, address) & other.mask(other_variable, address) != 0
        })?;
        let can_share = !one.table.holds_bits() && one.length == 1 && other.length == 1;
        let advice = match can_share {
            true => "if they share it, give each its `byte` or `bit`",
            false if one.table.holds_bits() => "give each its own",
            false => "a variable takes a register for every two bytes",
        };
        let table = one.table.key();
        Some(format!("{variable} overlaps {other_variable} in {table} {shared}: {advice}"))
    }

    /// Its keys and values in a bench file.
    pub fn keys(&self, variable: VariableInfo) -> Vec<(&'static str, String)> {
        let has_unusual_length = !variable.is_data() && self.length != variable.width();
        let byte = |byte| if byte == RegisterByte::High { "high" } else { "low" };
        let optional = [
            has_unusual_length.then(|| ("length", self.length.to_string())),
            self.byte.map(|it| ("byte", byte(it).into())),
            self.bit.map(|bit| ("bit", bit.to_string())),
            self.swaps_bytes.then(|| ("byte_order", "little".into())),
        ];
        let address = (self.table.key(), self.address.to_string());
        [address].into_iter().chain(optional.into_iter().flatten()).collect()
    }
}

impl fmt::Display for ModbusPlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Modbus {} {}", self.table.key(), self.address)
    }
}
