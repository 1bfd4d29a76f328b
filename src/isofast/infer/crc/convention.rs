//! The ways in which a frame's bits can become a polynomial.

use crate::isofast::infer::polynomial::Polynomial;
use crate::isofast::wire::{CoverPart, Slot, reflect};

#[derive(Clone, Copy)]
pub struct Convention {
    pub reflect_in: bool,
    pub reflect_out: bool,
    pub zeroed_crc: bool,
    /// Unsent bytes that follow the frame, or if negative, sent ones that are left out.
    padding: isize,
    pub chain: Option<Chain>,
}

/// How an earlier frame's CRC enters this one.
#[derive(Clone, Copy)]
pub struct Chain {
    /// `PreviousCrc` or `AnsweredCrc`.
    pub part: CoverPart,
    swaps_bytes: bool,
    reflects: bool,
    distance: Distance,
}

#[derive(Clone, Copy)]
enum Distance {
    /// The earlier CRC starts this many bytes before the frame. A seed overlaps the input's start.
    Before(usize),
    /// It ends this many bytes before the end of the input.
    After(usize),
}

impl Convention {
    /// The conventions of one `rarity`, from 0 for the common ones to 2.
    pub fn unchained(rarity: u8) -> Vec<Convention> {
        let mut all = Vec::new();
        for padding in [0, 4, 2, 3, 1].into_iter().chain(5..=14).chain(-8..0) {
            for flags in 0..8 {
                let [reflect_in, reflect_out, zeroed_crc] = [1, 2, 4].map(|flag| flags & flag != 0);
                let is_short = (0..=4).contains(&padding);
                if rarity == if is_short { u8::from(reflect_in != reflect_out) } else { 2 } {
                    all.push(Convention {
                        reflect_in,
                        reflect_out,
                        zeroed_crc,
                        padding,
                        chain: None,
                    });
                }
            }
        }
        all
    }

    /// The conventions for a chained CRC of `length` bytes.
    pub fn chained(length: usize) -> Vec<Convention> {
        let mut paddings = vec![0, 1, 2, 4, length, length + 4];
        paddings.sort_unstable();
        paddings.dedup();
        let mut all = Vec::new();
        for padding in paddings {
            let after = (0..(padding + 1).saturating_sub(length)).map(Distance::After);
            for distance in (0..=length + 6).map(Distance::Before).chain(after) {
                for flags in 0..16 {
                    let [reflected, swaps_bytes, reflects, answered] =
                        [1, 2, 4, 8].map(|flag| flags & flag != 0);
                    let part =
                        if answered { CoverPart::AnsweredCrc } else { CoverPart::PreviousCrc };
                    all.push(Convention {
                        reflect_in: reflected,
                        reflect_out: reflected,
                        zeroed_crc: false,
                        padding: padding as isize,
                        chain: Some(Chain { part, swaps_bytes, reflects, distance }),
                    });
                }
            }
        }
        all
    }

    /// The polynomial of a sum of frames of `frame_len` bytes, which is a multiple of the CRC's if
    /// this convention is right. `earlier` is where the chained CRC lies in the sum.
    pub fn polynomial(
        self,
        sum: &[u8],
        frame_len: usize,
        crcs: &[Slot; 2],
        earlier: &Slot,
    ) -> Polynomial {
        let mut message = sum[..frame_len].to_vec();
        crcs.iter().for_each(|slot| slot.set(&mut message, 0));
        if !self.zeroed_crc {
            let mut bytes = 0..;
            message.retain(|_| {
                let (byte, mut pieces) = (bytes.next(), crcs.iter().flat_map(Slot::pieces));
                !pieces.any(|piece| piece.width == 8 && Some(piece.byte) == byte)
            });
        }
        if self.reflect_in {
            message.iter_mut().for_each(|byte| *byte = byte.reverse_bits());
        }
        let (crc, width) = (crcs[0].get(sum), crcs[0].width());
        let crc = if self.reflect_out { reflect(crc, width) } else { crc };
        let [after, left_out] = [self.padding, -self.padding].map(|it| it.max(0) as usize * 8);
        let mut total = Polynomial::default();
        total.add_shifted(&Polynomial::from_bytes(&message), width as usize + after);
        total.add_shifted(&Polynomial::from_words([crc]), left_out);
        if let Some(Chain { swaps_bytes, reflects, distance, .. }) = self.chain {
            let value = earlier.get(sum);
            let value = if swaps_bytes { value.swap_bytes() >> (64 - width) } else { value };
            let value = if reflects { reflect(value, width) } else { value };
            let shift = match distance {
                Distance::Before(bytes) => 8 * (message.len() + bytes) + after,
                Distance::After(bytes) => 8 * bytes + width as usize,
            };
            total.add_shifted(&Polynomial::from_words([value]), shift);
        }
        total
    }
}
