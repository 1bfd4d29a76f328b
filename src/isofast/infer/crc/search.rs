//! Searches for a CRC's place and polynomial.
//!
//! The polynomial is the greatest common divisor of a few sums of frames, if the place and the
//! convention are right. So each of those is tried, the common designs first.

use std::cmp::Reverse;

use super::confirm::{confirm, confirm_generated};
use super::convention::Convention;
use super::place::{Place, Places};
use super::shape::CrcShape;
use super::sums::Sums;
use crate::isofast::infer::polynomial::Polynomial;
use crate::isofast::infer::recording::Stream;
use crate::isofast::wire::{CoverPart, CrcParameters, Slot, low_bits};

/// Word operations after which one design is given up: about a second.
const BUDGET: usize = 1_000_000_000;
const MIN_FRAMES: usize = 12;

/// The widths and polynomials of CRC catalogues and safety fieldbuses. They are tried only where an
/// unsent number from a generator hides the polynomial from the divisor method.
const KNOWN_POLYNOMIALS: [(u32, &[u64]); 3] = [
    (32, &[0x04C1_1DB7, 0x1EDC_6F41, 0xF4AC_FB13, 0x8141_41AB, 0x741B_8CD7, 0xA833_982B]),
    (24, &[0x5D_6DCB, 0x86_4CFB]),
    (16, &[0x1021, 0x8005, 0x39B7, 0x4EAB, 0x3D65, 0x755B, 0x5935, 0x080F]),
];

/// A family of CRC designs that is searched as a whole.
#[derive(Clone, Copy)]
enum Design<'a> {
    Single {
        whole_bytes: bool,
        rarity: u8,
    },
    /// One of two CRCs, neither of which covers the other.
    OneOfTwo,
    /// A CRC that leaves out the one at this place.
    Beside(&'a Place),
    Chained,
    /// The CRC covers an unsent number that comes from a generator.
    Generated,
}

const DESIGNS: [Design<'static>; 8] = [
    Design::Single { whole_bytes: true, rarity: 0 },
    Design::Single { whole_bytes: true, rarity: 1 },
    Design::Single { whole_bytes: false, rarity: 0 },
    Design::Generated,
    Design::Chained,
    Design::OneOfTwo,
    Design::Single { whole_bytes: true, rarity: 2 },
    Design::Single { whole_bytes: false, rarity: 1 },
];

/// A stream in which polynomials are looked for.
struct Probe<'a> {
    stream: &'a Stream<'a>,
    sums: Sums,
}

struct Search<'a> {
    streams: &'a [&'a Stream<'a>],
    probes: &'a [Probe<'a>],
    tried: Vec<(Places, CrcParameters, Option<CoverPart>)>,
    spent: usize,
}

/// The CRCs of streams that have one format, in the order in which a sender computes them.
pub fn find(streams: &[&Stream<'_>]) -> Vec<CrcShape> {
    let mut long: Vec<_> = streams.iter().filter(|it| it.frames.len() >= MIN_FRAMES).collect();
    long.sort_by_key(|stream| (stream.frames.len() < 100, stream.data_len()));
    let probes: Vec<_> =
        long.iter().take(4).map(|it| Probe { stream: it, sums: Sums::of(it) }).collect();
    let mut search = Search { streams, probes: &probes, tried: Vec::new(), spent: 0 };
    let leave_room_for_data = |shapes: &[&CrcShape]| {
        let mut offsets = 0..=streams[0].connection.format.overhead();
        offsets.any(|offset| shapes.iter().all(|shape| shape.slot_at(offset, streams).is_some()))
    };
    let Some(first) = search.best_of(&DESIGNS).filter(|it| leave_room_for_data(&[it])) else {
        return Vec::new();
    };
    let second = search.best_of(&[Design::Beside(&first.places.own)]);
    let Some(second) = second.filter(|it| leave_room_for_data(&[&first, it])) else {
        return vec![first];
    };
    let start = |shape: &CrcShape| shape.places.own.bytes(streams[0].data_len());
    // A CRC that was found without leaving out the other covers it, and is computed last.
    let covers_second = first.places.other.is_none();
    if covers_second || start(&second) < start(&first) {
        vec![second, first]
    } else {
        vec![first, second]
    }
}

impl Search<'_> {
    /// Tries the designs in turn, until a CRC explains nearly every frame.
    fn best_of(&mut self, designs: &[Design<'_>]) -> Option<CrcShape> {
        let (probes, mut shapes) = (self.probes, Vec::new());
        'designs: for (index, design) in designs.iter().enumerate() {
            // A single CRC that explains most frames leaves only corrupted ones.
            if !shapes.is_empty() && !matches!(design, Design::Single { .. }) {
                break;
            }
            self.spent = 0;
            for probe in probes.iter().take(if index == 0 { 4 } else { 2 }) {
                shapes.extend(self.try_design(*design, probe));
                if shapes.iter().any(|it| it.explained * 100 >= it.examined * 95) {
                    break 'designs;
                }
            }
        }
        // Beside a byte that never changes, a place shifted onto that byte can fit as well.
        let constant_bits = |shape: &CrcShape| -> u32 {
            let slot = |probe: &Probe<'_>| shape.places.own.in_frame(probe.stream.data_len());
            let changing = |probe| slot(probe).get(&probe.sums.changing_bits).count_ones();
            probes.iter().map(|probe| shape.places.own.width() - changing(probe)).sum()
        };
        shapes.into_iter().min_by_key(|shape| (Reverse(shape.score()), constant_bits(shape)))
    }

    fn try_design(&mut self, design: Design<'_>, probe: &Probe<'_>) -> Vec<CrcShape> {
        let mut shapes = Vec::new();
        for places in places_for(design, probe) {
            let width = places.own.width();
            let conventions = match design {
                Design::Single { rarity, .. } => Convention::unchained(rarity),
                Design::Chained => Convention::chained(width as usize / 8),
                _ => Convention::unchained(0),
            };
            let mut candidates = Vec::new();
            if matches!(design, Design::Generated) {
                candidates.extend(known_parameters(width).map(|parameters| (parameters, None)));
            }
            for convention in conventions {
                let chain = convention.chain.map(|chain| chain.part);
                let found = self.polynomials(design, probe, &places, convention);
                candidates.extend(found.into_iter().map(|parameters| (parameters, chain)));
            }
            for (parameters, chain) in candidates {
                let candidate = (places.clone(), parameters, chain);
                if matches!(design, Design::Generated) {
                    shapes.extend(confirm_generated(&places, parameters, self.streams));
                } else if self.spent < 2 * BUDGET && !self.tried.contains(&candidate) {
                    self.spent += BUDGET / 200;
                    self.tried.push(candidate);
                    shapes.extend(confirm(&places, parameters, chain, self.streams));
                }
            }
        }
        shapes
    }

    /// The polynomials that divide the probe's sums, if they are read by this convention.
    fn polynomials(
        &mut self,
        design: Design<'_>,
        Probe { stream, sums }: &Probe<'_>,
        places: &Places,
        convention: Convention,
    ) -> Vec<CrcParameters> {
        let (slots, width) = (places.in_frame(stream.data_len()), places.own.width());
        // Zeros before everything else add nothing to a polynomial.
        if self.spent > BUDGET || convention.zeroed_crc && slots[0].bits().contains(&0) {
            return Vec::new();
        }
        let frame_len = stream.frame_len();
        let (groups, earlier) = match (design, convention.chain.map(|chain| chain.part)) {
            (Design::Generated, _) => (&sums.of_opening, Slot::default()),
            (_, None) => (&sums.of_frames, Slot::default()),
            (_, Some(CoverPart::PreviousCrc)) => {
                (&sums.with_earlier_frames, slots[0].around(0, frame_len))
            }
            (_, Some(_)) => {
                let in_answered = places.own.in_frame(stream.partner_data_len());
                (&sums.with_earlier_frames, in_answered.around(0, 2 * frame_len))
            }
        };
        let read = |sum: &Vec<u8>| convention.polynomial(sum, frame_len, &slots, &earlier);
        let mut factors: Vec<_> =
            groups.iter().filter_map(|group| self.common_factor(group, read, width)).collect();
        if !matches!(design, Design::Generated | Design::Chained) {
            let carries: Vec<_> = sums.carries.iter().map(read).collect();
            let relations = carry_relations(&carries, convention.reflect_in);
            factors.extend(self.common_factor(&relations, Polynomial::clone, width));
        }
        let Convention { reflect_in, reflect_out, .. } = convention;
        let polynomials = factors.iter().map(|factor| factor.word(0) & low_bits(width));
        // x^n + 1 only copies bits, and so would "explain" any counter.
        (polynomials.filter(|polynomial| *polynomial != 1))
            .map(|polynomial| CrcParameters {
                width,
                polynomial,
                init: 0,
                reflect_in,
                reflect_out,
                xor_out: 0,
            })
            .collect()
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

fn places_for(design: Design<'_>, Probe { stream, sums }: &Probe<'_>) -> Vec<Places> {
    let (whole_bytes, tenths) = match design {
        Design::Single { whole_bytes: true, .. } => (true, 6),
        Design::Single { .. } => (false, 9),
        _ => (true, 9),
    };
    let all = Place::all(stream, &sums.changing_bits, whole_bytes, tenths);
    let bytes = |place: &Place| place.bytes(stream.data_len());
    let pair = |own: &Place, other: &Place| {
        let ((start, end), (other_start, other_end)) = (bytes(own), bytes(other));
        let is_apart = end <= other_start || other_end <= start;
        let is_plausible = own.width() == other.width() || end == other_start || other_end == start;
        (is_apart && is_plausible).then(|| Places { own: own.clone(), other: Some(other.clone()) })
    };
    match design {
        Design::Beside(other) => all.iter().filter_map(|own| pair(own, other)).collect(),
        Design::OneOfTwo => {
            // The byte order of a CRC that is left out does not matter.
            let mut others: Vec<&Place> = all.iter().filter(|it| it.width() <= 32).collect();
            others.sort_by_key(|place| bytes(place));
            others.dedup_by_key(|place| bytes(place));
            all.iter().flat_map(|own| others.iter().filter_map(|other| pair(own, other))).collect()
        }
        _ => all.into_iter().map(Places::alone).collect(),
    }
}

fn known_parameters(width: u32) -> impl Iterator<Item = CrcParameters> {
    let known = KNOWN_POLYNOMIALS.iter().filter(move |(own, _)| *own == width);
    known.flat_map(|(_, polynomials)| *polynomials).flat_map(move |&polynomial| {
        [true, false].map(|reflected| CrcParameters {
            width,
            polynomial,
            init: 0,
            reflect_in: reflected,
            reflect_out: reflected,
            xor_out: 0,
        })
    })
}

/// Multiples of the polynomial from a counter alone: the effects of neighbouring bits of an input
/// byte differ by a factor of x.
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
