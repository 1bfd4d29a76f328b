//! The inputs that a CRC may have.
//!
//! A number that stays the same throughout a stream does not show in the differences between its
//! frames. It only shifts the other inputs. So `Cover::geometries` leaves a gap for such a number,
//! and `Cover::completions` later tries the numbers that can fill it.

use crate::isofast::wire::CoverPart::{
    AfterData, AnsweredCrc, BeforeData, ConfigParameterSignature, ConnectionId, Constant, Data,
    Direction, Frame, PreviousCrc, Sequence, SlaveConfigSignature,
};
use crate::isofast::wire::{ByteOrder, CoverPart, CoverSpec, Coverage, WhileOpening};

/// The parts of the sequence number that are tried, as their lowest bit and their width.
const SEQUENCE_SPANS: [(u32, u32); 9] =
    [(0, 32), (8, 24), (16, 16), (24, 8), (0, 16), (0, 24), (0, 8), (4, 32), (12, 24)];

/// A profile's `crc_covers` and `crc_seed`.
#[derive(Clone, Debug)]
pub struct Cover {
    pub parts: Vec<CoverSpec>,
    pub seed: Vec<CoverSpec>,
    /// Where the data starts, if that matters.
    pub data_offset: Option<usize>,
}

impl Cover {
    /// The whole frame, with or without a sequence number before or after it.
    pub fn plain() -> Vec<Cover> {
        let body = |zeroed_crc| Cover {
            parts: vec![CoverSpec { zeroed_crc, ..CoverSpec::of(Frame) }],
            seed: Vec::new(),
            data_offset: None,
        };
        [false, true].into_iter().flat_map(|zeroed| body(zeroed).with_sequence()).collect()
    }

    /// Every arrangement that the differences between frames can show, plainest first. `chain` is
    /// the earlier CRC that it must include, and `data_offsets` are where the data may start.
    pub fn geometries(chain: Option<CoverPart>, width: u32, data_offsets: &[usize]) -> Vec<Cover> {
        let mut all = Cover::plain();
        if let Some(part) = chain {
            all.retain(|cover| cover.parts.iter().all(|it| it.from_bit == 0 && !it.zeroed_crc));
            let seeded = all.iter().flat_map(|it| seeds(part, width).map(|seed| it.seeded(seed)));
            let fed = all.iter().flat_map(|it| it.with_any(&number(part, width), 0));
            all = fed.chain(seeded).collect();
        }
        let gaps = [2, 1, 4, 3, 5, 6].map(|bytes| gap(8 * bytes));
        // Before all else, a gap shifts nothing but a seed.
        let with_gap =
            all.iter().flat_map(|it| it.with_any(&gaps, usize::from(it.seed.is_empty())));
        all.extend(with_gap.collect::<Vec<_>>());
        let orders: [&[CoverPart]; 5] = [
            &[BeforeData, Data],
            &[Data, AfterData],
            &[Data, BeforeData, AfterData],
            &[BeforeData, AfterData, Data],
            &[Data],
        ];
        for &offset in data_offsets.iter().filter(|_| chain.is_none()) {
            for order in orders {
                let parts = order.iter().copied().map(CoverSpec::of).collect();
                all.extend(
                    Cover { parts, seed: Vec::new(), data_offset: Some(offset) }.with_sequence(),
                );
            }
        }
        all
    }

    /// This geometry with its gap filled in each possible way.
    pub fn filled(&self) -> Vec<Cover> {
        let Some(at) = self.parts.iter().position(|part| part.part == Constant) else {
            return vec![self.clone()];
        };
        let fits = |filling: &Vec<CoverSpec>| {
            Some(filling.iter().filter_map(|part| part.bits).sum()) == self.parts[at].bits
        };
        let fill = |filling: Vec<CoverSpec>| {
            let parts = [&self.parts[..at], &filling, &self.parts[at + 1..]].concat();
            Cover { parts, ..self.clone() }
        };
        let fillings = fixed_inputs().into_iter().chain([vec![self.parts[at]]]);
        fillings.filter(fits).map(fill).collect()
    }

    /// This cover with what the differences between frames cannot show at all: a seed, numbers
    /// before everything else, or inverted bytes. Plainest first.
    pub fn completions(&self, width: u32) -> Vec<Cover> {
        let prefixed = |cover: &Cover, front: &[CoverSpec]| Cover {
            parts: [front, &cover.parts].concat(),
            ..cover.clone()
        };
        let numbers = [ConnectionId, SlaveConfigSignature, ConfigParameterSignature];
        let seeds_of = |part| seeds(part, width).flat_map(with_opening_variants);
        let seeded: Vec<Cover> =
            numbers.into_iter().flat_map(seeds_of).map(|seed| self.seeded(seed)).collect();
        let mut all = seeded.clone();
        if self.seed.is_empty() {
            all.extend(fixed_inputs().iter().map(|front| prefixed(self, front)));
            let signatures = numbers[1..].iter().flat_map(|part| number(*part, 32));
            let left_out =
                signatures.map(|it| CoverSpec { while_opening: Some(WhileOpening::LeftOut), ..it });
            all.extend(left_out.map(|front| prefixed(self, &[front])));
            all.extend(seeded.iter().map(|cover| prefixed(cover, &[direction(8)])));
            let both = seeds(ConnectionId, width).zip(seeds(SlaveConfigSignature, width));
            all.extend(both.map(|(id, signature)| self.seeded(id).seeded(signature)));
        }
        let invert = |part: &CoverSpec| CoverSpec { inverted: part.bits.is_none(), ..*part };
        all.push(Cover { parts: self.parts.iter().map(invert).collect(), ..self.clone() });
        all.push(self.seeded(direction(8)));
        all.push(self.seeded(CoverSpec { reflected: true, ..direction(8) }));
        all.push(self.seeded(direction(width.next_multiple_of(8))));
        all
    }

    /// The bits of the values that only the CRC can reveal: the direction's two numbers, and what
    /// stands for an earlier CRC in a first frame. A gap's constant is among them.
    pub fn unknown_bits(&self) -> u32 {
        let count = |part: &CoverSpec| match part.part {
            Direction => 2 * part.bits.unwrap_or(0),
            PreviousCrc | AnsweredCrc | Constant => part.bits.unwrap_or(0),
            _ => 0,
        };
        self.inputs().map(count).sum()
    }

    /// The cover with those values set from the low bits of `values`.
    pub fn with_values(&self, mut values: u128) -> Cover {
        let mut cover = self.clone();
        for part in cover.parts.iter_mut().chain(&mut cover.seed) {
            let bits = part.bits.unwrap_or(0);
            let mut next = || {
                let value = values & ((1 << bits) - 1);
                values >>= bits;
                Some(value as u64)
            };
            match part.part {
                Direction => (part.master, part.slave) = (next(), next()),
                PreviousCrc | AnsweredCrc | Constant => part.value = next(),
                _ => {}
            }
        }
        cover
    }

    pub fn inputs(&self) -> impl Iterator<Item = &CoverSpec> {
        self.parts.iter().chain(&self.seed)
    }

    pub fn is_chained(&self) -> bool {
        self.inputs().any(|it| matches!(it.part, PreviousCrc | AnsweredCrc))
    }

    pub fn has_gap(&self) -> bool {
        self.parts.iter().any(|it| it.part == Constant)
    }

    /// The bits of the sequence number that enter the CRC without being sent.
    pub fn sequence_mask(&self) -> u32 {
        Coverage(self.parts.clone()).folded_bits(Sequence) as u32
    }

    fn with_sequence(self) -> Vec<Cover> {
        let spans = SEQUENCE_SPANS.into_iter().flat_map(|(from_bit, bits)| {
            number(Sequence, bits).into_iter().map(move |part| CoverSpec { from_bit, ..part })
        });
        let around = spans.flat_map(|part| [0, self.parts.len()].map(|at| self.with(at, part)));
        std::iter::once(self.clone()).chain(around).collect()
    }

    fn with(&self, at: usize, part: CoverSpec) -> Cover {
        let mut cover = self.clone();
        cover.parts.insert(at, part);
        cover
    }

    /// The covers with one of `parts` at any position from `first`.
    fn with_any(&self, parts: &[CoverSpec], first: usize) -> Vec<Cover> {
        let positions = |part: &CoverSpec| {
            let part = *part;
            (first..=self.parts.len()).map(move |at| self.with(at, part))
        };
        parts.iter().flat_map(positions).collect()
    }

    fn seeded(&self, part: CoverSpec) -> Cover {
        Cover { seed: [&self.seed[..], &[part]].concat(), ..self.clone() }
    }
}

/// A number in each byte order that it has.
fn number(part: CoverPart, bits: u32) -> Vec<CoverSpec> {
    let orders = [ByteOrder::Big, ByteOrder::Little].into_iter().take(if bits > 8 { 2 } else { 1 });
    orders
        .map(|byte_order| CoverSpec { bits: Some(bits), byte_order, ..CoverSpec::of(part) })
        .collect()
}

/// The ways in which a number can be XORed into `init`.
fn seeds(part: CoverPart, width: u32) -> impl Iterator<Item = CoverSpec> {
    let orders = number(part, width.next_multiple_of(8)).into_iter();
    orders.flat_map(|seed| [false, true].map(|reflected| CoverSpec { reflected, ..seed }))
}

fn direction(bits: u32) -> CoverSpec {
    CoverSpec { bits: Some(bits), master: Some(0), slave: Some(0), ..CoverSpec::of(Direction) }
}

fn gap(bits: u32) -> CoverSpec {
    CoverSpec { bits: Some(bits), value: Some(0), ..CoverSpec::of(Constant) }
}

/// A slave learns the signatures from the opening, so a device may leave them out until then.
fn with_opening_variants(part: CoverSpec) -> Vec<CoverSpec> {
    match part.part {
        ConnectionId => vec![part],
        _ => vec![part, CoverSpec { while_opening: Some(WhileOpening::Zero), ..part }],
    }
}

/// The numbers, alone and in pairs, that are the same in all of a stream's frames.
fn fixed_inputs() -> Vec<Vec<CoverSpec>> {
    let signatures = [SlaveConfigSignature, ConfigParameterSignature].map(|part| number(part, 32));
    let (ids, own_signatures) = (number(ConnectionId, 16), signatures[0].clone());
    let wide = signatures.concat().into_iter().flat_map(with_opening_variants);
    let singles = (ids.iter().copied().chain([direction(8)]).chain(wide))
        .chain(number(ConnectionId, 32))
        .chain([direction(16), direction(32)]);
    let with_direction = ids.iter().chain(&own_signatures).map(|number| [*number, direction(8)]);
    let pairs = with_direction.chain(ids.iter().zip(&own_signatures).map(|(a, b)| [*a, *b]));
    singles.map(|it| vec![it]).chain(pairs.flat_map(|[a, b]| [vec![a, b], vec![b, a]])).collect()
}
