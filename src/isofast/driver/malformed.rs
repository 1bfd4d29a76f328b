//! Extra messages that are wrong at the IsoTE or IP level.

use std::ops::Range;

use crate::engine::net::IpShape;
use crate::isofast::wire::{HeaderField, MessageCodec};

/// How to turn the harness's current message into the wrong one.
#[derive(Clone, Debug)]
pub struct Malformed {
    pub connection: u16,
    /// The frame that it carries, and where.
    pub frame: Vec<u8>,
    pub place: Range<usize>,
    pub flips: Vec<usize>,
    /// Two modules with their leading bytes, the first before the second.
    pub swap: Option<(Range<usize>, Range<usize>)>,
    pub length: Option<usize>,
    pub repeats_number: bool,
    pub shape: IpShape,
    pub once: bool,
}

pub fn flip(bytes: &mut [u8], bit: usize) {
    bytes[bit / 8] ^= 0x80 >> (bit % 8);
}

impl Malformed {
    pub fn build(&self, message: &[u8], codec: &MessageCodec, number: u32) -> Vec<u8> {
        let mut bytes = message.to_vec();
        codec.set(&mut bytes, HeaderField::Number, number.into());
        bytes[self.place.clone()].copy_from_slice(&self.frame);
        self.flips.iter().for_each(|bit| flip(&mut bytes, *bit));
        if let Some((first, second)) = self.swap.clone() {
            let parts = [
                0..first.start,
                second.clone(),
                first.end..second.start,
                first,
                second.end..bytes.len(),
            ];
            bytes = parts.map(|part| &bytes[part]).concat();
        }
        bytes.resize(self.length.unwrap_or(bytes.len()), 0);
        bytes
    }
}
