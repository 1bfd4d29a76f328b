//! Packets that share one buffer.

use super::file_set::Interface;
use super::{LinkType, Packet};
use crate::engine::time::Time;

/// A packet whose bytes are in a batch's buffer.
#[derive(Clone, Copy)]
pub struct Held {
    pub frame: u64,
    pub time: Time,
    /// The time in the file. It differs from `time` only if it is a stray one.
    pub recorded_time: Time,
    pub interface: Interface,
    /// How often the clock was set back before it, within its batch.
    pub steps_back: u32,
    pub link_type: LinkType,
    start: u32,
    len: u32,
    original_len: u32,
    outbound: Option<bool>,
}

impl Held {
    pub fn length(&self) -> usize {
        self.len as usize
    }
}

#[derive(Default)]
pub struct Batch {
    pub held: Vec<Held>,
    bytes: Vec<u8>,
}

impl Batch {
    #[inline]
    pub fn push(&mut self, packet: Packet<'_>, interface: Interface) {
        let Packet { frame, time, link_type, bytes, original_len, outbound } = packet;
        self.held.push(Held {
            frame,
            time,
            recorded_time: time,
            interface,
            steps_back: 0,
            link_type,
            start: self.bytes.len() as u32,
            len: bytes.len() as u32,
            original_len,
            outbound,
        });
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn packet(&self, held: &Held) -> Packet<'_> {
        let Held { frame, time, link_type, original_len, outbound, .. } = *held;
        let bytes = &self.bytes[held.start as usize..][..held.len as usize];
        Packet { frame, time, link_type, bytes, original_len, outbound }
    }

    /// The memory that the packets take.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() + self.held.len() * size_of::<Held>()
    }

    /// A batch of its own with these packets of this one.
    pub fn copy_of(&self, packets: &[Held]) -> Batch {
        let length = packets.iter().map(Held::length).sum();
        let mut copy = Batch { held: packets.to_vec(), bytes: Vec::with_capacity(length) };
        pack(&mut copy.held, |from, _| copy.bytes.extend_from_slice(&self.bytes[from]));
        copy
    }

    /// Frees the bytes of the packets that were removed. The others must be in file order.
    pub fn compact(&mut self) {
        let length = pack(&mut self.held, |from, to| self.bytes.copy_within(from, to));
        self.bytes.truncate(length);
    }
}

/// Places the packets one after another from 0, and returns their length. `relocate` is told of
/// each run of bytes that must move, and where to.
fn pack(packets: &mut [Held], mut relocate: impl FnMut(std::ops::Range<usize>, usize)) -> usize {
    let mut end = 0;
    for run in packets.chunk_by_mut(|a, b| a.start + a.len == b.start) {
        let last = run[run.len() - 1];
        relocate(run[0].start as usize..(last.start + last.len) as usize, end as usize);
        for held in run {
            held.start = end;
            end += held.len;
        }
    }
    end as usize
}
