//! The IsoTE header: its id, its message number, and any length and counts.

use std::time::Duration;

use super::advice;
use super::bits::{self, Row, mask, nearly_all, unaligned_ends, wide};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::recording::{Flow, Message, Recording};
use crate::isofast::wire::{HEADER_LEN, Name, Slot};

/// Enough to see a 16-bit counter carry into its top bit.
const MESSAGES_PER_FLOW: usize = 70_000;

/// One way to read the header.
struct Layout {
    id: Slot,
    number: Slot,
    /// How many bits of the number were seen to count, and in how many steps.
    counted_bits: u32,
    steps: usize,
    length: Option<(Slot, i32)>,
    /// The places that hold the number of modules, plainest first.
    fragments: Vec<(Slot, i32)>,
    /// Empty unless the header counts resends.
    resend: Slot,
    usual: Row,
    /// Bits that change and belong to no field.
    unexplained: u128,
}

impl Layout {
    /// Orders the layouts. Bits of the number that never counted are better explained as a field.
    fn cost(&self) -> (u32, u32, bool, bool, u32) {
        (
            self.unexplained.count_ones(),
            unaligned_ends(&self.id),
            bits::orders_differ(&self.id, &self.number),
            unaligned_ends(&self.number) > 0,
            self.number.width().abs_diff(16),
        )
    }
}

/// Writes `message.header`, and returns the id's place. `None` if no header fits.
pub fn infer(recording: &Recording<'_>, writer: &mut DraftWriter) -> Option<Slot> {
    let layouts = id_places(recording).into_iter().flat_map(|id| layouts(recording, id));
    let mut layouts: Vec<Layout> = layouts.collect();
    layouts.sort_by_key(Layout::cost);
    let best = layouts.first()?;
    let as_good = || layouts.iter().filter(|it| it.cost().0 == best.cost().0);
    let id_is_open = as_good().any(|it| it.id != best.id && it.cost().1 == best.cost().1);
    let number_is_open = as_good().any(|it| it.id == best.id && it.number != best.number)
        || best.counted_bits < best.number.width();
    if id_is_open {
        writer.leave_open("header: the id also reads correctly elsewhere", advice::DISTINCT_IDS);
    }
    if number_is_open {
        let point =
            format!("header: how wide `number` is; {} bits were seen to count", best.counted_bits);
        writer.leave_open(point, advice::LONGER);
    }
    if best.unexplained != 0 {
        writer.cannot_express("header: some bits change, and are no id, number, length or count");
    }
    let counts = format!("rises by one in {} new messages", best.steps);
    let mut fields = vec![
        Found::new(Name::Id, &best.id, evidence(id_is_open, "holds the bench's IsoTE id".into())),
        Found::new(Name::Number, &best.number, evidence(number_is_open, counts)),
    ];
    fields.extend(best.length.iter().map(|(slot, add)| {
        Found::new(Name::Length, slot, "follows the message's length").with(format!("add: {add}"))
    }));
    fields.extend(fragments_field(recording, best, writer));
    let taken = fields.iter().fold(0, |bits, field| bits | mask(&field.slot));
    fields.extend(resend_field(recording, best, taken, writer));
    let constants = constants(&best.usual[..HEADER_LEN], &best.unexplained.to_be_bytes());
    writer.line("\nmessage:\n  header:");
    writer.record("    ", &Record { fields, constants, data_offset: None });
    Some(best.id.clone())
}

/// A count of modules is a constant too, unless the recording has messages with different counts.
fn fragments_field(
    recording: &Recording<'_>,
    layout: &Layout,
    writer: &mut DraftWriter,
) -> Option<Found> {
    let (slot, add) = layout.fragments.first()?;
    let mut counts = recording.flows.iter().map(|flow| flow.frames.len());
    let count = counts.next()?;
    let varies = counts.any(|other| other != count);
    let is_open = !varies
        || layout.fragments.iter().any(|(other, _)| unaligned_ends(other) == 0 && other != slot)
        || unaligned_ends(slot) > 0;
    if is_open {
        let point = match varies {
            true => "header: how wide `fragments` is".to_owned(),
            false => format!(
                "header: whether the value {} is a constant or counts the modules",
                slot.get(&layout.usual)
            ),
        };
        writer.leave_open(point, advice::MODULE_COUNTS);
    }
    // A version is often 1, so that value alone does not suggest a count.
    let is_likely = varies || *add == 0 && count > 1;
    let text = evidence(is_open, "equals the number of modules".into());
    is_likely.then(|| Found::new(Name::Fragments, slot, text).with(format!("add: {add}")))
}

/// The count of resends, extended over the zeros above it in its byte.
fn resend_field(
    recording: &Recording<'_>,
    layout: &Layout,
    taken: u128,
    writer: &mut DraftWriter,
) -> Option<Found> {
    let is_spare = |bit: &usize| (taken | wide(&layout.usual)) & bits::bit_mask(*bit) == 0;
    let Some(&top) = layout.resend.bits().last() else {
        if recording.flows.iter().all(|flow| resends(flow) == 0)
            && (0..HEADER_LEN * 8).any(|it| is_spare(&it))
        {
            writer.leave_open("header: whether some zero bits count resends", advice::RESENDS);
        }
        return None;
    };
    let above = (top / 8 * 8..top).rev().take_while(is_spare);
    let slot = Slot::new(layout.resend.bits().iter().copied().chain(above).collect());
    let is_open = slot != layout.resend;
    if is_open {
        writer.leave_open("header: how wide `resend` is", advice::RESENDS);
    }
    Some(Found::new(
        Name::Resend,
        &slot,
        evidence(is_open, "rises while the rest of a message repeats".into()),
    ))
}

fn resends(flow: &Flow<'_>) -> u32 {
    flow.isote.rates(flow.sender).resends
}

/// The places that hold the bench's IsoTE id in nearly all messages.
fn id_places(recording: &Recording<'_>) -> Vec<Slot> {
    let fitting = recording.messages.iter().filter(|it| recording.flows_of(it).next().is_some());
    let sample: Vec<&Message> = fitting.step_by(recording.messages.len() / 2000 + 1).collect();
    let mut places = bits::slots(16, HEADER_LEN);
    places.retain(|slot| {
        let holds_id = |message: &&&Message| {
            recording
                .flows_of(message)
                .any(|(_, it)| slot.get(&message.bytes) == u64::from(it.isote.id))
        };
        nearly_all(sample.iter().filter(holds_id).count(), sample.len())
    });
    places
}

/// The ways to read the header, given the place of its id.
fn layouts(recording: &Recording<'_>, id: Slot) -> Vec<Layout> {
    let by_flow = recording.by_flow(|bytes| id.get(bytes));
    let resend = find_resend_count(recording, &by_flow, mask(&id));
    let (mut pairs, mut lengths, mut module_counts) = (Vec::new(), Vec::new(), Vec::new());
    for (flow, messages) in recording.flows.iter().zip(&by_flow) {
        let rows = messages.iter().take(MESSAGES_PER_FLOW).map(|it| header(it) & !mask(&resend));
        let mut rows: Vec<u128> = rows.collect();
        rows.dedup();
        pairs.extend(rows.windows(2).map(|pair| (pair[0], pair[1])));
        if let Some(row) = rows.get(rows.len() / 2) {
            lengths.push((row.to_be_bytes(), flow.length));
            module_counts.push((row.to_be_bytes(), flow.frames.len()));
        }
    }
    let (mut layouts, fixed) = (Vec::new(), mask(&id) | mask(&resend));
    for counter in bits::find_counters(&pairs, HEADER_LEN, fixed) {
        for number in counter.widths(HEADER_LEN, 24).filter(|it| mask(it) & fixed == 0) {
            let length = bits::find_length(&lengths, HEADER_LEN, [0, -5], fixed | mask(&number));
            let taken = fixed | mask(&number) | length.as_ref().map_or(0, |(slot, _)| mask(slot));
            let fragments = count_places(&module_counts, taken);
            let taken = taken | fragments.first().map_or(0, |(slot, _)| mask(slot));
            let rest = || pairs.iter().map(|(row, _)| row & !taken);
            let Some((usual, count)) = bits::commonest(rest()) else { continue };
            let is_steady = count * 100 >= pairs.len() * 97;
            layouts.push(Layout {
                id: id.clone(),
                counted_bits: counter.seen.width(),
                steps: counter.steps,
                resend: resend.clone(),
                usual: (usual
                    | wide(&module_counts[0].0) & fragments.first().map_or(0, |it| mask(&it.0)))
                .to_be_bytes(),
                unexplained: if is_steady {
                    0
                } else {
                    rest().fold(0, |bits, row| bits | (row ^ usual))
                },
                number,
                length,
                fragments,
            });
        }
    }
    layouts
}

fn header(message: &Message) -> u128 {
    wide(&bits::row_of(&message.bytes[..HEADER_LEN], &[]))
}

/// The places that hold each flow's number of modules, or one less. One count alone is looked for
/// only in bytes and half bytes, since a few bits match any small number somewhere.
fn count_places(rows: &[(Row, usize)], taken: u128) -> Vec<(Slot, i32)> {
    let varies = rows.iter().any(|(_, count)| *count != rows[0].1);
    let greatest = rows.iter().map(|(_, count)| *count as u64).max().unwrap_or(0);
    let places = [8, 4, 7, 6, 5, 3, 2].into_iter().flat_map(|width| bits::slots(width, HEADER_LEN));
    let places = places.filter(|slot| slot.pieces().len() == 1 && slot.max() >= greatest);
    let is_aligned =
        |slot: &Slot| slot.width().is_multiple_of(4) && slot.pieces()[0].shift.is_multiple_of(4);
    let offsets: &[i32] = if varies || greatest > 2 { &[0, -1] } else { &[0] };
    bits::places_holding(rows, places.filter(|slot| varies || is_aligned(slot)), offsets, taken)
}

/// The bits that count up while the rest of a message stays the same, or an empty slot.
///
/// The number's lowest bit does that too if the frames change in every second message. So only
/// flows count whose bench has resends, and whose headers change faster than ProductionRate allows.
fn find_resend_count(recording: &Recording<'_>, by_flow: &[Vec<&Message>], taken: u128) -> Slot {
    let mut repeats: Vec<(Row, Row)> = Vec::new();
    for (flow, messages) in
        recording.flows.iter().zip(by_flow).filter(|(flow, _)| resends(flow) > 0)
    {
        let mut distinct = messages.clone();
        distinct.dedup_by_key(|message| header(message));
        let changes: Vec<_> = distinct.windows(2).collect();
        let mut gaps: Vec<Duration> =
            changes.iter().map(|it| it[1].time.since(it[0].time)).collect();
        gaps.sort_unstable();
        let production_rate = flow.isote.rates(flow.sender).production_rate;
        if gaps.get(gaps.len() / 3).is_some_and(|gap| *gap < production_rate * 9 / 10) {
            let same =
                changes.iter().filter(|it| it[0].bytes[HEADER_LEN..] == it[1].bytes[HEADER_LEN..]);
            repeats.extend(
                same.take(2000)
                    .map(|it| (header(it[0]).to_be_bytes(), header(it[1]).to_be_bytes())),
            );
        }
    }
    let counts_in = |slot: &Slot| {
        let rises = |(old, new): &&(Row, Row)| {
            (wide(old) ^ wide(new)) & !mask(slot) == 0 && slot.get(new) == slot.get(old) + 1
        };
        repeats.iter().filter(rises).count()
    };
    // The narrowest of the places that explain the most is taken.
    let places = (1..=4).rev().flat_map(|width| bits::slots(width, HEADER_LEN));
    let places = places.filter(|slot| mask(slot) & taken == 0 && slot.pieces().len() == 1);
    let most = recording.flows.iter().map(resends).max().unwrap_or(0);
    let is_possible = |slot: &Slot| repeats.iter().all(|(_, new)| slot.get(new) <= most.into());
    let best = places.filter(is_possible).max_by_key(counts_in);
    best.filter(|slot| counts_in(slot) * 4 > repeats.len()).unwrap_or_default()
}
