//! Divides a frame's overhead among ConnectionId, type, flags and sequence number.

use std::collections::BTreeMap;

use super::bits::{self, Row, bit_mask, mask, nearly_all, unaligned_ends, wide};
use super::labelled_stream::{Label, LabelledStream};
use super::sent_number::SentNumber;
use crate::isofast::wire::{Format, FrameType, Purpose, Slot};

/// One way to read the overhead. An empty slot is a field that was not found.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub id: Slot,
    pub sequence: Slot,
    pub kind: Slot,
    /// Found only if it was ever set.
    pub ok: Slot,
    pub last: Slot,
    pub length: Option<(Slot, i32)>,
    /// Bits that change and belong to no field.
    pub unexplained: u128,
}

impl Layout {
    pub fn taken(&self) -> u128 {
        let fields = [&self.id, &self.sequence, &self.kind, &self.ok, &self.last].into_iter();
        fields.chain(self.length.iter().map(|(slot, _)| slot)).fold(0, |bits, it| bits | mask(it))
    }

    /// Layouts that tie on this are equally believable. A flag that never changes within a type
    /// could be a bit of the type, so it costs as much as one.
    fn cost(&self, statistics: &BitStatistics) -> (u32, bool, u32) {
        let lacks_ok = self.ok.width() == 0 && statistics.clear_bits(self.taken()).is_empty();
        let steady_flags = (mask(&self.ok) | mask(&self.last)) & !statistics.changing_within_type;
        (
            self.unexplained.count_ones() + u32::from(lacks_ok),
            !self.sequence.width().is_multiple_of(4),
            self.kind.width() + steady_flags.count_ones(),
        )
    }

    /// Orders the layouts that tie, plainest first.
    fn unusualness(&self, crc: &Slot) -> (bool, u32, u32, usize, u32) {
        let fields = [&self.id, &self.sequence, &self.kind];
        let unaligned: u32 = fields.map(unaligned_ends).iter().sum();
        let mixed = fields.iter().filter(|it| bits::orders_differ(it, crc)).count();
        let split = self.kind.pieces().len() as u32;
        (
            self.ok.width() == 0,
            self.kind.width().abs_diff(4),
            unaligned + split,
            mixed,
            32 - self.sequence.width(),
        )
    }
}

/// Which bits of a format's labelled frames change, and where.
pub struct BitStatistics {
    /// One frame for each label that was given.
    pub examples: BTreeMap<Label, Row>,
    /// The overhead's bits that the CRCs and a toggle bit leave.
    pub available: u128,
    /// Those of them that are not the same in all frames.
    pub changing: u128,
    /// Bits that differ between frames with the same label.
    pub changing_within_type: u128,
    /// Bits that are set outside the data phase, where the OkBit is clear and numbers are small.
    set_while_opening: u128,
}

impl BitStatistics {
    pub fn of(streams: &[&LabelledStream<'_>], overhead: usize, taken: u128) -> BitStatistics {
        let labelled = || {
            let rows = streams.iter().flat_map(|stream| stream.labels.iter().zip(&stream.rows));
            rows.filter_map(|(label, row)| Some(((*label)?, row)))
        };
        let (mut examples, mut changing_within_type, mut set_while_opening) =
            (BTreeMap::new(), 0, 0);
        for (label, row) in labelled() {
            changing_within_type |= wide(examples.entry(label).or_insert(*row)) ^ wide(row);
            let is_closing =
                matches!(label, Label::Frame(kind) if kind.purpose() == Purpose::Closing);
            set_while_opening |= if label.is_data() || is_closing { 0 } else { wide(row) };
        }
        let available = !(u128::MAX >> (overhead * 8)) & !taken;
        let changing = bits::varying(labelled().map(|(_, row)| row)) & available;
        BitStatistics { examples, available, changing, changing_within_type, set_while_opening }
    }

    /// The bits outside `taken` that could be an OkBit that is never set.
    pub fn clear_bits(&self, taken: u128) -> Vec<usize> {
        let used = self.examples.values().fold(taken | self.changing, |bits, row| bits | wide(row));
        (0..128).filter(|bit| self.available & !used & bit_mask(*bit) != 0).collect()
    }

    /// The places that are the same in all frames of a type, and tell data frames, closing frames
    /// and idle frames from their sender's other frames. The types of an opening may share a code.
    fn type_places(&self, overhead: usize) -> Vec<Slot> {
        let kind = |label: &Label| match *label {
            Label::Frame(kind) | Label::LastPiece(kind) => Some(kind),
            Label::Idle => None,
        };
        let is_opening =
            |kind: FrameType| matches!(kind.purpose(), Purpose::Piece | Purpose::Acknowledgement);
        let may_share = |a: &Label, b: &Label| {
            kind(a)
                .zip(kind(b))
                .is_some_and(|(a, b)| a.sender() != b.sender() || is_opening(a) && is_opening(b))
        };
        let mut places: Vec<Slot> =
            (1..=16).flat_map(|width| bits::slots(width, overhead)).collect();
        places.retain(|slot| {
            let codes: Vec<_> =
                self.examples.iter().map(|(label, row)| (label, slot.get(row))).collect();
            let is_distinct = |(a, code): &(&Label, u64)| {
                codes.iter().all(|(b, other)| a == b || code != other || may_share(a, b))
            };
            mask(slot) & (self.changing_within_type | !self.available) == 0
                && mask(slot) & self.changing != 0
                && codes.iter().all(is_distinct)
        });
        places
    }

    /// The bits that are set in all last pieces, and in no other frame.
    fn last_piece_bits(&self) -> u128 {
        let has_last = self.examples.keys().any(|label| matches!(label, Label::LastPiece(_)));
        let agreeing = self.examples.iter().map(|(label, row)| match label {
            Label::LastPiece(_) => wide(row),
            _ => !wide(row),
        });
        agreeing.fold(if has_last { !self.changing_within_type } else { 0 }, |all, bits| all & bits)
    }
}

fn id_places(format: Format, streams: &[&LabelledStream<'_>], taken: u128) -> Vec<Slot> {
    let mut places = bits::slots(format.max_connection_id().ilog2() + 1, format.overhead());
    places.retain(|slot| {
        let holds_id = |stream: &&LabelledStream<'_>| {
            let rows = stream.rows.iter().step_by(stream.rows.len() / 50 + 1);
            let id = u64::from(stream.stream.connection.id);
            nearly_all(rows.clone().filter(|row| slot.get(*row) == id).count(), rows.count())
        };
        mask(slot) & taken == 0 && streams.iter().all(holds_id)
    });
    places
}

/// The layouts that explain the most, plainest first. Never empty.
pub fn layouts(
    format: Format,
    streams: &[&LabelledStream<'_>],
    statistics: &BitStatistics,
    number: &SentNumber,
    crc: &Slot,
) -> Vec<Layout> {
    let (overhead, counted, taken) = (format.overhead(), mask(&number.seen), !statistics.available);
    let data_offset = streams.first().map_or(0, |stream| stream.data_offset);
    let on_one_side = |places: Vec<Slot>| -> Vec<Slot> {
        let is_after = |slot: &Slot| slot.bits().iter().all(|bit| bit / 8 >= data_offset);
        places.into_iter().filter(|slot| slot.end() <= data_offset || is_after(slot)).collect()
    };
    let forbidden = taken | statistics.set_while_opening & !counted;
    let sequences = number.counters.iter().flat_map(|counter| counter.widths(overhead, 32));
    let sequences = sequences.filter(|slot| mask(slot) & forbidden == 0).collect();
    let lengths: Vec<(Row, usize)> = streams
        .iter()
        .filter_map(|it| Some((it.rows[it.data_runs.first()?.start], it.stream.data_len())))
        .collect();

    let ids = on_one_side(id_places(format, streams, taken | counted));
    let mut all = extend(vec![Layout::default()], ids, |layout| &mut layout.id);
    all = extend(all, on_one_side(sequences), |layout| &mut layout.sequence);
    for layout in &mut all {
        layout.length =
            bits::find_length(&lengths, overhead, [0, overhead as i32], layout.taken() | taken);
    }
    all = extend(all, on_one_side(statistics.type_places(overhead)), |layout| &mut layout.kind);
    let data_examples = statistics.examples.iter().filter(|(label, _)| label.is_data());
    let may_be_ok = data_examples.fold(u128::MAX, |bits, (_, row)| bits & wide(row))
        | statistics.changing_within_type;
    for layout in &mut all {
        let rest = statistics.changing & !layout.taken();
        layout.ok = bits::first_bit(rest & !statistics.set_while_opening & may_be_ok);
        layout.last = bits::first_bit(rest & statistics.last_piece_bits());
        layout.unexplained = statistics.changing & !layout.taken();
    }
    let costs: Vec<_> = all.iter().map(|layout| layout.cost(statistics)).collect();
    let least = costs.iter().min();
    let mut best: Vec<Layout> =
        all.into_iter().zip(&costs).filter(|it| Some(it.1) == least).map(|it| it.0).collect();
    best.sort_by_cached_key(|layout| layout.unusualness(crc));
    best
}

/// Each layout with each place that is free in it, or the layouts as they are if none is.
fn extend(
    layouts: Vec<Layout>,
    places: Vec<Slot>,
    field: fn(&mut Layout) -> &mut Slot,
) -> Vec<Layout> {
    let mut extended = Vec::new();
    for layout in &layouts {
        let taken = layout.taken();
        for place in places.iter().filter(|place| mask(place) & taken == 0) {
            let mut next = layout.clone();
            *field(&mut next) = place.clone();
            extended.push(next);
        }
    }
    if extended.is_empty() { layouts } else { extended }
}
