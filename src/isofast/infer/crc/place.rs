//! Where a CRC can lie in a frame, before it is known where the data starts.

use crate::isofast::infer::bits::{self, unaligned_ends};
use crate::isofast::infer::recording::Stream;
use crate::isofast::wire::Slot;

/// A place among a frame's overhead bytes, on one side of the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    slot: Slot,
    is_after_data: bool,
}

/// A CRC's place, and that of a second CRC whose bytes it leaves out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Places {
    pub own: Place,
    pub other: Option<Place>,
}

impl Place {
    /// The places whose bits change enough to be a CRC, likeliest width first. `changing` marks
    /// the bits that change from frame to frame, of which a place needs `tenths`.
    pub fn all(stream: &Stream<'_>, changing: &[u8], whole_bytes: bool, tenths: u32) -> Vec<Place> {
        // A frame has a type, which seldom changes. Noise has none.
        if changing.iter().all(|byte| *byte == 0xFF) {
            return Vec::new();
        }
        let overhead = stream.connection.format.overhead();
        let odd = (9..64).filter(|width| width % 8 == 4 || *width < 32 && width % 8 != 0);
        let widths = [32, 16, 24, 64, 40, 48, 56, 8].into_iter().chain(odd);
        let slots = (widths.filter(|width| (*width as usize) < overhead * 8))
            .flat_map(|width| bits::slots(width, overhead))
            .filter(|slot| unaligned_ends(slot) == u32::from(!whole_bytes));
        let places = slots.flat_map(|slot| {
            [true, false].map(|is_after_data| Place { slot: slot.clone(), is_after_data })
        });
        let changes = |place: &Place| place.in_frame(stream.data_len()).get(changing).count_ones();
        places.filter(|place| changes(place) * 10 >= place.width() * tenths).collect()
    }

    pub fn width(&self) -> u32 {
        self.slot.width()
    }

    pub fn in_frame(&self, data_len: usize) -> Slot {
        self.slot.around(0, if self.is_after_data { data_len } else { 0 })
    }

    /// The bytes that the place touches in a frame: the first, and the one after the last.
    pub fn bytes(&self, data_len: usize) -> (usize, usize) {
        let slot = self.in_frame(data_len);
        (slot.bits().iter().min().map_or(0, |bit| bit / 8), slot.end())
    }

    /// The same bits of the streams' frames, if their data can start at `data_offset`.
    pub fn in_overhead(&self, data_offset: usize, streams: &[&Stream<'_>]) -> Option<Slot> {
        let data_len = streams.first()?.data_len();
        let without_data = |&bit: &usize| match bit / 8 < data_offset {
            true => Some(bit),
            false => bit.checked_sub(data_len * 8).filter(|bit| bit / 8 >= data_offset),
        };
        let bits: Option<_> = self.in_frame(data_len).bits().iter().map(without_data).collect();
        let slot = Slot::new(bits?);
        let agrees = |stream: &&Stream<'_>| {
            slot.around(data_offset, stream.data_len()) == self.in_frame(stream.data_len())
        };
        streams.iter().all(agrees).then_some(slot)
    }
}

impl Places {
    pub fn alone(own: Place) -> Places {
        Places { own, other: None }
    }

    /// The two slots in a frame. The second is empty if there is no other CRC.
    pub fn in_frame(&self, data_len: usize) -> [Slot; 2] {
        let other = self.other.as_ref().map(|other| other.in_frame(data_len));
        [self.own.in_frame(data_len), other.unwrap_or_default()]
    }
}
