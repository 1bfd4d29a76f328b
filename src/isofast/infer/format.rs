//! Works out one ISOfast format from all its streams: first its CRCs, then where its data starts.

use super::bits::Row;
use super::crc::{self, Constants, CrcShape, Step, StreamCrc};
use super::labelled_stream::{CrcEvidence, LabelledStream};
use super::polynomial::Polynomial;
use super::recording::{Sample, Stream, link_earlier_frames};
use super::recurrence::Recurrence;
use super::split::{FrameSplit, Guess};
use crate::isofast::wire::{Crc, Format, Slot};

/// The CRCs of a format, and what they say about each stream.
pub struct CrcModel<'a> {
    format: Format,
    shapes: Vec<CrcShape>,
    pairs: Vec<([Stream<'a>; 2], [CrcEvidence; 2])>,
}

/// A CRC with its constants.
pub struct SolvedCrc<'a> {
    pub shape: &'a CrcShape,
    pub constants: Constants,
    crc: Crc,
}

pub struct InferredFormat<'a> {
    pub format: Format,
    pub split: FrameSplit<'a>,
    /// Other data offsets that explain as much.
    pub other_offsets: Vec<usize>,
    /// Empty if none was found.
    pub crcs: Vec<SolvedCrc<'a>>,
}

impl<'a> CrcModel<'a> {
    pub fn new(format: Format, mut pairs: Vec<[Stream<'a>; 2]>) -> CrcModel<'a> {
        let shapes = crc::find(&non_empty(pairs.iter()));
        for pair in pairs.iter_mut().filter(|_| !shapes.is_empty()) {
            pair.iter_mut().for_each(|stream| drop_corrupted(stream, &shapes));
            link_earlier_frames(pair);
        }
        let evidence = |stream: &Stream<'_>| CrcEvidence {
            steps: steps(stream, &shapes),
            generated_numbers: shapes.iter().find_map(|shape| shape.generated_numbers(stream)),
        };
        let with_evidence = |pair: [Stream<'a>; 2]| {
            let evidence = pair.each_ref().map(evidence);
            (pair, evidence)
        };
        let pairs = pairs.into_iter().map(with_evidence).collect();
        CrcModel { format, shapes, pairs }
    }

    /// Tries every data offset, and keeps the one that explains the most. `None` if the recording
    /// has no frame of this format.
    pub fn infer(&self) -> Option<InferredFormat<'_>> {
        let streams = non_empty(self.pairs.iter().map(|(pair, _)| pair));
        streams.first()?;
        let is_chained = self.shapes.iter().any(|shape| shape.covers[0].is_chained());
        let split_at = |offset: usize| {
            let slot = |shape: &CrcShape| shape.slot_at(offset, &streams);
            let slots = self.shapes.iter().map(slot).collect::<Option<Vec<Slot>>>()?;
            Some(FrameSplit::new(self.format, &self.pairs, offset, slots, is_chained))
        };
        let mut splits: Vec<_> = (0..=self.format.overhead()).filter_map(split_at).collect();
        let most = splits.iter().map(FrameSplit::score).max()?;
        splits.retain(|split| split.score() == most);
        // Of equals, the one with the most overhead before the data is the commonest design.
        let split = splits.pop()?;
        // A wrong guess at a first number contradicts the other frames, so the next is tried.
        let mut crcs = Vec::new();
        for guess in [Guess::Plain, Guess::Announced, Guess::Nothing] {
            let frames = split.numbered_frames(is_chained, guess);
            let solve = |shape| {
                let constants = crc::solve_constants(shape, split.data_offset, &frames)?;
                Some(SolvedCrc { shape, crc: Crc::new(constants.parameters), constants })
            };
            crcs = self.shapes.iter().map(solve).collect::<Option<Vec<_>>>().unwrap_or_default();
            if crcs.iter().all(|crc| !crc.constants.has_contradictions) {
                break;
            }
        }
        Some(InferredFormat {
            format: self.format,
            other_offsets: splits.iter().map(|other| other.data_offset).collect(),
            crcs,
            split,
        })
    }
}

impl InferredFormat<'_> {
    pub fn recurrence(&self) -> Option<Recurrence> {
        self.crcs.iter().find_map(|crc| crc.shape.recurrence).or(self.split.number.recurrence)
    }

    /// The bits of the sequence number that a receiver can check, sent or not.
    pub fn sequence_mask(&self) -> u32 {
        let sent = self.split.layouts[0].sequence.max() as u32;
        self.crcs.iter().fold(sent, |bits, crc| bits | crc.constants.cover.sequence_mask())
    }

    /// Whether a frame with the overhead `row` is valid under this number.
    pub fn has_number(
        &self,
        stream: &Stream<'_>,
        frame: &Sample<'_>,
        row: &Row,
        number: u32,
        opening: bool,
    ) -> bool {
        let sent = &self.split.layouts[0].sequence;
        sent.get(row) == u64::from(number) & sent.max()
            && self.crcs.iter().all(|crc| crc.on(stream).residue(frame, number, opening) == 0)
    }

    /// A number under which a frame is valid. There is only one unless the CRC is too narrow.
    pub fn recover_number(
        &self,
        stream: &LabelledStream<'_>,
        frame: usize,
        opening: bool,
    ) -> Option<u32> {
        let (sample, row) = (&stream.stream.frames[frame], &stream.rows[frame]);
        let sent = self.split.layouts[0].sequence.get(row) as u32;
        let solved = self.crcs.iter().filter_map(|crc| {
            let crc = crc.on(stream.stream);
            let residue = Polynomial::from_words([crc.residue(sample, sent, opening)]);
            Some(sent ^ crc.sequence_system().solve(residue)? as u32)
        });
        solved
            .into_iter()
            .find(|number| self.has_number(stream.stream, sample, row, *number, opening))
    }
}

impl SolvedCrc<'_> {
    fn on(&self, stream: &Stream<'_>) -> StreamCrc<'_> {
        StreamCrc::new(&self.crc, &self.shape.places, &self.constants.cover, stream)
    }
}

fn non_empty<'a>(pairs: impl Iterator<Item = &'a [Stream<'a>; 2]>) -> Vec<&'a Stream<'a>> {
    pairs.flatten().filter(|stream| !stream.frames.is_empty()).collect()
}

/// A step is explained if all CRCs explain it.
fn steps(stream: &Stream<'_>, shapes: &[CrcShape]) -> Vec<Step> {
    let both = |steps: (Step, Step)| match steps {
        (Step::Next(one), Step::Next(other)) => Step::Next(one.max(other)),
        _ => Step::Unexplained,
    };
    let each = shapes.iter().map(|shape| shape.steps(stream));
    let all = each.reduce(|one, other| one.into_iter().zip(other).map(both).collect());
    all.unwrap_or_else(|| vec![Step::Unexplained; stream.frames.len()])
}

/// Drops corrupted copies of frames, which would cut an opening in two. No CRC links such a copy
/// to the frame before it, and it differs from one of its neighbours in a few bits only.
fn drop_corrupted(stream: &mut Stream<'_>, shapes: &[CrcShape]) {
    let (steps, frames) = (steps(stream, shapes), stream.frames.clone());
    let is_linked = |step: usize| steps.get(step).is_some_and(|it| *it != Step::Unexplained);
    let is_near = |frame: usize, other: usize| {
        frames.get(other).is_some_and(|other| {
            let differing = frames[frame].bytes.iter().zip(other.bytes).filter(|(a, b)| a != b);
            differing.count() <= 1
        })
    };
    let (mut frame, mut after_idle) = (0usize, false);
    stream.frames.retain_mut(|sample| {
        let before = frame.wrapping_sub(1);
        let is_corrupted = !is_linked(frame)
            && !is_linked(before)
            && (is_near(frame, before) || is_near(frame, frame + 1));
        sample.after_idle |= after_idle;
        (frame, after_idle) = (frame + 1, sample.after_idle && is_corrupted);
        !is_corrupted
    });
    stream.frames.dedup_by(|later, earlier| later.bytes == earlier.bytes && !later.after_idle);
}
