//! Where a number's bits lie among bytes.
//!
//! Wire bits are numbered from the first byte's most significant bit.

use std::sync::Arc;

/// A value with its low `count` bits set.
pub fn low_bits(count: u32) -> u64 {
    u64::MAX.checked_shr(64 - count.min(64)).unwrap_or(0)
}

/// Neighbouring bits of a value that are neighbours in one byte too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub byte: usize,
    /// How far the piece lies above the byte's least significant bit.
    pub shift: u32,
    pub width: u32,
    /// The value's bit at which the piece starts.
    pub from_bit: u32,
    mask: u8,
}

/// A number that is one run of bits in eight bytes, which one load can fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Word {
    first_byte: u16,
    shift: u8,
    is_little_endian: bool,
    mask: u64,
}

impl Word {
    fn holding(bits: &[usize]) -> Option<Word> {
        let first_byte = (bits.iter().max().unwrap_or(&0) / 8).saturating_sub(7);
        [false, true].into_iter().find_map(|is_little_endian| {
            let place = |bit: &usize| {
                let bit = bit.checked_sub(8 * first_byte)?;
                Some(if is_little_endian { bit ^ 7 } else { 63 - bit })
            };
            let shift = bits.first().map_or(Some(0), place)?;
            let word = Word {
                first_byte: first_byte.try_into().ok()?,
                shift: shift as u8,
                is_little_endian,
                mask: low_bits(bits.len() as u32),
            };
            bits.iter().zip(shift..).all(|(bit, at)| place(bit) == Some(at)).then_some(word)
        })
    }

    #[inline]
    fn get(self, bytes: &[u8]) -> Option<u64> {
        let word = u64::from_le_bytes(*bytes.get(self.first_byte.into()..)?.first_chunk()?);
        let word = if self.is_little_endian { word } else { word.swap_bytes() };
        Some(word >> self.shift & self.mask)
    }
}

/// A number of any width, byte order and alignment. Bits past the 64th are listed but not read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    bits: Arc<[usize]>,
    pieces: Arc<[Piece]>,
    word: Option<Word>,
}

impl Default for Slot {
    fn default() -> Slot {
        Slot::new(Vec::new())
    }
}

impl Slot {
    /// `bits` are wire bits, the value's least significant first.
    pub fn new(bits: Vec<usize>) -> Slot {
        let mut pieces: Vec<Piece> = Vec::new();
        for (from_bit, bit) in (0..64).zip(&bits) {
            let (byte, shift) = (bit / 8, 7 - (bit % 8) as u32);
            match pieces.last_mut() {
                Some(last) if last.byte == byte && last.shift + last.width == shift => {
                    last.width += 1;
                    last.mask = last.mask << 1 | 1;
                }
                _ => pieces.push(Piece { byte, shift, width: 1, from_bit, mask: 1 }),
            }
        }
        Slot { word: Word::holding(&bits), bits: bits.into(), pieces: pieces.into() }
    }

    pub fn bits(&self) -> &[usize] {
        &self.bits
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    pub fn width(&self) -> u32 {
        self.bits.len() as u32
    }

    pub fn max(&self) -> u64 {
        low_bits(self.width())
    }

    /// How many bytes it takes to reach the last bit.
    pub fn end(&self) -> usize {
        self.bits.iter().map(|bit| bit / 8 + 1).max().unwrap_or(0)
    }

    /// The same slot after `length` bytes are inserted at byte `at`.
    pub fn around(&self, at: usize, length: usize) -> Slot {
        let moved = |&bit: &usize| if bit / 8 >= at { bit + length * 8 } else { bit };
        Slot::new(self.bits.iter().map(moved).collect())
    }

    /// Missing bytes read as zero.
    #[inline]
    pub fn get(&self, bytes: &[u8]) -> u64 {
        self.word.and_then(|word| word.get(bytes)).unwrap_or_else(|| self.get_by_pieces(bytes))
    }

    fn get_by_pieces(&self, bytes: &[u8]) -> u64 {
        let mut value = 0;
        for piece in self.pieces.iter() {
            if piece.byte < bytes.len() {
                value |= u64::from(bytes[piece.byte] >> piece.shift & piece.mask) << piece.from_bit;
            }
        }
        value
    }

    /// Cuts the value to the slot's width, and skips missing bytes.
    #[inline]
    pub fn set(&self, bytes: &mut [u8], value: u64) {
        for piece in self.pieces.iter() {
            if piece.byte < bytes.len() {
                let kept = bytes[piece.byte] & !(piece.mask << piece.shift);
                let part = (value >> piece.from_bit) as u8 & piece.mask;
                bytes[piece.byte] = kept | part << piece.shift;
            }
        }
    }
}

/// The bits of one byte that never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FixedByte {
    pub byte: usize,
    pub mask: u8,
    pub value: u8,
}

/// All constant bits of a header or frame.
#[derive(Clone, Debug, Default)]
pub struct Constants {
    slot: Slot,
    bytes: Vec<FixedByte>,
}

impl Constants {
    pub fn new(fields: impl IntoIterator<Item = (Slot, u64)>) -> Constants {
        let (mut masks, mut values, mut bits) = (Vec::new(), Vec::new(), Vec::new());
        for (slot, value) in fields {
            let length = masks.len().max(slot.end());
            masks.resize(length, 0);
            values.resize(length, 0);
            slot.set(&mut masks, u64::MAX);
            slot.set(&mut values, value);
            bits.splice(0..0, slot.bits.iter().copied());
        }
        let bytes = masks.into_iter().zip(values).enumerate().filter(|(_, (mask, _))| *mask != 0);
        let bytes = bytes.map(|(byte, (mask, value))| FixedByte { byte, mask, value }).collect();
        Constants { slot: Slot::new(bits), bytes }
    }

    /// The constants as one number, the first in the most significant place.
    pub fn slot(&self) -> &Slot {
        &self.slot
    }

    pub fn bytes(&self) -> &[FixedByte] {
        &self.bytes
    }

    #[inline]
    pub fn hold_in(&self, bytes: &[u8]) -> bool {
        self.bytes.iter().all(|it| bytes.get(it.byte).is_some_and(|b| b & it.mask == it.value))
    }

    pub fn write(&self, bytes: &mut [u8]) {
        for fixed in &self.bytes {
            if let Some(byte) = bytes.get_mut(fixed.byte) {
                *byte = *byte & !fixed.mask | fixed.value;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_load_reads_what_the_pieces_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut read_at_once = 0;
        for _ in 0..5000 {
            let (first, width) = (random.usize(..100), random.usize(..=64));
            let mut bits: Vec<usize> = match random.bool() {
                true => (first..first + width).rev().collect(),
                false => (first..first + width).map(|bit| bit ^ 7).collect(),
            };
            if random.u8(..8) == 0 {
                random.shuffle(&mut bits);
            }
            let bytes: Vec<u8> = (0..random.usize(..24)).map(|_| random.u8(..)).collect();
            let slot = Slot::new(bits);
            assert_eq!(slot.get(&bytes), slot.get_by_pieces(&bytes), "{slot:?}");
            read_at_once += usize::from(slot.word.is_some_and(|it| it.get(&bytes).is_some()));
        }
        assert!(read_at_once > 1000, "{read_at_once}");
    }
}
