//! The CRC's place and polynomial, by greatest common divisors.
//!
//! The XOR of two frames has neither `init` nor `xor_out` in it, so it is a multiple of the
//! polynomial, and the polynomial is the GCD of a few of them. An unsent sequence number spoils
//! that, but it changes in the same few ways again and again, so sums exist in which it cancels.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{CrcShape, Place, inputs};
use crate::isofast::infer::bits::{self, unaligned_ends};
use crate::isofast::infer::polynomial::Polynomial;
use crate::isofast::infer::recording::Stream;
use crate::isofast::wire::{CrcParameters, Slot, low_bits, reflect};

/// Word operations after which the search gives up: some seconds. Only long frames reach it.
const BUDGET: usize = 3_000_000_000;
const SUMS_PER_KIND: usize = 8;
const FRAMES_PER_STREAM: usize = 2048;

/// How the bits of a frame become a polynomial.
#[derive(Clone, Copy)]
struct Convention {
    reflect_in: bool,
    reflect_out: bool,
    zeroed_crc: bool,
    /// Unsent bytes that follow the frame, or if negative, sent ones that are left out.
    padding: isize,
}

/// Sums of one stream's frames that should be multiples of the polynomial.
struct Sums {
    /// Each list has its own reason to be multiples, so one may hold where another does not.
    kinds: Vec<Vec<Vec<u8>>>,
    /// Where nothing else changes: what a step that carries 0, 1, 2... bits does to the frame.
    carries: Vec<Vec<u8>>,
    /// The bits that change from frame to frame.
    changing_bits: Vec<u8>,
}

struct Search<'a> {
    streams: &'a [&'a Stream<'a>],
    tried: Vec<(Place, CrcParameters)>,
    spent: usize,
}

/// `streams` have one format.
pub fn find(streams: &[&Stream<'_>]) -> Option<CrcShape> {
    let mut probes: Vec<_> = streams.iter().filter(|stream| stream.frames.len() >= 12).collect();
    probes.sort_by_key(|stream| (stream.frames.len() < 100, stream.data_len()));
    let probes: Vec<_> = probes.into_iter().take(4).map(|it| (*it, Sums::of(it))).collect();
    let mut search = Search { streams, tried: Vec::new(), spent: 0 };
    let mut shapes = Vec::new();
    // Common designs come first, only because that is quicker.
    'search: for (whole_bytes, rarity) in [(true, 0), (true, 1), (false, 0), (true, 2), (false, 1)]
    {
        let is_first = whole_bytes && rarity == 0;
        for (stream, sums) in probes.iter().take(if is_first { 4 } else { 2 }) {
            let places = places(stream, &sums.changing_bits, whole_bytes);
            for convention in conventions(rarity) {
                for place in &places {
                    if search.spent < BUDGET {
                        shapes.extend(search.attempt(
                            place,
                            &place.in_frame(stream),
                            sums,
                            convention,
                        ));
                    }
                }
            }
            if shapes.iter().any(|it: &CrcShape| it.explained * 100 >= it.examined * 95) {
                break 'search;
            }
        }
    }
    // Beside a byte that never changes, a place shifted onto that byte can fit as well.
    let quiet_bits = |shape: &CrcShape| {
        let changing_bits = |(stream, sums): &(&Stream<'_>, Sums)| {
            shape.place.in_frame(stream).get(&sums.changing_bits)
        };
        shape.parameters().width * probes.len() as u32
            - probes.iter().map(|it| changing_bits(it).count_ones()).sum::<u32>()
    };
    shapes.into_iter().min_by_key(|shape| (Reverse(shape.score()), quiet_bits(shape)))
}

fn conventions(rarity: u8) -> Vec<Convention> {
    let mut all = Vec::new();
    for padding in [0, 4, 2, 3, 1].into_iter().chain(5..=14).chain(-8..0) {
        for flags in 0..8 {
            let [reflect_in, reflect_out, zeroed_crc] = [1, 2, 4].map(|flag| flags & flag != 0);
            let own =
                if (0..=4).contains(&padding) { u8::from(reflect_in != reflect_out) } else { 2 };
            if own == rarity {
                all.push(Convention { reflect_in, reflect_out, zeroed_crc, padding });
            }
        }
    }
    all
}

fn places(stream: &Stream<'_>, changing_bits: &[u8], whole_bytes: bool) -> Vec<Place> {
    let overhead = stream.connection.format.overhead();
    let widths = [32, 16, 24, 64, 40, 48, 56, 8].into_iter();
    let widths =
        widths.chain((9..64).filter(|width| width % 8 == 4 || *width < 32 && width % 8 != 0));
    let mut places = Vec::new();
    // A frame has a type, which seldom changes. Noise has none.
    if changing_bits.iter().all(|byte| *byte == 0xFF) {
        return places;
    }
    // The type and the ok bit need five bits.
    for width in widths.filter(|width| *width as usize + 5 <= overhead * 8) {
        for slot in bits::slots(width, overhead) {
            if unaligned_ends(&slot) != u32::from(!whole_bytes) {
                continue;
            }
            for is_after_data in [true, false] {
                let place = Place { slot: slot.clone(), is_after_data };
                let changing = place.in_frame(stream).get(changing_bits).count_ones();
                if changing * 10 >= width * if whole_bytes { 6 } else { 9 } {
                    places.push(place);
                }
            }
        }
    }
    places
}

impl Search<'_> {
    fn attempt(
        &mut self,
        place: &Place,
        slot: &Slot,
        sums: &Sums,
        convention: Convention,
    ) -> Option<CrcShape> {
        let width = slot.width();
        // Zeros before everything else add nothing to a polynomial.
        if convention.zeroed_crc && slot.bits().contains(&0) {
            return None;
        }
        let read = |bytes: &Vec<u8>| convention.polynomial(bytes, slot);
        let relations = carry_relations(
            &sums.carries.iter().map(read).collect::<Vec<_>>(),
            convention.reflect_in,
        );
        let plain = sums.kinds.iter().map(|kind| self.common_factor(kind, read, width));
        let mut factors: Vec<_> = plain.flatten().collect();
        factors.extend(self.common_factor(&relations, Polynomial::clone, width));
        for common in factors {
            let Convention { reflect_in, reflect_out, .. } = convention;
            let polynomial = common.word(0) & low_bits(width);
            let parameters =
                CrcParameters { width, polynomial, init: 0, reflect_in, reflect_out, xor_out: 0 };
            let candidate = (place.clone(), parameters);
            // x^n + 1 only copies bits, and so would "explain" any counter.
            if polynomial == 1 || self.tried.contains(&candidate) {
                continue;
            }
            self.spent += BUDGET / 1000;
            self.tried.push(candidate);
            if let Some(shape) = inputs::confirm(place, parameters, self.streams) {
                return Some(shape);
            }
        }
        None
    }

    /// A factor of the given degree that at least half of `multiples` have. Some are not true
    /// multiples, so the search starts afresh from several.
    fn common_factor<T>(
        &mut self,
        multiples: &[T],
        read: impl Fn(&T) -> Polynomial,
        degree: u32,
    ) -> Option<Polynomial> {
        let degree = degree as usize;
        (0..multiples.len().min(6)).step_by(2).find_map(|start| {
            let mut common = read(&multiples[start]).made_odd();
            let bits = common.degree()?;
            self.spent += 2000 + bits * (20 + bits / 64);
            let others = multiples.iter().cycle().skip(start + 1).take(multiples.len() - 1);
            for (count, other) in others.enumerate() {
                if let Some(shared) = common.clone().gcd_of_degree(read(other), degree) {
                    common = shared;
                } else if count == 0 && bits != degree {
                    return None;
                }
            }
            if common.degree() != Some(degree) {
                return None;
            }
            let divides = |it: &&T| read(it).remainder(&common).degree().is_none();
            (multiples.iter().filter(divides).count() * 2 >= multiples.len()).then_some(common)
        })
    }
}

/// Neighbouring bits of an input byte have effects that differ by a factor of x.
fn carry_relations(carries: &[Polynomial], reflect_in: bool) -> Vec<Polynomial> {
    let mut effects = carries.to_vec();
    for (effect, shorter) in effects.iter_mut().skip(1).zip(carries) {
        effect.add_shifted(shorter, 0);
    }
    let relation = |pair: &[Polynomial]| {
        let (low, high) = if reflect_in { (&pair[1], &pair[0]) } else { (&pair[0], &pair[1]) };
        let mut sum = high.clone();
        sum.add_shifted(low, 1);
        sum
    };
    effects.windows(2).map(relation).filter(|sum| sum.degree().is_some()).collect()
}

impl Convention {
    fn polynomial(self, frame: &[u8], slot: &Slot) -> Polynomial {
        let mut message = frame.to_vec();
        slot.set(&mut message, 0);
        if !self.zeroed_crc {
            let mut own = slot.pieces().iter().filter(|it| it.width == 8).map(|it| it.byte);
            if let Some(first) = own.next() {
                let last = own.next_back().unwrap_or(first);
                message.drain(first.min(last)..=first.max(last));
            }
        }
        if self.reflect_in {
            message.iter_mut().for_each(|byte| *byte = byte.reverse_bits());
        }
        let (crc, width) = (slot.get(frame), slot.width());
        let crc = if self.reflect_out { reflect(crc, width) } else { crc };
        let [after, left_out] = [self.padding, -self.padding].map(|it| it.max(0) as usize * 8);
        let mut sum = Polynomial::default();
        sum.add_shifted(&Polynomial::from_bytes(&message), width as usize + after);
        sum.add_shifted(&Polynomial::from_words([crc]), left_out);
        sum
    }
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

impl Sums {
    fn of(stream: &Stream<'_>) -> Sums {
        let frames = &stream.frames[stream.frames.len().saturating_sub(FRAMES_PER_STREAM)..];
        let steps: Vec<_> =
            frames.windows(2).map(|pair| xor(pair[0].bytes, pair[1].bytes)).collect();
        // Two steps that lie 2^k apart change the sequence number alike, unless they carry k bits.
        let apart = |gap: usize| {
            spread(steps.iter().zip(steps.iter().skip(gap)).map(|(a, b)| xor(a, b)).collect())
        };
        let mut changing_bits = vec![0; stream.frame_len()];
        for bit in 0..changing_bits.len() * 8 {
            let here = 0x80 >> (bit % 8);
            let flips = steps.iter().filter(|step| step[bit / 8] & here != 0).count();
            changing_bits[bit / 8] |= if flips * 100 >= steps.len() { here } else { 0 };
        }
        let kinds = vec![apart(if steps.len() > 48 { 16 } else { 4 }), spread(steps.clone())];
        Sums { kinds, carries: carries(&steps), changing_bits }
    }
}

/// A few distinct sums from all over the recording.
fn spread(mut sums: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    fastrand::Rng::with_seed(0).shuffle(&mut sums);
    let mut chosen = Vec::new();
    for sum in sums {
        if chosen.len() < SUMS_PER_KIND
            && sum.iter().any(|byte| *byte != 0)
            && !chosen.contains(&sum)
        {
            chosen.push(sum);
        }
    }
    chosen
}

/// A step that carries t bits comes back every 2^(t+1) frames.
fn carries(steps: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut positions: BTreeMap<&Vec<u8>, Vec<usize>> = BTreeMap::new();
    for (position, step) in steps.iter().enumerate() {
        positions.entry(step).or_default().push(position);
    }
    let with_period = |period: usize| {
        let returns = |at: &[usize]| at.windows(2).filter(|it| it[1] - it[0] == period).count();
        let counted = positions.iter().map(|(step, at)| (returns(at), at.len(), step));
        let (_, _, step) = counted.filter(|(returns, all, _)| returns * 2 >= *all).max()?;
        Some((*step).clone())
    };
    (1..=8).map_while(|power| with_period(1 << power)).collect()
}
