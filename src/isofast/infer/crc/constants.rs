//! `init` and `xor_out`, as the solution of a linear system.
//!
//! Each anchor gives one equation per CRC bit. The unknowns are the two constants and the bits
//! of the anchors' sequence numbers that are not known.

use super::inputs::StreamCrc;
use super::{Cover, CrcShape};
use crate::isofast::infer::polynomial::{LinearSystem, Polynomial};
use crate::isofast::infer::recording::Stream;
use crate::isofast::wire::{Crc, CrcParameters, low_bits};

const MAX_FRAMES: usize = 12;
/// Many covers are tried, so a less plain one must be confirmed by this many more bits.
const MARGIN_BITS: usize = 10;

/// A frame whose sequence number is known in the bits of `known`.
#[derive(Clone, Copy, Debug)]
pub struct NumberedFrame<'a> {
    pub stream: &'a Stream<'a>,
    pub frame: &'a [u8],
    pub sequence: u32,
    pub known: u32,
}

#[derive(Debug)]
pub struct Constants {
    pub cover: Cover,
    pub parameters: CrcParameters,
    /// Bits that agree without having been solved for.
    pub confirming_bits: usize,
    /// Both are zero or all ones.
    pub are_conventional: bool,
    /// Every pair that fits the anchors gives the same CRC at every other length.
    pub hold_for_any_length: bool,
    /// Some anchors contradict these constants.
    pub has_contradictions: bool,
}

/// The best cover of those that allow `data_offset`, with its constants.
pub fn solve_constants(
    shape: &CrcShape,
    data_offset: usize,
    numbered_frames: &[NumberedFrame<'_>],
) -> Option<Constants> {
    let numbered_frames = &numbered_frames[..numbered_frames.len().min(MAX_FRAMES)];
    let mut init_effects = InitEffects { parameters: shape.parameters(), by_length: Vec::new() };
    let mut solve_for = |numbered_frames: &[NumberedFrame<'_>]| {
        let covers =
            shape.covers.iter().filter(|it| it.data_offset.is_none_or(|own| own == data_offset));
        let solved =
            covers.filter_map(|cover| solve(shape, cover, numbered_frames, &mut init_effects));
        solved.reduce(|best, next| {
            if next.confirming_bits >= best.confirming_bits + MARGIN_BITS { next } else { best }
        })
    };
    solve_for(numbered_frames).or_else(|| {
        let mut fewer = (1..numbered_frames.len())
            .rev()
            .filter_map(|count| solve_for(&numbered_frames[..count]));
        fewer.next().map(|constants| Constants { has_contradictions: true, ..constants })
    })
}

/// What each bit of `init` does to the CRC, by input length.
struct InitEffects {
    parameters: CrcParameters,
    by_length: Vec<(usize, Vec<u64>)>,
}

impl InitEffects {
    fn at(&mut self, length: usize) -> Vec<u64> {
        if let Some((_, effects)) = self.by_length.iter().find(|(own, _)| *own == length) {
            return effects.clone();
        }
        let zeros = vec![0; length];
        let effect = |bit: u32| {
            Crc::new(CrcParameters { init: 1u64 << bit, ..self.parameters }).checksum(&zeros)
        };
        self.by_length.push((length, (0..self.parameters.width).map(effect).collect()));
        self.at(length)
    }
}

fn solve(
    shape: &CrcShape,
    cover: &Cover,
    numbered_frames: &[NumberedFrame<'_>],
    init_effects: &mut InitEffects,
) -> Option<Constants> {
    let width = shape.parameters().width as usize;
    let stream_crc = |numbered: &NumberedFrame<'_>| {
        StreamCrc::new(&shape.crc, &shape.place, cover, numbered.stream)
    };
    let stream_crcs: Vec<StreamCrc<'_>> = numbered_frames.iter().map(stream_crc).collect();
    let pairs = || numbered_frames.iter().zip(&stream_crcs);
    let residues = Polynomial::from_words(
        pairs().map(|(it, stream_crc)| stream_crc.residue(it.frame, it.sequence)),
    );

    // A vector has one word per anchor. A label has `init` above `xor_out`.
    let mut unknown_numbers = LinearSystem::default();
    for (index, (numbered, stream_crc)) in pairs().enumerate() {
        for bit in (0..32).map(|bit| 1 << bit).filter(|bit| numbered.known & bit == 0) {
            let words = std::iter::repeat_n(0, index).chain([stream_crc.effect_of_sequence(bit)]);
            unknown_numbers.add(Polynomial::from_words(words), 0);
        }
    }
    let mut lengths: Vec<usize> = stream_crcs.iter().map(StreamCrc::input_len).collect();
    let mut columns = |lengths: &[usize]| -> Vec<(Polynomial, u128)> {
        let effects: Vec<_> = lengths.iter().map(|length| init_effects.at(*length)).collect();
        let xor_out = (0..width)
            .map(|bit| (Polynomial::from_words(lengths.iter().map(|_| 1 << bit)), 1 << bit));
        let init = (0..width)
            .map(|bit| (Polynomial::from_words(effects.iter().map(|it| it[bit])), 1 << (64 + bit)));
        xor_out.chain(init).collect()
    };
    let system_with = |columns: &[(Polynomial, u128)]| {
        let mut system = unknown_numbers.clone();
        columns.iter().for_each(|(vector, label)| system.add(vector.clone(), *label));
        system
    };
    let both = columns(&lengths);
    let full = system_with(&both);
    full.solve(residues.clone())?;

    // Solving for as little as possible leaves the most bits to confirm the result.
    let ones = u128::from(low_bits(width as u32));
    let conventional = [ones << 64 | ones, ones << 64, 0, ones];
    let freedoms = [&both[..0], &both[width..], &both[..width], &both[..]];
    let (solution, rank) = freedoms.into_iter().find_map(|free| {
        let system = system_with(free);
        conventional.into_iter().find_map(|base| {
            let mut target = residues.clone();
            both.iter()
                .filter(|(_, label)| base & label != 0)
                .for_each(|(it, _)| target.add_shifted(it, 0));
            Some((base ^ system.solve(target)?, system.rank()))
        })
    })?;
    lengths.extend([20, 21]);
    let (init, xor_out) = ((solution >> 64) as u64, solution as u64);
    Some(Constants {
        cover: cover.clone(),
        parameters: CrcParameters { init, xor_out, ..shape.parameters() },
        confirming_bits: numbered_frames.len() * width - rank,
        are_conventional: conventional.contains(&solution),
        hold_for_any_length: system_with(&columns(&lengths)).rank() == full.rank(),
        has_contradictions: false,
    })
}
