//! Damages a telegram as a step asks.

use crate::link::serial::Parity;

#[derive(Clone, Copy, Default)]
pub struct Corruption {
    /// The byte to change. A negative place counts from the end.
    pub place: i64,
    pub flip: u8,
    pub set: Option<u8>,
    pub cut: usize,
    pub odd_parity: bool,
}

impl Corruption {
    pub fn apply(&self, telegram: &[u8]) -> (Vec<u8>, Parity) {
        let mut bytes = telegram.to_vec();
        if let Some(place) = self.place.checked_rem_euclid(bytes.len() as i64) {
            bytes[place as usize] = self.set.unwrap_or(bytes[place as usize]) ^ self.flip;
        }
        bytes.truncate(bytes.len().saturating_sub(self.cut).max(1));
        (bytes, if self.odd_parity { Parity::Odd } else { Parity::Even })
    }
}
