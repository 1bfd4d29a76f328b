//! DP-V1 read and write: function, slot, index, length, and then the data.

use super::spaced;

pub const READ: u8 = 0x5E;
pub const WRITE: u8 = 0x5F;
/// This bit of the function marks a refusal, and is also the refusal's second byte.
pub const REFUSED: u8 = 0x80;
pub const INVALID_INDEX: u8 = 0xB0;
pub const WRITE_LENGTH: u8 = 0xB1;
pub const INVALID_SLOT: u8 = 0xB2;

const ERRORS: [(u8, &str); 19] = [
    (0xA0, "read error"),
    (0xA1, "write error"),
    (0xA2, "module failure"),
    (0xA8, "version conflict"),
    (0xA9, "not supported"),
    (INVALID_INDEX, "invalid index"),
    (WRITE_LENGTH, "wrong write length"),
    (INVALID_SLOT, "invalid slot"),
    (0xB3, "type conflict"),
    (0xB4, "invalid area"),
    (0xB5, "state conflict"),
    (0xB6, "access denied"),
    (0xB7, "invalid range"),
    (0xB8, "invalid parameter"),
    (0xB9, "invalid type"),
    (0xC0, "read constraint"),
    (0xC1, "write constraint"),
    (0xC2, "busy"),
    (0xC3, "unavailable"),
];

const OTHER_FUNCTIONS: [(u8, &str); 6] = [
    (0x48, "idle"),
    (0x51, "transport"),
    (0x56, "resource manager"),
    (0x57, "initiate"),
    (0x58, "abort"),
    (0x5C, "alarm acknowledgement"),
];

pub fn describe(data: &[u8]) -> String {
    let named = |names: &[(u8, &'static str)], code| {
        names.iter().find(|(known, _)| *known == code).map_or("unknown", |(_, name)| name)
    };
    match *data {
        [] => "poll".into(),
        [function @ (READ | WRITE), slot, index, length, ref rest @ ..] => {
            let verb = if function == READ { "read" } else { "write" };
            format!("{verb} slot {slot} index {index} length {length} {}", spaced(rest))
        }
        [REFUSED..=u8::MAX, _, code, _] => {
            format!("refused, {}: {}", named(&ERRORS, code), spaced(data))
        }
        [function, ..] => format!("{}: {}", named(&OTHER_FUNCTIONS, function), spaced(data)),
    }
}
