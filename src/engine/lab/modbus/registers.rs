//! Turns a variable's registers into its value, and back.

use crate::engine::bench::{ModbusPlace, Value, VariableInfo, WordOrder};

#[derive(Clone, Copy)]
pub struct Layout {
    pub variable: VariableInfo,
    pub place: ModbusPlace,
    pub word_order: WordOrder,
}

impl Layout {
    /// Whether its registers hold anything else, which a write must keep.
    pub fn shares_registers(&self) -> bool {
        let own = self.place.own_bytes(self.variable);
        self.place.bit.is_some() || own.len() < 2 * self.place.registers()
    }

    pub fn decode(&self, registers: &[u16]) -> Value {
        let bytes = self.bytes_in_order(registers);
        let own = &bytes[self.place.own_bytes(self.variable)];
        if self.variable.is_data() {
            return Value::Data(own.to_vec());
        }
        let number = own.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        Value::Number(self.place.bit.map_or(number, |bit| number >> bit & 1))
    }

    /// The registers with `value` in its place. `None` if it does not fit there.
    pub fn encode(&self, value: &Value, registers: &[u16]) -> Option<Vec<u16>> {
        let mut bytes = self.bytes_in_order(registers);
        let own = &mut bytes[self.place.own_bytes(self.variable)];
        match (value, self.place.bit) {
            (Value::Data(data), _) => {
                own.fill(0);
                own.get_mut(..data.len())?.copy_from_slice(data);
            }
            (Value::Number(number), Some(bit)) => {
                let (byte, bit) = (&mut own[own.len() - 1 - usize::from(bit / 8)], bit % 8);
                *byte = *byte & !(1 << bit) | u8::from(*number != 0) << bit;
            }
            (Value::Number(number), None) => {
                let all = number.to_be_bytes();
                let (dropped, kept) = all.split_at(all.len().checked_sub(own.len())?);
                dropped.iter().all(|byte| *byte == 0).then(|| own.copy_from_slice(kept))?;
            }
        }
        let words = bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        Some(self.reordered(words.collect()))
    }

    fn bytes_in_order(&self, registers: &[u16]) -> Vec<u8> {
        self.reordered(registers.to_vec()).into_iter().flat_map(u16::to_be_bytes).collect()
    }

    /// Turns registers from the server's order into high byte and high word first, and back.
    fn reordered(&self, mut registers: Vec<u16>) -> Vec<u16> {
        if self.word_order == WordOrder::LowFirst && !self.variable.is_data() {
            registers.reverse();
        }
        if self.place.swaps_bytes {
            registers.iter_mut().for_each(|register| *register = register.swap_bytes());
        }
        registers
    }
}
