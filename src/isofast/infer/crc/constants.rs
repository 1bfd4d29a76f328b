//! `init` and `xor_out`, as the solution of a linear system.
//!
//! Each anchor gives one equation per CRC bit. The unknowns are the two constants and the bits
//! of the anchors' sequence numbers that are not known.

use super::inputs::Gauge;
use super::{Cover, Shape};
use crate::isofast::infer::polynomial::{LinearSystem, Polynomial};
use crate::isofast::infer::recording::Stream;
use crate::isofast::wire::{Crc, CrcParameters, low_bits};

const MAX_ANCHORS: usize = 12;
/// Many covers are tried, so a less plain one must be confirmed by this many more bits.
const MARGIN_BITS: usize = 10;

/// A frame whose sequence number is known in the bits of `known`.
#[derive(Clone, Copy, Debug)]
pub struct Anchor<'a> {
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
    pub has_misfits: bool,
}

/// The best cover of those that allow `data_offset`, with its constants.
pub fn solve_constants(
    shape: &Shape,
    data_offset: usize,
    anchors: &[Anchor<'_>],
) -> Option<Constants> {
    let anchors = &anchors[..anchors.len().min(MAX_ANCHORS)];
    let mut init_effects = InitEffects { parameters: shape.parameters(), by_length: Vec::new() };
    let mut solve_for = |anchors: &[Anchor<'_>]| {
        let covers =
            shape.covers.iter().filter(|it| it.data_offset.is_none_or(|own| own == data_offset));
        let solved = covers.filter_map(|cover| solve(shape, cover, anchors, &mut init_effects));
        solved.reduce(|best, next| {
            if next.confirming_bits >= best.confirming_bits + MARGIN_BITS { next } else { best }
        })
    };
    solve_for(anchors).or_else(|| {
        let mut fewer = (1..anchors.len()).rev().filter_map(|count| solve_for(&anchors[..count]));
        fewer.next().map(|constants| Constants { has_misfits: true, ..constants })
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
    shape: &Shape,
    cover: &Cover,
    anchors: &[Anchor<'_>],
    init_effects: &mut InitEffects,
) -> Option<Constants> {
    let width = shape.parameters().width as usize;
    let gauge = |anchor: &Anchor<'_>| Gauge::new(&shape.crc, &shape.place, cover, anchor.stream);
    let gauges: Vec<Gauge<'_>> = anchors.iter().map(gauge).collect();
    let pairs = || anchors.iter().zip(&gauges);
    let residues =
        Polynomial::from_words(pairs().map(|(it, gauge)| gauge.residue(it.frame, it.sequence)));

    // A vector has one word per anchor. A label has `init` above `xor_out`.
    let mut unknown_numbers = LinearSystem::default();
    for (index, (anchor, gauge)) in pairs().enumerate() {
        for bit in (0..32).map(|bit| 1 << bit).filter(|bit| anchor.known & bit == 0) {
            let words = std::iter::repeat_n(0, index).chain([gauge.effect_of_sequence(bit)]);
            unknown_numbers.add(Polynomial::from_words(words), 0);
        }
    }
    let mut lengths: Vec<usize> = gauges.iter().map(Gauge::input_len).collect();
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
        confirming_bits: anchors.len() * width - rank,
        are_conventional: conventional.contains(&solution),
        hold_for_any_length: system_with(&columns(&lengths)).rank() == full.rank(),
        has_misfits: false,
    })
}
