//! Divides a frame's overhead among ConnectionId, type, ok bit and sequence number.

use super::bits::{self, Counter, Row, bit_mask, mask, nearly_all, raggedness, wide};
use super::phases::Track;
use crate::isofast::wire::{Format, FrameType, Slot};

/// One way to read the overhead. An empty slot is a field that was not found.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub id: Slot,
    pub sequence: Slot,
    pub kind: Slot,
    /// Found only if it was ever set.
    pub ok: Slot,
    pub length: Option<(Slot, i32)>,
    /// Bits that change and belong to no field.
    pub unexplained: u128,
}

impl Reading {
    pub fn taken(&self) -> u128 {
        let fields = [&self.id, &self.sequence, &self.kind, &self.ok].into_iter();
        fields.chain(self.length.iter().map(|(slot, _)| slot)).fold(0, |bits, it| bits | mask(it))
    }

    /// Readings that tie on this are equally believable.
    fn misfit(&self) -> (u32, u32, u32) {
        let odd_width = u32::from(!self.sequence.width().is_multiple_of(4));
        (self.unexplained.count_ones(), odd_width, self.kind.width())
    }

    /// Orders those that tie.
    fn oddness(&self, crc: &Slot) -> (u32, u32, u32) {
        let fields = [&self.id, &self.sequence, &self.kind];
        let ragged: u32 = fields.map(raggedness).iter().sum();
        let split = self.kind.pieces().len() as u32;
        let mixed = fields.iter().filter(|it| bits::orders_differ(it, crc)).count() as u32;
        (ragged + split, mixed, 32 - self.sequence.width())
    }
}

/// What the labelled frames of a format have in common.
pub struct Survey {
    /// One frame of each type that was seen.
    pub examples: Vec<(FrameType, Row)>,
    /// Bits outside the CRC that are not the same in all frames.
    pub changing: u128,
    /// Bits that differ between frames of one type.
    changing_within_type: u128,
    /// Bits that are set in some opening frame, where the ok bit is clear and numbers are small.
    pub set_while_opening: u128,
}

impl Survey {
    pub fn of(tracks: &[&Track<'_>], crc: &Slot) -> Survey {
        let labelled = || {
            let rows = tracks.iter().flat_map(|track| track.labels.iter().zip(&track.rows));
            rows.filter_map(|(label, row)| Some(((*label)?, row)))
        };
        let of_type = |kind| labelled().filter(move |(own, _)| *own == kind).map(|(_, row)| row);
        let kinds = FrameType::ALL.into_iter();
        let opening = labelled().filter(|(kind, _)| !kind.is_data());
        Survey {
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

fn id_places(format: Format, tracks: &[&Track<'_>], taken: u128) -> Vec<Slot> {
    let mut places = bits::slots(format.max_connection_id().ilog2() + 1, format.overhead());
    places.retain(|slot| {
        let holds_id = |track: &&Track<'_>| {
            let rows = track.rows.iter().step_by(track.rows.len() / 50 + 1);
            let id = u64::from(track.stream.connection.id);
            nearly_all(rows.clone().filter(|row| slot.get(*row) == id).count(), rows.count())
        };
        mask(slot) & taken == 0 && tracks.iter().all(holds_id)
    });
    places
}

/// The readings that explain the most, plainest first. Never empty.
pub fn readings(
    format: Format,
    tracks: &[&Track<'_>],
    survey: &Survey,
    counters: &[Counter],
    crc: &Slot,
) -> Vec<Reading> {
    let overhead = format.overhead();
    let counted = counters.first().map_or(0, |counter| mask(&counter.seen));
    let data_offset = tracks.first().map_or(0, |track| track.data_offset);
    let on_one_side = |slot: &Slot| {
        slot.end() <= data_offset || slot.bits().iter().all(|bit| bit / 8 >= data_offset)
    };
    let mut ids = id_places(format, tracks, mask(crc) | counted);
    ids.retain(on_one_side);
    let sequences = counters.iter().flat_map(|counter| counter.widths(overhead, 32));
    let forbidden = mask(crc) | survey.set_while_opening & !counted;
    let sequences =
        sequences.filter(|slot| mask(slot) & forbidden == 0 && on_one_side(slot)).collect();
    let mut kinds = survey.type_places(overhead, crc);
    kinds.retain(on_one_side);
    let lengths: Vec<(Row, usize)> = tracks
        .iter()
        .filter_map(|it| Some((it.rows[it.data_runs.first()?.start], it.stream.data_len())))
        .collect();

    let mut partial = vec![Reading::default()];
    partial = extend(partial, ids, |reading| &mut reading.id);
    partial = extend(partial, sequences, |reading| &mut reading.sequence);
    for reading in &mut partial {
        let taken = reading.taken() | mask(crc);
        reading.length = bits::find_length(&lengths, overhead, [0, overhead as i32], taken);
    }
    let mut all = extend(partial, kinds, |reading| &mut reading.kind);
    let set_in_data = survey.examples.iter().fold(0, |bits, (_, row)| bits | wide(row));
    for reading in &mut all {
        let rest = survey.changing & !reading.taken();
        let ok = rest & !survey.set_while_opening & (set_in_data | survey.changing_within_type);
        if ok != 0 {
            reading.ok = Slot::new(vec![ok.leading_zeros() as usize]);
        }
        reading.unexplained = rest & !mask(&reading.ok);
    }
    let least = all.iter().map(Reading::misfit).min();
    all.retain(|reading| Some(reading.misfit()) == least);
    all.sort_by_cached_key(|reading| reading.oddness(crc));
    all
}

/// Each reading with each place that is free in it, or the readings as they are if none is.
fn extend(
    readings: Vec<Reading>,
    places: Vec<Slot>,
    field: fn(&mut Reading) -> &mut Slot,
) -> Vec<Reading> {
    let mut extended = Vec::new();
    for reading in &readings {
        let taken = reading.taken();
        for place in places.iter().filter(|place| mask(place) & taken == 0) {
            let mut next = reading.clone();
            *field(&mut next) = place.clone();
            extended.push(next);
        }
    }
    if extended.is_empty() { readings } else { extended }
}

/// The bits that could be an ok bit that is never set.
pub fn clear_bits(overhead: usize, survey: &Survey, taken: u128) -> Vec<usize> {
    let used =
        survey.examples.iter().fold(taken | survey.changing, |bits, (_, row)| bits | wide(row));
    (0..overhead * 8).filter(|bit| used & bit_mask(*bit) == 0).collect()
}
