//! Tells a wrong key in the bench from a wrong value in the device.

use std::collections::HashMap;

use super::registers::Layout;
use crate::engine::bench::WordOrder;

/// The ways in which servers spell TRUE in a whole register.
const TRUE_SPELLINGS: [u64; 4] = [1, 0x00FF, 0xFF00, 0xFFFF];
/// A first reading such as 0x00030000 is a small count with its words swapped, up to this count.
const LARGEST_SWAPPED_COUNT: u32 = 0x3FFF;
/// Steps of 256 can be real, so only this few of them suggest swapped bytes.
const LARGEST_BYTE_SWAPPED_STEP: u32 = 16;

/// What the 32-bit numbers read so far say about the order of their bytes.
#[derive(Default)]
pub struct Plausibility {
    /// By table and address.
    last_values: HashMap<(&'static str, u16), u32>,
    /// A number was small or took a small step, which no wrong order would show.
    order_is_right: bool,
    /// What was seen that points to a wrong order. It stands until the order is shown to be right.
    suspicion: Option<String>,
}

impl Plausibility {
    /// Refuses a number that the variable cannot have, with the key that is likely to be wrong.
    pub fn check(&mut self, layout: &Layout, number: u64, greatest: u64) -> Result<(), String> {
        let Layout { variable, place, .. } = *layout;
        let fills_one_register = place.registers() == 1 && place.byte.is_none();
        let is_true = variable.is_boolean() && TRUE_SPELLINGS.contains(&number);
        if number > greatest && !is_true {
            let fits = |part: u64| part <= greatest;
            let advice = match (fills_one_register, fits(number >> 8), fits(number & 0xFF)) {
                (true, true, false) => "if it shares the register, add `byte: high`",
                (true, false, true) => "if it shares the register, add `byte: low`",
                (true, true, true) => "if it shares the register, add `byte: high` or `byte: low`",
                _ if variable.is_boolean() => "if it is one of these bits, add `bit`",
                _ if place.byte.is_some() => "check its `byte`",
                _ if place.registers() > 1 => "check its `length` and the `word_order`",
                _ => "check which table holds it",
            };
            return Err(format!(
                "holds 0x{number:04X}, which {variable} cannot be: {advice}, and check the \
                 address, which counts from 0"
            ));
        }
        match u32::try_from(number) {
            Ok(number) if place.length == 4 => self.check_order(layout, number),
            _ => Ok(()),
        }
    }

    fn check_order(&mut self, layout: &Layout, number: u32) -> Result<(), String> {
        let last =
            self.last_values.insert((layout.place.table.key(), layout.place.address), number);
        let step =
            |reorder: fn(u32) -> u32| reorder(number).wrapping_sub(reorder(last.unwrap_or(0)));
        let own_step = step(|number| number);
        let took_small_step = last.is_some() && own_step < 0x1_0000 && own_step % 0x100 != 0;
        self.order_is_right |= took_small_step || (1..0x100).contains(&number);
        if self.order_is_right {
            return Ok(());
        }
        let other_words = match layout.word_order {
            WordOrder::HighFirst => "set `word_order: low_first` under `variables.modbus`",
            WordOrder::LowFirst => "set `word_order: high_first` under `variables.modbus`",
        };
        let other_bytes = match layout.place.swaps_bytes {
            false => "add `byte_order: little` to it",
            true => "take its `byte_order` away",
        };
        let looks_byte_swapped = |step: u32| (1..=LARGEST_BYTE_SWAPPED_STEP).contains(&step);
        let largest_step = if last.is_some() { 0xFFFF } else { LARGEST_SWAPPED_COUNT };
        let advice = if looks_byte_swapped(step(u32::swap_bytes)) {
            Some(format!("{other_words}, and {other_bytes}"))
        } else if (1..=largest_step).contains(&step(|number| number.rotate_left(16))) {
            Some(other_words.to_owned())
        } else {
            let swapped_step = step(|number| number.swap_bytes().rotate_left(16));
            (last.is_some() && looks_byte_swapped(swapped_step)).then(|| other_bytes.to_owned())
        };
        if let Some(advice) = advice {
            let variable = layout.variable;
            let seen = match last {
                Some(last) => format!("{variable} went from 0x{last:08X} to 0x{number:08X}"),
                None => format!("{variable} is 0x{number:08X}"),
            };
            self.suspicion = Some(format!("seems to be in another order, since {seen}: {advice}"));
        }
        self.suspicion.clone().map_or(Ok(()), Err)
    }
}
