//! `init`, `xor_out` and the numbers that stay the same in a stream, from a linear system.
//!
//! Each frame whose number is known gives one equation per CRC bit. The unknowns are the two
//! constants, the cover's own values, and the bits of those frames' numbers that are not known.

use super::cover::Cover;
use super::shape::{CrcShape, StreamCrc};
use crate::isofast::infer::polynomial::{LinearSystem, Polynomial};
use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::wire::{Crc, CrcParameters, low_bits};

const MAX_FRAMES: usize = 18;
/// Many covers are tried, so a less plain one must be confirmed by this many more bits.
const MARGIN_BITS: usize = 10;
/// A few thousand covers are tried, so this many agreeing bits are no accident.
const CONCLUSIVE_BITS: usize = 24;
/// Covers beyond this many differ from earlier ones only in ways that no frame shows.
const MAX_COMPLETED_COVERS: usize = 40;

/// A frame whose sequence number is known in the bits of `known`.
#[derive(Clone, Copy, Debug)]
pub struct NumberedFrame<'a> {
    pub stream: &'a Stream<'a>,
    pub frame: Sample<'a>,
    pub sequence: u32,
    pub known: u32,
    pub is_in_opening: bool,
}

#[derive(Debug)]
pub struct Constants {
    pub cover: Cover,
    pub parameters: CrcParameters,
    /// The bits that agree without having been solved for.
    agreeing_bits: usize,
    /// The same, without those that a second frame of a stream confirms whatever the constants are.
    pub confirming_bits: usize,
    /// True if both constants are zero or all ones.
    pub are_conventional: bool,
    /// True if every pair that fits the frames gives the same CRC at every other length.
    pub hold_for_any_length: bool,
    /// True if some of the frames contradict these constants.
    pub has_contradictions: bool,
    /// The sequence bits that other covers fold in, which fit as well.
    pub other_sequence_masks: Vec<u32>,
}

/// The plainest cover that allows `data_offset` and explains the frames best, with its constants.
pub fn solve_constants(
    shape: &CrcShape,
    data_offset: usize,
    frames: &[NumberedFrame<'_>],
) -> Option<Constants> {
    let frames = &frames[..frames.len().min(MAX_FRAMES)];
    let mut solver = Solver { shape, init_effects: Vec::new() };
    let allowed =
        shape.covers.iter().filter(|it| it.data_offset.is_none_or(|own| own == data_offset));
    let mut geometries: Vec<&Cover> = allowed.collect();
    geometries.sort_by_key(|cover| cover.has_gap());
    let filled: Vec<Cover> = geometries.iter().flat_map(|cover| cover.filled()).collect();
    let completed = filled.iter().take(MAX_COMPLETED_COVERS);
    let completed = completed.flat_map(|cover| cover.completions(shape.parameters().width));
    let Some(mut best) = solver.best(filled.iter().cloned().chain(completed), frames) else {
        let mut fewer = (1..frames.len()).rev().map(|count| &frames[..count]);
        let best = fewer.find_map(|frames| solver.best(filled.iter().take(4).cloned(), frames))?;
        return Some(Constants { has_contradictions: true, ..best });
    };
    let others = geometries.iter().filter(|cover| !cover.has_gap());
    let others = others.filter_map(|cover| solver.solve(cover, frames));
    let as_good = others.filter(|other| other.agreeing_bits >= best.agreeing_bits);
    best.other_sequence_masks = as_good.map(|other| other.cover.sequence_mask()).collect();
    Some(best)
}

/// A vector with one word for each frame, and a label that says which unknown bit it stands for.
type Column = (Polynomial, u128);

struct Solver<'a> {
    shape: &'a CrcShape,
    /// For each input length: what each bit of `init` does to the CRC.
    init_effects: Vec<(usize, Vec<u64>)>,
}

impl Solver<'_> {
    fn best(
        &mut self,
        covers: impl Iterator<Item = Cover>,
        frames: &[NumberedFrame<'_>],
    ) -> Option<Constants> {
        let mut best: Option<Constants> = None;
        for cover in covers {
            let Some(next) = self.solve(&cover, frames) else { continue };
            if best.as_ref().is_none_or(|it| next.agreeing_bits >= it.agreeing_bits + MARGIN_BITS) {
                // A later cover cannot do better than one that solved for next to nothing.
                let is_conclusive = next.confirming_bits >= CONCLUSIVE_BITS
                    && (next.are_conventional && next.cover.unknown_bits() <= 16
                        || next.confirming_bits >= 2 * next.parameters.width as usize);
                best = Some(next);
                if is_conclusive {
                    break;
                }
            }
        }
        best
    }

    /// The constants under which this cover explains all frames, if there are any.
    fn solve(&mut self, cover: &Cover, frames: &[NumberedFrame<'_>]) -> Option<Constants> {
        let shape = self.shape;
        let width = shape.parameters().width as usize;
        let crcs = stream_crcs(shape, cover, frames);
        let residues = residues_of(&crcs, frames);
        let unknown_numbers = unknown_number_system(&crcs, frames);
        let value_columns: Vec<Column> = (0..cover.unknown_bits().min(128))
            .map(|bit| {
                let changed = stream_crcs(shape, &cover.with_values(1 << bit), frames);
                let mut effect = residues_of(&changed, frames);
                effect.add_shifted(&residues, 0);
                (effect, 1 << bit)
            })
            .collect();
        let mut unknowns = unknown_numbers.clone();
        value_columns.iter().for_each(|(effect, _)| unknowns.add(effect.clone(), 0));

        let mut lengths: Vec<usize> = crcs
            .iter()
            .zip(frames)
            .map(|(crc, frame)| crc.input_len(frame.is_in_opening))
            .collect();
        let both = self.constant_columns(&lengths);
        let full = extended(&unknowns, &both);
        full.solve(residues.clone())?;
        let without = |constants: u128| {
            let mut rest = residues.clone();
            let columns = both.iter().filter(|(_, label)| constants & label != 0);
            columns.for_each(|(effect, _)| rest.add_shifted(effect, 0));
            rest
        };

        // Solving for as little as possible leaves the most bits to confirm the result.
        let ones = u128::from(low_bits(width as u32));
        let conventional = [ones << 64 | ones, ones << 64, 0, ones];
        let freedoms = [&both[..0], &both[width..], &both[..width], &both[..]];
        let (solution, rank) = freedoms.into_iter().find_map(|free| {
            let system = extended(&unknowns, free);
            let solutions = conventional.map(|base| Some(base ^ system.solve(without(base))?));
            let values = |it: &u128| extended(&unknown_numbers, &value_columns).solve(without(*it));
            // A cover's value can absorb a constant. The plainest value has the fewest bits set.
            let plainest =
                solutions.into_iter().flatten().min_by_key(|it| values(it).map(u128::count_ones));
            Some((plainest?, system.rank()))
        })?;
        let values = extended(&unknown_numbers, &value_columns).solve(without(solution))?;
        lengths.extend([20, 21]);
        let agreeing_bits = frames.len() * width - rank;
        let solved_bits = rank - unknown_numbers.rank();
        let independent_bits =
            (independent_frames(cover, frames) * width).saturating_sub(solved_bits);
        Some(Constants {
            cover: cover.with_values(values),
            parameters: CrcParameters {
                init: (solution >> 64) as u64,
                xor_out: solution as u64,
                ..shape.parameters()
            },
            agreeing_bits,
            confirming_bits: agreeing_bits.min(independent_bits),
            are_conventional: conventional.contains(&solution),
            hold_for_any_length: extended(&unknowns, &self.constant_columns(&lengths)).rank()
                == full.rank(),
            has_contradictions: false,
            other_sequence_masks: Vec::new(),
        })
    }

    /// The columns of `xor_out`, then of `init`. A label has `init` above `xor_out`.
    fn constant_columns(&mut self, lengths: &[usize]) -> Vec<Column> {
        let width = self.shape.parameters().width as usize;
        let effects: Vec<_> = lengths.iter().map(|length| self.init_effects(*length)).collect();
        let xor_out = (0..width)
            .map(|bit| (Polynomial::from_words(lengths.iter().map(|_| 1 << bit)), 1 << bit));
        let init = (0..width)
            .map(|bit| (Polynomial::from_words(effects.iter().map(|it| it[bit])), 1 << (64 + bit)));
        xor_out.chain(init).collect()
    }

    fn init_effects(&mut self, length: usize) -> Vec<u64> {
        if let Some((_, effects)) = self.init_effects.iter().find(|(own, _)| *own == length) {
            return effects.clone();
        }
        let (parameters, zeros) = (self.shape.parameters(), vec![0; length]);
        let effect =
            |bit: u32| Crc::new(CrcParameters { init: 1 << bit, ..parameters }).checksum(&zeros);
        let effects: Vec<u64> = (0..parameters.width).map(effect).collect();
        self.init_effects.push((length, effects.clone()));
        effects
    }
}

fn stream_crcs<'a>(
    shape: &'a CrcShape,
    cover: &Cover,
    frames: &[NumberedFrame<'_>],
) -> Vec<StreamCrc<'a>> {
    frames.iter().map(|it| StreamCrc::new(&shape.crc, &shape.places, cover, it.stream)).collect()
}

fn residues_of(crcs: &[StreamCrc<'_>], frames: &[NumberedFrame<'_>]) -> Polynomial {
    let residue = |(crc, it): (&StreamCrc<'_>, &NumberedFrame<'_>)| {
        crc.residue(&it.frame, it.sequence, it.is_in_opening)
    };
    Polynomial::from_words(crcs.iter().zip(frames).map(residue))
}

/// The effects of the bits of the frames' numbers that are not known.
fn unknown_number_system(crcs: &[StreamCrc<'_>], frames: &[NumberedFrame<'_>]) -> LinearSystem {
    let mut system = LinearSystem::default();
    for (index, (crc, frame)) in crcs.iter().zip(frames).enumerate() {
        for bit in (0..32).map(|bit| 1 << bit).filter(|bit| frame.known & bit == 0) {
            let words = std::iter::repeat_n(0, index).chain([crc.effect_of_sequence(bit)]);
            system.add(Polynomial::from_words(words), 0);
        }
    }
    system
}

fn extended(system: &LinearSystem, columns: &[Column]) -> LinearSystem {
    let mut system = system.clone();
    columns.iter().for_each(|(vector, label)| system.add(vector.clone(), *label));
    system
}

/// How many of the frames differ in an input that the constants must explain.
fn independent_frames(cover: &Cover, frames: &[NumberedFrame<'_>]) -> usize {
    let depends_on_phase = cover.inputs().any(|part| part.while_opening.is_some());
    let inputs = frames.iter().map(|it| {
        let is_first = cover.is_chained() && it.frame.earlier[0].is_none();
        (it.stream.connection.id, it.stream.sender, depends_on_phase && it.is_in_opening, is_first)
    });
    inputs.collect::<std::collections::BTreeSet<_>>().len()
}
