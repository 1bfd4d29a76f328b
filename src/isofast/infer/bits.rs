//! Places where a number could lie, and finding the one that counts.

use crate::isofast::wire::{ByteOrder, Slot};

/// A header, or a frame without its data. Masks over it are big-endian `u128`s.
pub type Row = [u8; 16];

pub fn row_of(head: &[u8], tail: &[u8]) -> Row {
    let mut row = [0; 16];
    row[..head.len()].copy_from_slice(head);
    row[head.len()..][..tail.len()].copy_from_slice(tail);
    row
}

pub fn wide(row: &Row) -> u128 {
    u128::from_be_bytes(*row)
}

pub fn bit_mask(bit: usize) -> u128 {
    1 << (127 - bit)
}

pub fn mask(slot: &Slot) -> u128 {
    slot.bits().iter().map(|bit| bit_mask(*bit)).sum()
}

/// The bits that are not the same in all rows.
pub fn varying<'a>(rows: impl IntoIterator<Item = &'a Row>) -> u128 {
    let mut rows = rows.into_iter().map(wide);
    let first = rows.next().unwrap_or(0);
    rows.fold(0, |bits, row| bits | (row ^ first))
}

/// Whether `count` is nearly all of `total`. A recording can have lost and corrupted frames.
pub fn nearly_all(count: usize, total: usize) -> bool {
    count > 0 && count * 100 >= total * 85
}

/// The most frequent value, and its count.
pub fn commonest<T: Ord + Copy>(values: impl IntoIterator<Item = T>) -> Option<(T, usize)> {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_unstable();
    values.chunk_by(T::eq).map(|same| (same[0], same.len())).max_by_key(|(_, count)| *count)
}

/// A number's least significant bit, and the side to which it grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    pub bit: usize,
    pub order: ByteOrder,
}

impl Start {
    pub fn all(length: usize) -> impl Iterator<Item = Start> {
        let orders = [ByteOrder::Big, ByteOrder::Little].into_iter();
        orders.flat_map(move |order| (0..length * 8).map(move |bit| Start { bit, order }))
    }

    /// Its wire bits from the least significant, as far as `length` bytes reach.
    pub fn bits(self, length: usize) -> impl Iterator<Item = usize> {
        let next = move |&bit: &usize| match self.order {
            ByteOrder::Little if bit % 8 == 0 => Some(bit + 15),
            _ => bit.checked_sub(1),
        };
        std::iter::successors(Some(self.bit), next).take_while(move |bit| *bit < length * 8)
    }

    pub fn slot(self, width: u32, length: usize) -> Option<Slot> {
        let bits: Vec<usize> = self.bits(length).take(width as usize).collect();
        (bits.len() == width as usize).then(|| Slot::new(bits))
    }
}

/// Every place for a number of `width` bits in `length` bytes.
pub fn slots(width: u32, length: usize) -> Vec<Slot> {
    let all =
        Start::all(length).filter_map(|start| Some((start.order, start.slot(width, length)?)));
    all.filter(|(order, slot)| *order == ByteOrder::Big || slot.pieces().len() > 1)
        .map(|(_, slot)| slot)
        .collect()
}

/// The slot's byte order, or `None` if it lies within one byte.
pub fn order_of(slot: &Slot) -> Option<ByteOrder> {
    let [low, high, ..] = slot.pieces() else { return None };
    Some(if low.byte > high.byte { ByteOrder::Big } else { ByteOrder::Little })
}

/// How many of a slot's two ends lie inside a byte. Most designs have few such ends.
pub fn unaligned_ends(slot: &Slot) -> u32 {
    let (Some(low), Some(high)) = (slot.bits().first(), slot.bits().last()) else { return 0 };
    u32::from(low % 8 != 7) + u32::from(high % 8 != 0)
}

pub fn orders_differ(a: &Slot, b: &Slot) -> bool {
    order_of(a).zip(order_of(b)).is_some_and(|(a, b)| a != b)
}

/// Bits that were seen to count.
#[derive(Clone, Debug)]
pub struct Counter {
    pub start: Start,
    pub seen: Slot,
    /// True if the counter overflowed without a carry, so that it has no further bits.
    pub wraps: bool,
    /// How many pairs of rows showed a step of one.
    pub steps: usize,
}

impl Counter {
    /// The counter at each width that it may have.
    pub fn widths(&self, length: usize, most: u32) -> impl Iterator<Item = Slot> {
        let most = if self.wraps { self.seen.width() } else { most };
        (self.seen.width()..=most).filter_map(move |width| self.start.slot(width, length))
    }
}

/// The longest counters outside `taken` that rise by one from the first row of a pair to the
/// second. There are two if the byte order does not show.
pub fn find_counters(pairs: &[(u128, u128)], length: usize, taken: u128) -> Vec<Counter> {
    let found = Start::all(length).filter_map(|start| follow_carries(pairs, start, length, taken));
    let mut found: Vec<Counter> = found.collect();
    let longest = found.iter().map(|counter| counter.seen.width()).max().unwrap_or(0);
    found.retain(|counter| counter.seen.width() == longest);
    found
}

/// Extends a counter from its lowest bit, for as long as each bit flips exactly when a carry
/// reaches it.
fn follow_carries(
    pairs: &[(u128, u128)],
    start: Start,
    length: usize,
    taken: u128,
) -> Option<Counter> {
    let lowest = bit_mask(start.bit);
    let toggles = pairs.iter().filter(|(old, new)| (old ^ new) & lowest != 0).count();
    if toggles * 10 < pairs.len() * 6 || toggles < 6 {
        return None;
    }
    // The old row, the bits that changed, and whether a carry reaches the current bit.
    let mut steps: Vec<_> = pairs.iter().map(|(old, new)| (*old, old ^ new, true)).collect();
    let mut bits = Vec::new();
    for bit in start.bits(length).take(32).take_while(|bit| taken & bit_mask(*bit) == 0) {
        let here = bit_mask(bit);
        let agrees = |(_, changed, carry): &(u128, u128, bool)| (changed & here != 0) == *carry;
        let carries = steps.iter().filter(|step| step.2).count();
        let carried = steps.iter().filter(|step| step.2 && agrees(step)).count();
        let agreeing = steps.iter().filter(|step| agrees(step)).count();
        // A lost packet disturbs the lowest bits most, so those need less agreement.
        let holds =
            nearly_all(agreeing, steps.len()) || bits.len() < 2 && agreeing * 10 >= steps.len() * 6;
        if carried * 2 <= carries || !holds {
            break;
        }
        steps.retain(agrees);
        steps.iter_mut().for_each(|(old, _, carry)| *carry &= *old & here != 0);
        bits.push(bit);
    }
    let wraps = steps.iter().any(|step| step.2);
    let counts = bits.len() >= if wraps { 2 } else { 3 } && steps.len() * 2 >= pairs.len();
    counts.then(|| Counter { start, seen: Slot::new(bits), wraps, steps: steps.len() })
}

/// The places outside `taken` that hold each row's value plus one of `offsets`, with that offset.
/// Whole bytes come first.
pub fn places_holding(
    rows: &[(Row, usize)],
    places: impl IntoIterator<Item = Slot>,
    offsets: &[i32],
    taken: u128,
) -> Vec<(Slot, i32)> {
    let holding = places.into_iter().filter(|slot| mask(slot) & taken == 0).filter_map(|slot| {
        let holds = |add: &i32| {
            let expected = |value: usize| (value as i32 + add) as u64 & slot.max();
            rows.iter().all(|(row, value)| slot.get(row) == expected(*value))
        };
        offsets.iter().copied().find(holds).map(|add| (slot, add))
    });
    let mut holding: Vec<_> = holding.collect();
    holding.sort_by_key(|(slot, add)| (*add != 0, unaligned_ends(slot)));
    holding
}

/// A field of whole bytes outside `taken` that holds each row's length plus one of `offsets`.
pub fn find_length(
    rows: &[(Row, usize)],
    length: usize,
    offsets: [i32; 2],
    taken: u128,
) -> Option<(Slot, i32)> {
    rows.iter().find(|(_, length)| *length != rows[0].1)?;
    let places = [16, 8].into_iter().flat_map(|width| slots(width, length));
    places_holding(rows, places.filter(|slot| unaligned_ends(slot) == 0), &offsets, taken)
        .into_iter()
        .next()
}

/// The slot of the highest bit in `bits`, or an empty one.
pub fn first_bit(bits: u128) -> Slot {
    Slot::new(Vec::from_iter((bits != 0).then(|| bits.leading_zeros() as usize)))
}
