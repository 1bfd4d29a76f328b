//! HIMA's F 8628X, after its data sheet HI 800 267.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::engine::yaml::Span;
use crate::profibus::wire::configuration;

pub const IDENT: u16 = 0x00EA;
pub const MAX_MODULES: usize = 32;
pub const MAX_ONE_WAY: usize = 240;
pub const MAX_BOTH_WAYS: usize = 256;
/// Chapter 2.3 gives this limit for the inputs, and chapter 9 gives `MAX_ONE_WAY`.
pub const CERTAIN_INPUTS: usize = 192;
const WINDOWS: usize = 4;
const AREA_1_BASE: usize = 4096;
/// The byte modules that the data sheet shows, the largest first.
const INPUT_MODULES: &[u8] = &[0x1F, 0x17, 0x13, 0x11, 0x10];
const OUTPUT_MODULES: &[u8] = &[0x23, 0x21, 0x20];

/// The program in the controller behind an F 8628X.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct F8628x {
    pub exports: Variables,
    pub imports: Variables,
    /// The program copies its first 4 import WORDs and 24 import BOOLs to the first exports.
    #[serde(default)]
    pub mirrored: bool,
    /// The constant value of the last export WORD, which shows the byte order.
    pub last_word: Option<u16>,
    /// The controller's watchdog time, which a reload's downtime includes.
    pub controller_watchdog: Option<Span>,
    /// The station of the redundant module, on the same bus.
    pub redundant_station: Option<u8>,
}

/// The BUSCOM variables of one direction.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct Variables {
    /// The highest BUSCOM address of a WORD, in each area that has any.
    #[serde(default)]
    last_words: Vec<u16>,
    /// The same for BOOLs.
    #[serde(default)]
    last_bools: Vec<u16>,
}

/// The first identity number, and the count of variables.
pub type Window = (usize, usize);

/// Where a variable lies in the process data. A WORD takes two bytes from `byte`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub identity: usize,
    pub byte: usize,
    /// A BOOL's bit.
    pub bit: Option<usize>,
}

/// Gaps count as dummy variables, so an area has as many as its highest address says.
fn count(last_addresses: &[u16]) -> usize {
    last_addresses.iter().map(|&last| usize::from(last) % AREA_1_BASE + 1).sum()
}

impl Variables {
    /// The WORDs have the first identity numbers, and the BOOLs follow.
    pub fn words(&self) -> usize {
        count(&self.last_words)
    }

    pub fn bools(&self) -> usize {
        count(&self.last_bools)
    }

    /// Each variable's place and the bytes that all take, or `None` if one does not exist.
    pub fn layout(&self, windows: &[Window]) -> Option<(Vec<Place>, usize)> {
        let (mut places, mut bits) = (Vec::new(), 0);
        for &(first, count) in windows {
            for identity in first..first + count {
                if identity >= self.words() + self.bools() {
                    return None;
                }
                let bit = (identity >= self.words()).then_some(bits % 8);
                places.push(Place { identity, byte: bits / 8, bit });
                bits += if bit.is_some() { 1 } else { 16 };
            }
            bits = bits.next_multiple_of(8);
        }
        Some((places, bits / 8))
    }
}

/// The four export windows and the four import windows in the user bytes.
pub fn windows(user: &[u8]) -> Option<[Vec<Window>; 2]> {
    let word = |at: usize| usize::from(u16::from_be_bytes([user[at], user[at + 1]]));
    let from = |start: usize| (start..start + WINDOWS).map(|it| (word(4 * it), word(4 * it + 2)));
    (user.len() == 8 * WINDOWS).then(|| [from(0).collect(), from(WINDOWS).collect()])
}

/// The user bytes for lists of first identity number, count, first identity number, and so on.
pub fn user_bytes(exports: &[u16], imports: &[u16]) -> Vec<u8> {
    let padded = |words: &[u16]| -> Vec<u16> {
        words.iter().copied().chain(std::iter::repeat(0)).take(2 * WINDOWS).collect()
    };
    [padded(exports), padded(imports)].concat().into_iter().flat_map(u16::to_be_bytes).collect()
}

/// The fewest byte modules that add up to these lengths.
pub fn modules(inputs: usize, outputs: usize) -> Vec<u8> {
    let mut identifiers = Vec::new();
    for (mut left, choices) in [(inputs, INPUT_MODULES), (outputs, OUTPUT_MODULES)] {
        for &identifier in choices {
            let size = usize::from(identifier & 0x0F) + 1;
            identifiers.extend(vec![identifier; left / size]);
            left %= size;
        }
    }
    identifiers
}

impl F8628x {
    /// The input and output bytes that the windows take, if all their variables exist.
    pub fn window_sizes(&self, user: &[u8]) -> Option<(usize, usize)> {
        let [exports, imports] = windows(user)?;
        Some((self.exports.layout(&exports)?.1, self.imports.layout(&imports)?.1))
    }

    /// Holds user bytes and identifiers against the data sheet.
    pub fn check(&self, user: &[u8], identifiers: &[u8]) -> Result<(), String> {
        let sizes = self.window_sizes(user).ok_or(
            "an F 8628X takes 32 user bytes, whose windows hold only variables that exist (HIMA-7)",
        )?;
        let lengths = configuration::lengths(identifiers).unwrap_or_default();
        let (inputs, outputs) = (lengths.inputs, lengths.outputs);
        if identifiers.len() > MAX_MODULES
            || inputs.max(outputs) > MAX_ONE_WAY
            || inputs + outputs > MAX_BOTH_WAYS
        {
            return Err(format!(
                "an F 8628X takes {MAX_MODULES} modules, {MAX_ONE_WAY} bytes one way and \
                 {MAX_BOTH_WAYS} in all (HIMA-3)"
            ));
        }
        if sizes != (inputs, outputs) {
            return Err(format!(
                "the windows take {} input and {} output bytes, and the modules have {inputs} and \
                 {outputs} (HIMA-7)",
                sizes.0, sizes.1
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_data_sheets_example_takes_59_bytes() {
        let exports = Variables { last_words: vec![199], last_bools: vec![149] };
        let user = user_bytes(&[1, 20, 200, 150], &[]);
        assert_eq!(user[..9], [0x00, 0x01, 0x00, 0x14, 0x00, 0xC8, 0x00, 0x96, 0x00]);
        let (places, bytes) = exports.layout(&windows(&user).unwrap()[0]).unwrap();
        assert_eq!((bytes, modules(bytes, 0)), (59, vec![0x1F, 0x1F, 0x1F, 0x17, 0x11, 0x10]));
        assert_eq!(places[29], Place { identity: 209, byte: 41, bit: Some(1) });
        assert_eq!(exports.layout(&[(200, 151)]), None);
    }

    #[test]
    fn identity_numbers_run_through_both_areas_and_their_gaps() {
        let exports = Variables { last_words: vec![110, 4200], last_bools: vec![100, 4196] };
        assert_eq!((exports.words(), exports.bools()), (216, 202));
    }
}
