//! A stream whose frames are split into overhead and data, and labelled with what they are.

use std::ops::Range;

use super::bits::{self, Row, wide};
use super::crc::Step;
use super::recording::Stream;
use super::sent_number::SentNumber;
use crate::isofast::wire::{FrameType, Slot, low_bits};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Frame(FrameType),
    /// The last piece of an indication or a response, which may have a code or a flag of its own.
    LastPiece(FrameType),
    /// An idle frame that is a valid frame.
    Idle,
}

impl Label {
    pub fn is_data(self) -> bool {
        matches!(self, Label::Frame(kind) if kind.is_data())
    }
}

/// What the CRCs say about a stream, wherever its data starts.
#[derive(Debug)]
pub struct CrcEvidence {
    /// One for each frame but the last.
    pub steps: Vec<Step>,
    /// Each frame's number, if an unsent number comes from a generator.
    pub generated_numbers: Option<Vec<u32>>,
}

pub struct LabelledStream<'a> {
    pub stream: &'a Stream<'a>,
    /// Each frame's overhead.
    pub rows: Vec<Row>,
    /// What each frame is, where its place in the conversation shows it.
    pub labels: Vec<Option<Label>>,
    /// Data frames with consecutive numbers.
    pub data_runs: Vec<Range<usize>>,
    pub data_offset: usize,
    /// For each frame but the last: whether the next one has the next number.
    links: Vec<bool>,
    /// The bits of a row that can tell one type of frame from another.
    tag_bits: u128,
    evidence: &'a CrcEvidence,
}

/// The overhead of each of the stream's frames, if its data starts at `data_offset`.
pub fn rows_of(stream: &Stream<'_>, data_offset: usize) -> Vec<Row> {
    let data_end = data_offset + stream.data_len();
    stream
        .frames
        .iter()
        .map(|it| bits::row_of(&it.bytes[..data_offset], &it.bytes[data_end..]))
        .collect()
}

impl<'a> LabelledStream<'a> {
    pub fn new(
        stream: &'a Stream<'a>,
        evidence: &'a CrcEvidence,
        data_offset: usize,
        number: &SentNumber,
        crc_bits: u128,
    ) -> LabelledStream<'a> {
        let rows = rows_of(stream, data_offset);
        let links = (1..rows.len()).map(|later| {
            !stream.frames[later].after_idle
                && evidence.steps[later - 1] != Step::Unexplained
                && number.follows(&rows[later - 1], &rows[later])
        });
        LabelledStream {
            stream,
            links: links.collect(),
            labels: vec![None; rows.len()],
            rows,
            data_runs: Vec::new(),
            data_offset,
            tag_bits: !(crc_bits | number.bits()),
            evidence,
        }
    }

    pub fn data(&self, frame: usize) -> &'a [u8] {
        &self.stream.frames[frame].bytes[self.data_offset..][..self.stream.data_len()]
    }

    /// The frame's overhead without its CRCs and its number. Frames of one type share it.
    pub fn tag(&self, frame: usize) -> u128 {
        wide(&self.rows[frame]) & self.tag_bits
    }

    /// Whether `frame` exists, and has the number after that of the frame before it.
    pub fn continues(&self, frame: usize) -> bool {
        frame > 0 && self.links.get(frame - 1) == Some(&true)
    }

    /// The data run that starts at `frame`.
    pub fn run_from(&self, frame: usize) -> Option<&Range<usize>> {
        self.data_runs.iter().find(|run| run.start == frame)
    }

    /// As many low bits of the first number in `run` as the run shows, and their mask.
    pub fn first_number(&self, run: &Range<usize>, sent: &Slot) -> (u32, u32) {
        if let Some(numbers) = &self.evidence.generated_numbers {
            return (numbers[run.start], u32::MAX);
        }
        let sent = (sent.get(&self.rows[run.start]), sent.max());
        // A carry through t bits means that those bits were all set.
        let steps = &self.evidence.steps[run.start..run.end - 1];
        let carries = steps.iter().zip(0..).map(|(step, index)| {
            let known = if let Step::Next(carried) = step { low_bits(*carried) } else { 0 };
            (known.wrapping_sub(index) & known, known)
        });
        let (value, known) = carries.chain([sent]).max_by_key(|(_, known)| *known).unwrap_or(sent);
        (value as u32, known as u32)
    }
}
