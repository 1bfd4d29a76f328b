//! What a frame's overhead shows of its sequence number: a counter, a generator or a toggle bit.

use super::bits::{self, Counter, Row, Start, mask, nearly_all, unaligned_ends, wide};
use super::recurrence::{Recurrence, WINDOW};
use crate::isofast::wire::{ByteOrder, Slot};

#[derive(Debug, Default)]
pub struct SentNumber {
    /// Empty if no number is sent. There are two if the byte order does not show.
    pub counters: Vec<Counter>,
    /// The bits that were seen to count.
    pub seen: Slot,
    pub recurrence: Option<Recurrence>,
    pub early_wrap: Option<Wrap>,
    /// A bit that flips in every frame, and is not part of the number.
    pub toggle: Slot,
}

/// A counter that does not wrap from all ones to 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wrap {
    pub highest: u32,
    pub to: u32,
    pub times_seen: usize,
}

impl SentNumber {
    /// `streams` hold the overhead of each stream's frames, of which `crc_bits` are taken.
    pub fn find(streams: &[Vec<Row>], overhead: usize, crc_bits: u128) -> SentNumber {
        let pairs = streams.iter().flat_map(|rows| rows.windows(2));
        let pairs: Vec<_> = pairs.map(|pair| (wide(&pair[0]), wide(&pair[1]))).collect();
        let (mut counters, recurrence) = match find_generator(streams, overhead, crc_bits) {
            Some((counter, recurrence)) => (vec![counter], Some(recurrence)),
            None => (bits::find_counters(&pairs, overhead, crc_bits), None),
        };
        let seen = counters.first().map(|counter| counter.seen.clone()).unwrap_or_default();
        let flips = |bit: &u128| {
            nearly_all(
                pairs.iter().filter(|(old, new)| (old ^ new) & bit != 0).count(),
                pairs.len(),
            )
        };
        let free =
            (0..overhead * 8).map(bits::bit_mask).filter(|it| it & (crc_bits | mask(&seen)) == 0);
        let toggle = bits::first_bit(free.filter(flips).sum());
        let other_bits = !(crc_bits | mask(&seen) | mask(&toggle));
        let early_wrap =
            find_early_wrap(&pairs, &seen, other_bits).filter(|_| recurrence.is_none());
        counters.iter_mut().for_each(|counter| counter.wraps |= early_wrap.is_some());
        SentNumber { counters, seen, recurrence, early_wrap, toggle }
    }

    /// The bits that differ from frame to frame because of the number.
    pub fn bits(&self) -> u128 {
        mask(&self.seen) | mask(&self.toggle)
    }

    /// Whether the frame with the overhead `new` has the number after that of `old`.
    pub fn follows(&self, old: &Row, new: &Row) -> bool {
        let [earlier, later] = [old, new].map(|row| self.seen.get(row) as u32);
        let toggles = self.toggle.width() == 0 || self.toggle.get(old) != self.toggle.get(new);
        toggles
            && match (self.recurrence, self.early_wrap) {
                (Some(recurrence), _) => recurrence.links(earlier, later),
                (_, Some(wrap)) if earlier == wrap.highest => later == wrap.to,
                _ => earlier.wrapping_add(1) & self.seen.max() as u32 == later,
            }
    }
}

/// The widest field of whole bytes whose values come from a generator.
fn find_generator(
    streams: &[Vec<Row>],
    overhead: usize,
    crc_bits: u128,
) -> Option<(Counter, Recurrence)> {
    let longest =
        streams.iter().max_by_key(|rows| rows.len()).filter(|it| it.len() >= 2 * WINDOW)?;
    let pairs = || streams.iter().flat_map(|rows| rows.windows(2));
    let places = [32, 24, 16, 8].into_iter().flat_map(|width| bits::slots(width, overhead));
    let mut places = places.filter(|slot| unaligned_ends(slot) == 0 && mask(slot) & crc_bits == 0);
    places.find_map(|slot| {
        let number = |row: &Row| slot.get(row) as u32;
        // A window may hold a lost frame or the end of the connection, so there are several.
        let mut candidates = [4, 6, 7].into_iter().flat_map(|eighths| {
            let window = &longest[longest.len() * eighths / 8 - WINDOW..][..WINDOW];
            Recurrence::fitting(&window.iter().map(number).collect::<Vec<_>>(), slot.width())
        });
        let steps = |it: &Recurrence| {
            pairs().filter(|pair| it.links(number(&pair[0]), number(&pair[1]))).count()
        };
        let recurrence = candidates.find(|it| nearly_all(steps(it), pairs().count()))?;
        let start =
            Start { bit: slot.bits()[0], order: bits::order_of(&slot).unwrap_or(ByteOrder::Big) };
        let steps = steps(&recurrence);
        Some((Counter { start, seen: slot, wraps: true, steps }, recurrence))
    })
}

/// Finds a counter that falls from its greatest value to 0 or 1 between two frames of one type,
/// and never wraps as a plain counter does.
fn find_early_wrap(pairs: &[(u128, u128)], counter: &Slot, other_bits: u128) -> Option<Wrap> {
    let number = |row: &u128| counter.get(&row.to_be_bytes()) as u32;
    let highest = pairs.iter().map(|(old, _)| number(old)).max()?;
    let after =
        pairs.iter().filter(|(old, new)| number(old) == highest && (old ^ new) & other_bits == 0);
    let (to, times_seen) = bits::commonest(after.map(|(_, new)| number(new)))?;
    let is_plain = to == 0 && u64::from(highest) == counter.max();
    (to <= 1 && highest > 2 && !is_plain).then_some(Wrap { highest, to, times_seen })
}
