//! What a CRC covers, including numbers that are not sent.

use std::collections::BTreeSet;

use super::{CrcShape, Place};
use crate::isofast::infer::bits::nearly_all;
use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::wire::{
    ByteOrder, CoverPart, CoverSpec, Coverage, Crc, CrcInput, CrcParameters, Slot, checksum,
    low_bits,
};

const STEPS_PER_STREAM: usize = 320;
/// Longer carries are too rare to be told from chance.
const LONGEST_CARRY: u32 = 18;
/// Bits that must agree beyond those of the polynomial itself. The search tries about 2^25 things.
const EVIDENCE_BITS: usize = 40;

#[derive(Clone, Debug)]
pub struct Cover {
    pub coverage: Coverage,
    /// Where the data starts, if that matters.
    pub data_offset: Option<usize>,
}

/// What the CRC says about two neighbouring frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Their numbers differ by one, with a carry through at least this many bits.
    Next(u32),
    Unexplained,
}

/// A CRC with zero constants, laid over one stream.
pub(super) struct StreamCrc<'a> {
    crc: &'a Crc,
    inputs: Vec<CrcInput>,
    slot: Slot,
    id: u16,
    zeros: Vec<u8>,
}

impl<'a> StreamCrc<'a> {
    pub fn new(crc: &'a Crc, place: &Place, cover: &Cover, stream: &Stream<'_>) -> StreamCrc<'a> {
        let (slot, start) = (place.in_frame(stream), cover.data_offset.unwrap_or(0));
        let data = start..start + stream.data_len();
        let inputs = cover.coverage.inputs(stream.frame_len(), &data, &slot);
        StreamCrc {
            crc,
            inputs,
            slot,
            id: stream.connection.id,
            zeros: vec![0; stream.frame_len()],
        }
    }

    /// What the frame and `sequence` leave unexplained of its CRC.
    pub fn residue(&self, frame: &[u8], sequence: u32) -> u64 {
        checksum(self.crc, &self.inputs, frame, self.id, sequence) ^ self.slot.get(frame)
    }

    pub fn effect_of_sequence(&self, sequence: u32) -> u64 {
        checksum(self.crc, &self.inputs, &self.zeros, 0, sequence)
    }

    pub fn input_len(&self) -> usize {
        let length = |input: &CrcInput| match input {
            CrcInput::Bytes(run) => run.len(),
            CrcInput::Masked { .. } => 1,
            CrcInput::Number { length, .. } => *length,
        };
        self.inputs.iter().map(length).sum()
    }

    fn steps<'s>(
        &self,
        pairs: impl Iterator<Item = &'s [Sample<'s>]>,
        longest_carry: u32,
    ) -> impl Iterator<Item = Step> {
        let carry = |bits| self.effect_of_sequence(low_bits(bits + 1) as u32);
        let carries: Vec<u64> = (0..=longest_carry).map(carry).collect();
        pairs.map(move |pair| {
            let change = self.residue(pair[0].bytes, 0) ^ self.residue(pair[1].bytes, 0);
            let carried = carries.iter().position(|effect| *effect == change);
            carried.map_or(Step::Unexplained, |bits| Step::Next(bits as u32))
        })
    }
}

impl Cover {
    /// A narrow CRC matches by chance, so a less plain cover must explain this many bits more.
    fn penalty(&self) -> usize {
        if self.data_offset.is_some() { 22 } else { 11 }
    }
}

/// What explaining this many steps proves, in bits. A step may match any of some 2^5 carries.
fn evidence_bits(steps: usize, parameters: CrcParameters) -> usize {
    steps * (parameters.width as usize - 5)
}

impl CrcShape {
    pub(super) fn score(&self) -> usize {
        evidence_bits(self.explained, self.parameters()).saturating_sub(self.covers[0].penalty())
    }

    /// One step for each frame but the last.
    pub fn steps(&self, stream: &Stream<'_>) -> Vec<Step> {
        let stream_crc = StreamCrc::new(&self.crc, &self.place, &self.covers[0], stream);
        stream_crc.steps(stream.frames.windows(2), LONGEST_CARRY).collect()
    }
}

/// The shape, if some cover lets this polynomial explain nearly all steps beyond doubt.
pub fn confirm(
    place: &Place,
    parameters: CrcParameters,
    streams: &[&Stream<'_>],
) -> Option<CrcShape> {
    let crc = Crc::new(parameters);
    let busiest = streams.iter().max_by_key(|stream| stream.frames.len())?;
    let examined: usize = streams.iter().map(|stream| first_steps(stream).count()).sum();
    let mut best: (usize, Vec<Cover>) = (0, Vec::new());
    for cover in covers(place, streams) {
        let count = |stream, pairs: &mut dyn Iterator<Item = _>, longest| {
            let stream_crc = StreamCrc::new(&crc, place, &cover, stream);
            stream_crc.steps(pairs, longest).filter(|step| *step != Step::Unexplained).count()
        };
        let stride = (busiest.frames.len() / 8) | 1;
        if count(busiest, &mut busiest.frames.windows(2).step_by(stride), 2) < 3 {
            continue;
        }
        let counts = streams.iter().map(|it| count(it, &mut first_steps(it), LONGEST_CARRY));
        let explained: usize = counts.sum();
        if evidence_bits(explained.saturating_sub(best.0), parameters) >= cover.penalty() {
            best = (explained, vec![cover]);
        } else if explained >= best.0 {
            best.1.push(cover);
        }
    }
    let (explained, covers) = best;
    if !nearly_all(explained, examined) {
        return None;
    }
    let shape = CrcShape { place: place.clone(), crc, covers, explained, examined };
    is_significant(&shape, streams).then_some(shape)
}

/// A counter alone makes the same few changes again and again, which proves little. So each kind
/// of change counts once, and a shape must explain enough kinds, and most of them.
fn is_significant(shape: &CrcShape, streams: &[&Stream<'_>]) -> bool {
    let (mut explained, mut unexplained) = (BTreeSet::new(), BTreeSet::new());
    for stream in streams {
        let slot = shape.place.in_frame(stream);
        let stream_crc = StreamCrc::new(&shape.crc, &shape.place, &shape.covers[0], stream);
        for (pair, step) in
            first_steps(stream).zip(stream_crc.steps(first_steps(stream), LONGEST_CARRY))
        {
            let change = slot.get(pair[0].bytes) ^ slot.get(pair[1].bytes);
            if step == Step::Unexplained { &mut unexplained } else { &mut explained }
                .insert(change);
        }
    }
    explained.len().saturating_sub(1) * shape.parameters().width as usize >= EVIDENCE_BITS
        && unexplained.len() <= explained.len() + 3 * streams.len()
}

fn first_steps<'a>(stream: &'a Stream<'a>) -> impl Iterator<Item = &'a [Sample<'a>]> {
    stream.frames.windows(2).take(STEPS_PER_STREAM)
}

/// Plainest first.
fn covers(place: &Place, streams: &[&Stream<'_>]) -> Vec<Cover> {
    use CoverPart::{AfterData, BeforeData, ConnectionId, Data, Frame, Sequence};
    let number = |part, (from_bit, bits)| {
        [ByteOrder::Big, ByteOrder::Little].map(|byte_order| CoverSpec {
            bits: Some(bits),
            from_bit,
            byte_order,
            ..CoverSpec::of(part)
        })
    };
    let spans = [(0, 32), (8, 24), (16, 16), (24, 8), (0, 16), (4, 32), (12, 24)];
    let sequences: Vec<_> = spans.into_iter().flat_map(|span| number(Sequence, span)).collect();
    let around = |body: &[CoverSpec], extra: CoverSpec| {
        [[&[extra], body].concat(), [body, &[extra]].concat()]
    };
    let with_sequence = |body: Vec<CoverSpec>| {
        let extended: Vec<_> = sequences.iter().flat_map(|it| around(&body, *it)).collect();
        [vec![body], extended].concat()
    };
    let cover = |data_offset| move |parts| Cover { coverage: Coverage(parts), data_offset };

    let bodies = [false, true].map(|zeroed_crc| CoverSpec { zeroed_crc, ..CoverSpec::of(Frame) });
    let plain: Vec<_> = bodies.into_iter().flat_map(|body| with_sequence(vec![body])).collect();
    let mut all: Vec<Cover> = plain.iter().cloned().map(cover(None)).collect();
    for parts in &plain {
        for (at, id) in
            (0..=parts.len()).flat_map(|at| number(ConnectionId, (0, 16)).map(|id| (at, id)))
        {
            all.push(cover(None)([&parts[..at], &[id], &parts[at..]].concat()));
        }
    }
    let overhead = streams[0].connection.format.overhead();
    for offset in (0..=overhead).filter(|offset| place.in_overhead(*offset, streams).is_some()) {
        let orders: [&[CoverPart]; 5] = [
            &[BeforeData, Data],
            &[Data, AfterData],
            &[Data, BeforeData, AfterData],
            &[BeforeData, AfterData, Data],
            &[Data],
        ];
        let bodies = orders.map(|order| order.iter().copied().map(CoverSpec::of).collect());
        all.extend(bodies.into_iter().flat_map(with_sequence).map(cover(Some(offset))));
    }
    all
}
