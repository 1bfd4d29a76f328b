//! Where a variable is found: in an SPC, behind Modbus TCP, or through a hook.

use super::Variable;
use crate::engine::bench::{Modbus, ModbusPlace, Value};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Variables {
    pub modbus: Option<Modbus>,
    pub map: Vec<Mapping>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub variable: Variable,
    /// None stands for every id.
    pub id: Option<u16>,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Spc(SpcPlace),
    Modbus(ModbusPlace),
    Hook,
}

impl Variables {
    pub fn place(&self, variable: Variable, id: u16) -> Option<Place> {
        let find = |id| self.map.iter().find(|it| it.variable == variable && it.id == id);
        find(Some(id)).or_else(|| find(None)).map(|mapping| mapping.place)
    }

    pub fn in_spc(&self, variable: Variable, id: u16) -> Option<SpcPlace> {
        match self.place(variable, id)? {
            Place::Spc(place) => Some(place),
            _ => None,
        }
    }
}

/// Bytes of an SPC that the device's program copies a variable to or from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SpcPlace {
    pub spc: u16,
    pub offset: usize,
    pub length: usize,
    /// One bit of the byte at `offset`, 0 being the least significant.
    pub bit: Option<u8>,
    pub little_endian: bool,
    /// It lies in what the harness sends and can only be written. Otherwise it lies in what the
    /// device sends and can only be read.
    pub written: bool,
}

impl SpcPlace {
    /// Bytes past the end of `spc_bytes` read as zero.
    pub fn decode(&self, variable: Variable, spc_bytes: &[u8]) -> Value {
        let mut bytes: Vec<u8> =
            spc_bytes.iter().copied().skip(self.offset).take(self.length).collect();
        bytes.resize(self.length, 0);
        if variable.is_data() {
            return Value::Data(bytes);
        }
        if self.little_endian {
            bytes.reverse();
        }
        let number = bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        Value::Number(match self.bit {
            Some(bit) => number >> bit & 1,
            None if variable.is_boolean() => u64::from(number != 0),
            None => number,
        })
    }

    pub fn encode(&self, value: &Value, spc_bytes: &mut [u8]) {
        let target = spc_bytes.iter_mut().skip(self.offset).take(self.length);
        for (position, byte) in target.enumerate() {
            *byte = match (value, self.bit) {
                (Value::Data(data), _) => data.get(position).copied().unwrap_or(0),
                (Value::Number(number), Some(bit)) => {
                    *byte & !(1 << bit) | u8::from(*number != 0) << bit
                }
                (Value::Number(number), None) => {
                    let rank =
                        if self.little_endian { position } else { self.length - 1 - position };
                    number.to_le_bytes().get(rank).copied().unwrap_or(0)
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case(Variable::SequenceNo, 4, None, false, Value::Number(0x0102), [0xff, 0, 0, 1, 2, 0xff])]
    #[case(Variable::SequenceNo, 2, None, true, Value::Number(0x0102), [0xff, 2, 1, 0xff, 0xff, 0xff])]
    #[case(Variable::OkBitSlave, 1, Some(2), false, Value::Number(0), [0xff, 0xfb, 0xff, 0xff, 0xff, 0xff])]
    #[case(Variable::Inputs, 2, None, true, Value::Data(vec![1, 2]), [0xff, 1, 2, 0xff, 0xff, 0xff])]
    fn a_value_takes_its_own_bits_of_an_spc(
        #[case] variable: Variable,
        #[case] length: usize,
        #[case] bit: Option<u8>,
        #[case] little_endian: bool,
        #[case] value: Value,
        #[case] expected: [u8; 6],
    ) {
        let place = SpcPlace { spc: 1, offset: 1, length, bit, little_endian, written: true };
        let mut bytes = [0xff; 6];
        place.encode(&value, &mut bytes);
        assert_eq!(bytes, expected);
        assert_eq!(place.decode(variable, &bytes), value);
    }
}
