//! Works out one ISOfast format from all its streams.

use super::bits::{self, Counter, mask, raggedness, wide};
use super::crc::{self, Anchor, Constants, Shape, Step};
use super::fields::{self, Reading, Survey};
use super::phases::{self, Opening, SEARCHED_BYTES, Track};
use super::recording::Stream;
use crate::isofast::wire::{Format, FrameType, Slot};

/// The format under one assumption about where its data starts.
pub struct Division<'a> {
    pub data_offset: usize,
    /// Empty if the CRC was not found.
    pub crc: Slot,
    pub counter: Option<Counter>,
    pub connections: Vec<([Track<'a>; 2], Vec<Opening>)>,
    pub survey: Survey,
    /// Equally believable readings, plainest first.
    pub readings: Vec<Reading>,
}

pub struct Inferred<'a> {
    pub format: Format,
    pub division: Division<'a>,
    /// Other data offsets that explain as much.
    pub rival_offsets: Vec<usize>,
    pub crc: Option<(&'a Shape, Constants)>,
}

/// The CRC of a format, and what it says about each stream.
pub struct Groundwork<'a> {
    format: Format,
    pairs: Vec<[Stream<'a>; 2]>,
    shape: Option<Shape>,
    steps: Vec<[Vec<Step>; 2]>,
}

fn heard<'a>(pairs: &'a [[Stream<'a>; 2]]) -> Vec<&'a Stream<'a>> {
    pairs.iter().flatten().filter(|stream| !stream.frames.is_empty()).collect()
}

/// A frame that the CRC links to neither neighbour is corrupted, and would cut an opening in two.
fn drop_corrupted(stream: &mut Stream<'_>, shape: &Shape) {
    let steps = shape.steps(stream);
    let is_linked = |step: usize| steps.get(step).is_some_and(|it| *it != Step::Unexplained);
    let (mut index, mut after_idle) = (0usize, false);
    stream.frames.retain_mut(|frame| {
        let is_sound = is_linked(index) || is_linked(index.wrapping_sub(1));
        frame.after_idle |= after_idle;
        (index, after_idle) = (index + 1, frame.after_idle && !is_sound);
        is_sound
    });
    stream.frames.dedup_by(|later, earlier| later.bytes == earlier.bytes && !later.after_idle);
}

impl<'a> Groundwork<'a> {
    pub fn new(format: Format, mut pairs: Vec<[Stream<'a>; 2]>) -> Groundwork<'a> {
        let shape = crc::find(&heard(&pairs));
        if let Some(shape) = &shape {
            pairs.iter_mut().flatten().for_each(|stream| drop_corrupted(stream, shape));
        }
        let steps = |stream: &Stream<'_>| match &shape {
            Some(shape) => shape.steps(stream),
            None => vec![Step::Unexplained; stream.frames.len()],
        };
        let steps = pairs.iter().map(|pair| pair.each_ref().map(steps)).collect();
        Groundwork { format, pairs, shape, steps }
    }

    /// `None` if the recording has no frame of this format.
    pub fn infer(&self) -> Option<Inferred<'_>> {
        let streams = heard(&self.pairs);
        streams.first()?;
        let crc_at = |offset: usize| match &self.shape {
            None => Some(Slot::default()),
            Some(shape) => {
                shape.covers.iter().find(|it| it.data_offset.is_none_or(|own| own == offset))?;
                shape.place.in_overhead(offset, &streams)
            }
        };
        let offsets = 0..=self.format.overhead();
        let mut divisions: Vec<_> =
            offsets.filter_map(|it| Some(self.divide(it, crc_at(it)?))).collect();
        let most = divisions.iter().map(Division::merit).max()?;
        divisions.retain(|division| division.merit() == most);
        // Of equals, the one with the most overhead before the data is the commonest design.
        let division = divisions.pop()?;
        let crc = self.shape.as_ref().and_then(|shape| {
            Some((shape, crc::solve_constants(shape, division.data_offset, &division.anchors())?))
        });
        let rival_offsets = divisions.iter().map(|rival| rival.data_offset).collect();
        Some(Inferred { format: self.format, division, rival_offsets, crc })
    }

    fn divide(&self, data_offset: usize, crc: Slot) -> Division<'_> {
        let tracks = self.pairs.iter().zip(&self.steps).map(|(streams, steps)| {
            [0, 1].map(|side| Track::new(&streams[side], &steps[side], data_offset))
        });
        let tracks: Vec<[Track<'_>; 2]> = tracks.collect();
        let pairs = tracks.iter().flatten().flat_map(|track| track.rows.windows(2));
        let pairs: Vec<_> = pairs.map(|pair| (wide(&pair[0]), wide(&pair[1]))).collect();
        let counters = bits::find_counters(&pairs, self.format.overhead(), mask(&crc));
        let counted = counters.first().map(|counter| counter.seen.clone()).unwrap_or_default();
        let label = |mut pair| {
            let openings = phases::label(&mut pair, &counted, mask(&crc));
            (pair, openings)
        };
        let connections: Vec<_> = tracks.into_iter().map(label).collect();
        let tracks = connections.iter().flat_map(|(pair, _)| pair);
        let tracks: Vec<&Track<'_>> = tracks.filter(|track| !track.rows.is_empty()).collect();
        let survey = Survey::of(&tracks, &crc);
        let readings = fields::readings(self.format, &tracks, &survey, &counters, &crc);
        let counter = counters.into_iter().next();
        Division { data_offset, crc, counter, connections, survey, readings }
    }
}

impl<'a> Division<'a> {
    pub fn tracks(&self) -> impl Iterator<Item = &Track<'a>> {
        self.connections.iter().flat_map(|(pair, _)| pair)
    }

    pub fn opening_count(&self) -> usize {
        self.connections.iter().map(|(_, openings)| openings.len()).sum()
    }

    fn merit(&self) -> (bool, bool, i64) {
        let reading = &self.readings[0];
        let found = [&reading.id, &reading.kind].iter().filter(|it| it.width() > 0).count() as i64;
        let counted = self.counter.as_ref().map_or(0, |counter| mask(&counter.seen));
        // A wide type could swallow a byte of the opening's data, so its bits earn nothing.
        let explained = (self.survey.changing | counted) & reading.taken() & !mask(&reading.kind);
        let odd = 2 * reading.unexplained.count_ones() + reading.kind.width().saturating_sub(4);
        let balance = i64::from(explained.count_ones()) - i64::from(odd);
        (self.opening_count() > 0, self.pads_with_zeros(), 20 * found + balance)
    }

    /// Whether the frames that carry no data show only zeros there.
    fn pads_with_zeros(&self) -> bool {
        self.tracks().all(|track| {
            let is_empty = |kind| matches!(kind, Some(FrameType::OpenAck | FrameType::OpenPoll));
            let mut empty = (0..track.rows.len()).filter(|frame| is_empty(track.labels[*frame]));
            empty.all(|frame| track.data(frame).iter().all(|byte| *byte == 0))
        })
    }

    /// Frames whose numbers are known, those from different streams first.
    fn anchors(&self) -> Vec<Anchor<'a>> {
        let counted = self.counter.as_ref().map(|it| it.seen.clone()).unwrap_or_default();
        let mut anchors = Vec::new();
        for (tracks, openings) in &self.connections {
            for (side, track) in tracks.iter().enumerate() {
                let anchor = |frame: usize, (sequence, known)| Anchor {
                    stream: track.stream,
                    frame: track.stream.frames[frame].bytes,
                    sequence,
                    known,
                };
                anchors.extend(
                    openings.first().map(|it| (0, anchor(it.frames[side].start, (0, u32::MAX)))),
                );
                let mut runs: Vec<_> = track.data_runs.iter().collect();
                runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
                for (rank, run) in runs.into_iter().take(2).enumerate() {
                    let low = track.first_number(run, &counted);
                    let opening = openings.iter().find(|it| it.frames[side].end == run.start);
                    // A receiver announces the number that it expects first.
                    let announced = opening
                        .and_then(|it| announced_number([&it.response, &it.indication][side], low));
                    let number = announced.map_or(low, |number| (number, u32::MAX));
                    // Two pieces of one run share their unknown bits, which would pass for evidence.
                    if rank == 0 || announced.is_some() {
                        anchors.push((rank, anchor(run.start, number)));
                    }
                }
            }
        }
        anchors.sort_by_key(|(rank, _)| *rank);
        anchors.into_iter().map(|(_, anchor)| anchor).collect()
    }
}

/// The one 32-bit number in `bytes` that has these low bits, if chance cannot explain it.
fn announced_number(bytes: &[u8], (low, known): (u32, u32)) -> Option<u32> {
    let places = bits::slots(32, bytes.len().min(SEARCHED_BYTES));
    let numbers = places.iter().filter(|it| raggedness(it) == 0).map(|it| it.get(bytes) as u32);
    let mut fitting = numbers.filter(|number| number & known == low);
    fitting.next().filter(|first| known.count_ones() >= 7 && fitting.all(|other| other == *first))
}
