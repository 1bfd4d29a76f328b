//! Tests a proposed CRC on all streams, and finds what it covers.

use std::collections::BTreeSet;

use super::cover::Cover;
use super::place::Places;
use super::shape::{
    CrcShape, LONGEST_CARRY, Step, StreamCrc, evidence_bits, penalty, possible_starts,
};
use crate::isofast::infer::bits::nearly_all;
use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::infer::recurrence::{Recurrence, WINDOW};
use crate::isofast::wire::{CoverPart, Crc, CrcParameters};

const STEPS_PER_STREAM: usize = 320;
/// Bits that must agree beyond those of the polynomial itself. The search tries about 2^25 things.
const EVIDENCE_BITS: usize = 40;

/// The shape, if some cover lets this polynomial explain nearly all steps, and more than chance
/// could. `chain` is the earlier CRC that the cover must include.
pub fn confirm(
    places: &Places,
    parameters: CrcParameters,
    chain: Option<CoverPart>,
    streams: &[&Stream<'_>],
) -> Option<CrcShape> {
    let crc = Crc::new(parameters);
    let busiest = streams.iter().max_by_key(|stream| stream.frames.len())?;
    let examined: usize = streams.iter().map(|stream| first_steps(stream).count()).sum();
    let offsets = 0..=busiest.connection.format.overhead();
    let offsets: Vec<_> =
        offsets.filter(|it| places.own.in_overhead(*it, streams).is_some()).collect();
    let mut best: (usize, Vec<Cover>) = (0, Vec::new());
    for cover in Cover::geometries(chain, parameters.width, &offsets) {
        let count = |stream, pairs: &mut dyn Iterator<Item = _>, longest| {
            let stream_crc = StreamCrc::new(&crc, places, &cover, stream);
            stream_crc.steps(pairs, longest).filter(|step| *step != Step::Unexplained).count()
        };
        let stride = (busiest.frames.len() / 8) | 1;
        if count(busiest, &mut busiest.frames.windows(2).step_by(stride), 2) < 3 {
            continue;
        }
        let counts = streams.iter().map(|it| count(it, &mut first_steps(it), LONGEST_CARRY));
        let explained: usize = counts.sum();
        if evidence_bits(explained.saturating_sub(best.0), parameters) >= penalty(&cover) {
            best = (explained, vec![cover]);
        } else if explained >= best.0 {
            best.1.push(cover);
        }
    }
    let (explained, covers) = best;
    let shape =
        CrcShape { places: places.clone(), crc, covers, recurrence: None, explained, examined };
    (nearly_all(explained, examined) && is_significant(&shape, streams)).then_some(shape)
}

/// The shape, if the numbers that this CRC recovers from the frames come from a generator.
pub fn confirm_generated(
    places: &Places,
    parameters: CrcParameters,
    streams: &[&Stream<'_>],
) -> Option<CrcShape> {
    let crc = Crc::new(parameters);
    let stream = streams.iter().max_by_key(|stream| stream.frames.len())?;
    let length = stream.frames.len();
    // A window may hold a lost frame or the end of the connection, so there are several.
    let windows = [4, 6, 7].map(|eighths| (length * eighths / 8).saturating_sub(WINDOW));
    let starts = possible_starts(stream);
    for cover in Cover::plain() {
        let mask = cover.sequence_mask();
        if mask & 1 == 0 || mask.count_ones() > parameters.width {
            continue;
        }
        let stream_crc = StreamCrc::new(&crc, places, &cover, stream);
        let start_frames = starts.iter().map(|start| &stream.frames[*start]);
        let window_frames = windows.iter().flat_map(|start| &stream.frames[*start..][..WINDOW]);
        let relative = stream_crc.relative_numbers(start_frames.chain(window_frames));
        let (offsets, windows) = relative.split_at(starts.len());
        let recurrences = offsets.iter().flat_map(|it| [*it, it ^ 1]).flat_map(|offset| {
            windows.chunks(WINDOW).flat_map(move |window| {
                let numbers: Vec<u32> = window.iter().map(|number| number ^ offset).collect();
                Recurrence::fitting(&numbers, mask.count_ones())
            })
        });
        for recurrence in recurrences {
            let mut shape = CrcShape {
                places: places.clone(),
                crc: Crc::new(parameters),
                covers: vec![cover.clone()],
                recurrence: Some(recurrence),
                explained: 0,
                examined: 0,
            };
            for step in streams
                .iter()
                .flat_map(|stream| shape.steps(stream).into_iter().take(STEPS_PER_STREAM))
                .collect::<Vec<_>>()
            {
                shape.explained += usize::from(step != Step::Unexplained);
                shape.examined += 1;
            }
            if nearly_all(shape.explained, shape.examined) {
                return Some(shape);
            }
        }
    }
    None
}

/// Decides whether chance could explain as much. A counter alone makes the same few changes again
/// and again, so each distinct change counts once. A shape must explain enough, and most of them.
fn is_significant(shape: &CrcShape, streams: &[&Stream<'_>]) -> bool {
    let (mut explained, mut unexplained) = (BTreeSet::new(), BTreeSet::new());
    for stream in streams {
        let (slot, stream_crc) = (shape.places.own.in_frame(stream.data_len()), shape.on(stream));
        let steps = stream_crc.steps(first_steps(stream), LONGEST_CARRY);
        for (pair, step) in first_steps(stream).zip(steps) {
            let changes = if step == Step::Unexplained { &mut unexplained } else { &mut explained };
            changes.insert(slot.get(pair[0].bytes) ^ slot.get(pair[1].bytes));
        }
    }
    explained.len().saturating_sub(1) * shape.parameters().width as usize >= EVIDENCE_BITS
        && unexplained.len() <= explained.len() + 3 * streams.len()
}

fn first_steps<'a>(stream: &'a Stream<'a>) -> impl Iterator<Item = &'a [Sample<'a>]> {
    stream.frames.windows(2).take(STEPS_PER_STREAM)
}
