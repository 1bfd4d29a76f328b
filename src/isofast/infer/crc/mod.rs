//! Finds a frame's CRC in three steps: `generator` proposes a place and a polynomial, `inputs`
//! confirms them and finds what the CRC covers, and `constants` solves for `init` and `xor_out`.

mod constants;
mod generator;
mod inputs;

pub use constants::{Constants, NumberedFrame, solve_constants};
pub use generator::find;
pub use inputs::{Cover, Step};

use super::recording::Stream;
use crate::isofast::wire::{Crc, CrcParameters, Slot};

/// A place among a frame's overhead bytes, on one side of the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    slot: Slot,
    is_after_data: bool,
}

impl Place {
    fn in_frame(&self, stream: &Stream<'_>) -> Slot {
        self.slot.around(0, if self.is_after_data { stream.data_len() } else { 0 })
    }

    /// The same bits of the streams' frames, if their data can start at `data_offset`.
    pub fn in_overhead(&self, data_offset: usize, streams: &[&Stream<'_>]) -> Option<Slot> {
        let first = streams.first()?;
        let without_data = |&bit: &usize| match bit / 8 < data_offset {
            true => Some(bit),
            false => bit.checked_sub(first.data_len() * 8).filter(|bit| bit / 8 >= data_offset),
        };
        let bits: Option<_> = self.in_frame(first).bits().iter().map(without_data).collect();
        let slot = Slot::new(bits?);
        let agrees =
            |it: &&Stream<'_>| slot.around(data_offset, it.data_len()) == self.in_frame(it);
        streams.iter().all(agrees).then_some(slot)
    }
}

/// A CRC that explains how frames differ from each other, which its constants do not affect.
#[derive(Debug)]
pub struct CrcShape {
    pub place: Place,
    /// With `init` and `xor_out` zero.
    crc: Crc,
    /// The inputs that explain the differences equally well, plainest first. Never empty.
    pub covers: Vec<Cover>,
    pub explained: usize,
    pub examined: usize,
}

impl CrcShape {
    pub fn parameters(&self) -> CrcParameters {
        self.crc.parameters()
    }
}
