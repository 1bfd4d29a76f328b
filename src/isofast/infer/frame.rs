//! Works out one ISOfast format from all its streams.

use super::bits::{self, Counter, mask, unaligned_ends, wide};
use super::crc::{self, Constants, CrcShape, NumberedFrame, Step};
use super::fields::{self, BitStatistics, Layout};
use super::phases::{self, LabelledStream, Opening, SEARCHED_BYTES};
use super::recording::Stream;
use crate::isofast::wire::{Format, FrameType, Slot};

/// The format under one assumption about where its data starts.
pub struct FrameSplit<'a> {
    pub data_offset: usize,
    /// Empty if the CRC was not found.
    pub crc: Slot,
    pub counter: Option<Counter>,
    pub connections: Vec<([LabelledStream<'a>; 2], Vec<Opening>)>,
    pub statistics: BitStatistics,
    /// Equally believable readings, plainest first.
    pub layouts: Vec<Layout>,
}

pub struct Inferred<'a> {
    pub format: Format,
    pub split: FrameSplit<'a>,
    /// Other data offsets that explain as much.
    pub other_offsets: Vec<usize>,
    pub crc: Option<(&'a CrcShape, Constants)>,
}

/// The CRC of a format, and what it says about each stream.
pub struct CrcModel<'a> {
    format: Format,
    pairs: Vec<[Stream<'a>; 2]>,
    shape: Option<CrcShape>,
    steps: Vec<[Vec<Step>; 2]>,
}

fn non_empty<'a>(pairs: &'a [[Stream<'a>; 2]]) -> Vec<&'a Stream<'a>> {
    pairs.iter().flatten().filter(|stream| !stream.frames.is_empty()).collect()
}

/// A frame that the CRC links to neither neighbour is corrupted, and would cut an opening in two.
fn drop_corrupted(stream: &mut Stream<'_>, shape: &CrcShape) {
    let steps = shape.steps(stream);
    let is_linked = |step: usize| steps.get(step).is_some_and(|it| *it != Step::Unexplained);
    let (mut index, mut after_idle) = (0usize, false);
    stream.frames.retain_mut(|frame| {
        let is_intact = is_linked(index) || is_linked(index.wrapping_sub(1));
        frame.after_idle |= after_idle;
        (index, after_idle) = (index + 1, frame.after_idle && !is_intact);
        is_intact
    });
    stream.frames.dedup_by(|later, earlier| later.bytes == earlier.bytes && !later.after_idle);
}

impl<'a> CrcModel<'a> {
    pub fn new(format: Format, mut pairs: Vec<[Stream<'a>; 2]>) -> CrcModel<'a> {
        let shape = crc::find(&non_empty(&pairs));
        if let Some(shape) = &shape {
            pairs.iter_mut().flatten().for_each(|stream| drop_corrupted(stream, shape));
        }
        let steps = |stream: &Stream<'_>| match &shape {
            Some(shape) => shape.steps(stream),
            None => vec![Step::Unexplained; stream.frames.len()],
        };
        let steps = pairs.iter().map(|pair| pair.each_ref().map(steps)).collect();
        CrcModel { format, pairs, shape, steps }
    }

    /// `None` if the recording has no frame of this format.
    pub fn infer(&self) -> Option<Inferred<'_>> {
        let streams = non_empty(&self.pairs);
        streams.first()?;
        let crc_at = |offset: usize| match &self.shape {
            None => Some(Slot::default()),
            Some(shape) => {
                shape.covers.iter().find(|it| it.data_offset.is_none_or(|own| own == offset))?;
                shape.place.in_overhead(offset, &streams)
            }
        };
        let offsets = 0..=self.format.overhead();
        let mut splits: Vec<_> =
            offsets.filter_map(|it| Some(self.split_at(it, crc_at(it)?))).collect();
        let most = splits.iter().map(FrameSplit::score).max()?;
        splits.retain(|split| split.score() == most);
        // Of equals, the one with the most overhead before the data is the commonest design.
        let split = splits.pop()?;
        let crc = self.shape.as_ref().and_then(|shape| {
            Some((shape, crc::solve_constants(shape, split.data_offset, &split.numbered_frames())?))
        });
        let other_offsets = splits.iter().map(|alternative| alternative.data_offset).collect();
        Some(Inferred { format: self.format, split, other_offsets, crc })
    }

    fn split_at(&self, data_offset: usize, crc: Slot) -> FrameSplit<'_> {
        let sides = self.pairs.iter().zip(&self.steps).map(|(streams, steps)| {
            [0, 1].map(|side| LabelledStream::new(&streams[side], &steps[side], data_offset))
        });
        let sides: Vec<[LabelledStream<'_>; 2]> = sides.collect();
        let pairs = sides.iter().flatten().flat_map(|stream| stream.rows.windows(2));
        let pairs: Vec<_> = pairs.map(|pair| (wide(&pair[0]), wide(&pair[1]))).collect();
        let counters = bits::find_counters(&pairs, self.format.overhead(), mask(&crc));
        let counted = counters.first().map(|counter| counter.seen.clone()).unwrap_or_default();
        let label = |mut pair| {
            let openings = phases::label(&mut pair, &counted, mask(&crc));
            (pair, openings)
        };
        let connections: Vec<_> = sides.into_iter().map(label).collect();
        let sides = connections.iter().flat_map(|(pair, _)| pair);
        let sides: Vec<&LabelledStream<'_>> =
            sides.filter(|stream| !stream.rows.is_empty()).collect();
        let statistics = BitStatistics::of(&sides, &crc);
        let layouts = fields::layouts(self.format, &sides, &statistics, &counters, &crc);
        let counter = counters.into_iter().next();
        FrameSplit { data_offset, crc, counter, connections, statistics, layouts }
    }
}

impl<'a> FrameSplit<'a> {
    pub fn sides(&self) -> impl Iterator<Item = &LabelledStream<'a>> {
        self.connections.iter().flat_map(|(pair, _)| pair)
    }

    pub fn opening_count(&self) -> usize {
        self.connections.iter().map(|(_, openings)| openings.len()).sum()
    }

    fn score(&self) -> (bool, bool, i64) {
        let layout = &self.layouts[0];
        let found = [&layout.id, &layout.kind].iter().filter(|it| it.width() > 0).count() as i64;
        let counted = self.counter.as_ref().map_or(0, |counter| mask(&counter.seen));
        // A wide type could swallow a byte of the opening's data, so its bits earn nothing.
        let explained = (self.statistics.changing | counted) & layout.taken() & !mask(&layout.kind);
        let odd = 2 * layout.unexplained.count_ones() + layout.kind.width().saturating_sub(4);
        let balance = i64::from(explained.count_ones()) - i64::from(odd);
        (self.opening_count() > 0, self.pads_with_zeros(), 20 * found + balance)
    }

    /// Whether the frames that carry no data show only zeros there.
    fn pads_with_zeros(&self) -> bool {
        self.sides().all(|stream| {
            let is_empty = |kind| matches!(kind, Some(FrameType::OpenAck | FrameType::OpenPoll));
            let mut empty = (0..stream.rows.len()).filter(|frame| is_empty(stream.labels[*frame]));
            empty.all(|frame| stream.data(frame).iter().all(|byte| *byte == 0))
        })
    }

    /// Frames whose numbers are known, those from different streams first.
    fn numbered_frames(&self) -> Vec<NumberedFrame<'a>> {
        let counted = self.counter.as_ref().map(|it| it.seen.clone()).unwrap_or_default();
        let mut numbered_frames = Vec::new();
        for (sides, openings) in &self.connections {
            for (side, stream) in sides.iter().enumerate() {
                let numbered = |frame: usize, (sequence, known)| NumberedFrame {
                    stream: stream.stream,
                    frame: stream.stream.frames[frame].bytes,
                    sequence,
                    known,
                };
                numbered_frames.extend(
                    openings.first().map(|it| (0, numbered(it.frames[side].start, (0, u32::MAX)))),
                );
                let mut runs: Vec<_> = stream.data_runs.iter().collect();
                runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
                for (rank, run) in runs.into_iter().take(2).enumerate() {
                    let low = stream.first_number(run, &counted);
                    let opening = openings.iter().find(|it| it.frames[side].end == run.start);
                    // A receiver announces the number that it expects first.
                    let announced = opening
                        .and_then(|it| announced_number([&it.response, &it.indication][side], low));
                    let number = announced.map_or(low, |number| (number, u32::MAX));
                    // Two pieces of one run share their unknown bits, which would pass for evidence.
                    if rank == 0 || announced.is_some() {
                        numbered_frames.push((rank, numbered(run.start, number)));
                    }
                }
            }
        }
        numbered_frames.sort_by_key(|(rank, _)| *rank);
        numbered_frames.into_iter().map(|(_, numbered)| numbered).collect()
    }
}

/// The one 32-bit number in `bytes` that has these low bits, if chance cannot explain it.
fn announced_number(bytes: &[u8], (low, known): (u32, u32)) -> Option<u32> {
    let places = bits::slots(32, bytes.len().min(SEARCHED_BYTES));
    let numbers = places.iter().filter(|it| unaligned_ends(it) == 0).map(|it| it.get(bytes) as u32);
    let mut fitting = numbers.filter(|number| number & known == low);
    fitting.next().filter(|first| known.count_ones() >= 7 && fitting.all(|other| other == *first))
}
