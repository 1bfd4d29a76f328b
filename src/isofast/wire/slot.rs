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

/// A number of any width, byte order and alignment. Bits past the 64th are listed but not read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    bits: Arc<[usize]>,
    pieces: Arc<[Piece]>,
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
        Slot { bits: bits.into(), pieces: pieces.into() }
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
