//! Divides a frame's overhead among ConnectionId, type, ok bit and sequence number.

use super::bits::{self, Counter, Row, bit_mask, mask, nearly_all, unaligned_ends, wide};
use super::phases::LabelledStream;
use crate::isofast::wire::{Format, FrameType, Slot};

/// One way to read the overhead. An empty slot is a field that was not found.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub id: Slot,
    pub sequence: Slot,
    pub kind: Slot,
    /// Found only if it was ever set.
    pub ok: Slot,
    pub length: Option<(Slot, i32)>,
    /// Bits that change and belong to no field.
    pub unexplained: u128,
}

impl Layout {
    pub fn taken(&self) -> u128 {
        let fields = [&self.id, &self.sequence, &self.kind, &self.ok].into_iter();
        fields.chain(self.length.iter().map(|(slot, _)| slot)).fold(0, |bits, it| bits | mask(it))
    }

    /// Readings that tie on this are equally believable.
    fn cost(&self) -> (u32, u32, u32) {
        let odd_width = u32::from(!self.sequence.width().is_multiple_of(4));
        (self.unexplained.count_ones(), odd_width, self.kind.width())
    }

    /// Orders those that tie.
    fn unusualness(&self, crc: &Slot) -> (u32, u32, u32) {
        let fields = [&self.id, &self.sequence, &self.kind];
        let unaligned: u32 = fields.map(unaligned_ends).iter().sum();
        let split = self.kind.pieces().len() as u32;
        let mixed = fields.iter().filter(|it| bits::orders_differ(it, crc)).count() as u32;
        (unaligned + split, mixed, 32 - self.sequence.width())
    }
}

/// What the labelled frames of a format have in common.
pub struct BitStatistics {
    /// One frame of each type that was seen.
    pub examples: Vec<(FrameType, Row)>,
    /// Bits outside the CRC that are not the same in all frames.
    pub changing: u128,
    /// Bits that differ between frames of one type.
    changing_within_type: u128,
    /// Bits that are set in some opening frame, where the ok bit is clear and numbers are small.
    pub set_while_opening: u128,
}

impl BitStatistics {
    pub fn of(sides: &[&LabelledStream<'_>], crc: &Slot) -> BitStatistics {
        let labelled = || {
            let rows = sides.iter().flat_map(|side| side.labels.iter().zip(&side.rows));
            rows.filter_map(|(label, row)| Some(((*label)?, row)))
        };
        let of_type = |kind| labelled().filter(move |(own, _)| *own == kind).map(|(_, row)| row);
        let kinds = FrameType::ALL.into_iter();
        let opening = labelled().filter(|(kind, _)| !kind.is_data());
        BitStatistics {
            examples: kinds
                .clone()
                .filter_map(|kind| Some((kind, *of_type(kind).next()?)))
                .collect(),
            changing: bits::varying(labelled().map(|(_, row)| row)) & !mask(crc),
            changing_within_type: kinds.fold(0, |all, kind| all | bits::varying(of_type(kind))),
            set_while_opening: opening.fold(0, |all, (_, row)| all | wide(row)),
        }
    }

    fn type_places(&self, overhead: usize, crc: &Slot) -> Vec<Slot> {
        let mut places: Vec<Slot> =
            (4..=16).flat_map(|width| bits::slots(width, overhead)).collect();
        places.retain(|slot| {
            let mut codes: Vec<u64> = self.examples.iter().map(|(_, row)| slot.get(row)).collect();
            codes.sort_unstable();
            codes.dedup();
            mask(slot) & (self.changing_within_type | mask(crc)) == 0
                && codes.len() == self.examples.len()
                && codes.len() > 1
        });
        places
    }
}

fn id_places(format: Format, sides: &[&LabelledStream<'_>], taken: u128) -> Vec<Slot> {
    let mut places = bits::slots(format.max_connection_id().ilog2() + 1, format.overhead());
    places.retain(|slot| {
        let holds_id = |side: &&LabelledStream<'_>| {
            let rows = side.rows.iter().step_by(side.rows.len() / 50 + 1);
            let id = u64::from(side.stream.connection.id);
            nearly_all(rows.clone().filter(|row| slot.get(*row) == id).count(), rows.count())
        };
        mask(slot) & taken == 0 && sides.iter().all(holds_id)
    });
    places
}

/// The readings that explain the most, plainest first. Never empty.
pub fn layouts(
    format: Format,
    sides: &[&LabelledStream<'_>],
    statistics: &BitStatistics,
    counters: &[Counter],
    crc: &Slot,
) -> Vec<Layout> {
    let overhead = format.overhead();
    let counted = counters.first().map_or(0, |counter| mask(&counter.seen));
    let data_offset = sides.first().map_or(0, |side| side.data_offset);
    let on_one_side = |slot: &Slot| {
        slot.end() <= data_offset || slot.bits().iter().all(|bit| bit / 8 >= data_offset)
    };
    let mut ids = id_places(format, sides, mask(crc) | counted);
    ids.retain(on_one_side);
    let sequences = counters.iter().flat_map(|counter| counter.widths(overhead, 32));
    let forbidden = mask(crc) | statistics.set_while_opening & !counted;
    let sequences =
        sequences.filter(|slot| mask(slot) & forbidden == 0 && on_one_side(slot)).collect();
    let mut kinds = statistics.type_places(overhead, crc);
    kinds.retain(on_one_side);
    let lengths: Vec<(Row, usize)> = sides
        .iter()
        .filter_map(|it| Some((it.rows[it.data_runs.first()?.start], it.stream.data_len())))
        .collect();

    let mut partial = vec![Layout::default()];
    partial = extend(partial, ids, |layout| &mut layout.id);
    partial = extend(partial, sequences, |layout| &mut layout.sequence);
    for layout in &mut partial {
        let taken = layout.taken() | mask(crc);
        layout.length = bits::find_length(&lengths, overhead, [0, overhead as i32], taken);
    }
    let mut all = extend(partial, kinds, |layout| &mut layout.kind);
    let set_in_data = statistics.examples.iter().fold(0, |bits, (_, row)| bits | wide(row));
    for layout in &mut all {
        let rest = statistics.changing & !layout.taken();
        let ok =
            rest & !statistics.set_while_opening & (set_in_data | statistics.changing_within_type);
        if ok != 0 {
            layout.ok = Slot::new(vec![ok.leading_zeros() as usize]);
        }
        layout.unexplained = rest & !mask(&layout.ok);
    }
    let least = all.iter().map(Layout::cost).min();
    all.retain(|layout| Some(layout.cost()) == least);
    all.sort_by_cached_key(|layout| layout.unusualness(crc));
    all
}

/// Each reading with each place that is free in it, or the readings as they are if none is.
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

/// The bits that could be an ok bit that is never set.
pub fn clear_bits(overhead: usize, statistics: &BitStatistics, taken: u128) -> Vec<usize> {
    let used = statistics
        .examples
        .iter()
        .fold(taken | statistics.changing, |bits, (_, row)| bits | wide(row));
    (0..overhead * 8).filter(|bit| used & bit_mask(*bit) == 0).collect()
}
