//! Finds where the known values sit in the indication and the response.

use std::time::Duration;

use super::advice;
use super::assignment::FieldAssignment;
use super::bits::{self, Start, order_of};
use super::draft_writer::{DraftWriter, Found};
use super::example::Example;
use super::openings::SEARCHED_BYTES;
use crate::engine::time::spell;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{ByteOrder, Name, ResultCode, Role, Slot};

/// The units tried for a time, in microseconds, likeliest first.
const UNITS: [u64; 12] =
    [1000, 1_000_000, 100, 1, 10, 500, 250, 10_000, 100_000, 500_000, 250_000, 125];
const NUMBER_WIDTHS: [u32; 3] = [32, 24, 16];

/// A time whose field holds only the bits that the recorded values need.
struct NarrowTime {
    field: usize,
    start: Start,
    /// The count for the top of its published range.
    greatest: u64,
}

/// Writes `indication` and `response`, and returns the place of each one's `first_sequence_no`.
/// `announced` are the directions whose data does not start at 0, at 1 or where the opening ended.
pub fn write(
    examples: &[Example<'_>],
    announced: &[Role],
    writer: &mut DraftWriter,
) -> [Option<Slot>; 2] {
    let mut indication = FieldAssignment::new(Role::Master, examples);
    let number = assign_indication(&mut indication, announced, writer);
    indication.write(writer);

    let mut response = FieldAssignment::new(Role::Slave, examples);
    let indicated =
        |index: usize| number.as_ref().map(|slot| slot.get(&examples[index].messages[0]));
    if let Some(slot) = &number {
        // A refusal need not carry the echo.
        let echoes = |index: usize, value| {
            examples[index].is_accepted().then(|| indicated(index) == Some(value))
        };
        let places = response.places(slot.width(), echoes);
        if !places.is_empty() {
            response.assign(
                Name::Echo,
                &places,
                "equals the indication's first_sequence_no",
                advice::OPENINGS,
                writer,
            );
        }
    }
    let is_indicated = |sender: &Role| {
        let starts = |(index, example): (usize, &Example<'_>)| {
            example.starts_at(*sender, indicated(index)? as u32)
        };
        examples.iter().enumerate().filter_map(starts).min() == Some(true)
    };
    let unexplained: Vec<Role> = announced.iter().copied().filter(|it| !is_indicated(it)).collect();
    let response_number = assign_first_number(&mut response, &unexplained, writer);
    let places = response.places(8, |index, value| {
        let result = ResultCode(value as u8);
        match examples[index].is_accepted() {
            true => Some(result == ResultCode::ACCEPTED),
            false => result.symbol().is_none().then_some(false),
        }
    });
    response.assign(
        Name::Result,
        &places,
        "is ACCEPTED (0xAF) where data follows",
        advice::OPENING,
        writer,
    );
    if response_number.is_none() {
        assign_unused_number(&mut response, writer);
    }
    response.write(writer);
    [number, response_number]
}

/// Assigns the values that are least likely to match by chance first. Returns the place of
/// `first_sequence_no`, if there is one.
fn assign_indication(
    message: &mut FieldAssignment<'_>,
    announced: &[Role],
    writer: &mut DraftWriter,
) -> Option<Slot> {
    let examples = message.examples;
    let settings = |index: usize| examples[index].settings;
    let signatures = (0..examples.len()).map(|it| settings(it).slave_config_signature.into());
    let config_signatures = (0..examples.len())
        .map(|it| settings(it).slave_config.as_ref().map_or(0, |it| it.signature.into()));
    let lengths =
        examples.iter().map(|it| it.configuration().map_or(0, |(_, length)| length as u64));
    let known: [(Name, u32, Vec<u64>); 3] = [
        (Name::SlaveConfigSignature, 32, signatures.collect()),
        (Name::ConfigParameterSignature, 32, config_signatures.collect()),
        (Name::ConfigLength, 16, lengths.collect()),
    ];
    // A zero matches any padding, so it can contradict a place but not confirm it.
    let (zeros, confirmable): (Vec<_>, Vec<_>) =
        known.into_iter().partition(|(.., values)| values.iter().all(|it| *it == 0));
    let mut number = None;
    for (position, (name, width, values)) in confirmable.iter().enumerate() {
        let places = message.places(*width, |index, value| Some(value == values[index]));
        // An indication whose last piece is marked need not announce a length.
        if *name != Name::ConfigLength || !places.is_empty() || examples[0].inferred.split.is_polled
        {
            message.assign(*name, &places, "equals the bench's", advice::CONFIGURATION, writer);
        }
        if position == 0 {
            number = assign_echoed_number(message, writer);
        }
    }
    let times = [
        assign_time(message, Name::ActiveWdt, |it| it.active_wdt, Duration::from_millis(1), writer),
        assign_time(message, Name::OpenTmo, |it| it.open_tmo, Duration::from_secs(1), writer),
    ];
    let number = number.or_else(|| assign_first_number(message, announced, writer));
    if number.is_none() {
        assign_unused_number(message, writer);
    }
    assign_version(message, writer);
    let times: Vec<NarrowTime> = times.into_iter().flatten().collect();
    let zero_fields: Vec<(Name, u32)> =
        zeros.iter().map(|(name, width, _)| (*name, *width)).collect();
    share_zeros(message, &times, &zero_fields);
    for (name, _) in zero_fields {
        writer.leave_open(format!("indication: where `{name}` is"), advice::CONFIGURATION);
    }
    for NarrowTime { field, greatest, .. } in times {
        let Found { name, slot, .. } = &message.fields[field];
        if slot.max() < greatest {
            let point = format!(
                "indication: how `{name}` carries the top of its range; it may need a `table`"
            );
            writer.leave_open(point, advice::TIMES);
        }
    }
    number
}

/// Shares the bits that are always zero between the times and the fields whose value is zero. As
/// many times as possible get their share first.
fn share_zeros(
    message: &mut FieldAssignment<'_>,
    times: &[NarrowTime],
    zero_fields: &[(Name, u32)],
) {
    let may_take_all =
        zero_fields.is_empty() && message.is_complete && message.shortest == message.longest;
    let before = message.fields.clone();
    let all_fit = (0..=times.len()).rev().any(|first| {
        message.fields.clone_from(&before);
        times[..first].iter().for_each(|time| widen(message, time, may_take_all));
        let all_fit = zero_fields.iter().all(|(name, width)| message.assign_zeros(*name, *width));
        times[first..].iter().for_each(|time| widen(message, time, may_take_all));
        all_fit
    });
    message.is_complete &= all_fit;
}

/// Finds the number that the response echoes. A place that also numbers a first data frame is
/// preferred, and otherwise one whose outer bytes are not mere zeros beside it.
fn assign_echoed_number(
    message: &mut FieldAssignment<'_>,
    writer: &mut DraftWriter,
) -> Option<Slot> {
    let examples = message.examples;
    let places = NUMBER_WIDTHS.into_iter().find_map(|width| {
        let in_response = bits::slots(width, SEARCHED_BYTES);
        let is_echoed = |example: &Example<'_>, value: u64| {
            let mut places = in_response.iter().filter(|it| it.end() <= example.messages[1].len());
            value != 0
                && places.any(|it| {
                    bits::unaligned_ends(it) == 0 && it.get(&example.messages[1]) == value
                })
        };
        let numbers_data = |sender| {
            message.places(width, |index, value| {
                Some(
                    examples[index].starts_at(sender, value as u32)?
                        && is_echoed(&examples[index], value),
                )
            })
        };
        let only_echoed = || {
            let mut places = message.places(width, |index, value| {
                examples[index].is_accepted().then(|| is_echoed(&examples[index], value))
            });
            places.retain(|it| it.bits().chunks(8).all(|byte| !message.are_clear(byte)));
            places
        };
        [numbers_data(Role::Slave), numbers_data(Role::Master), only_echoed()]
            .into_iter()
            .find(|it| !it.is_empty())
    })?;
    assign_number(message, &places, true, writer)
}

/// Finds the number at which one of the `senders` starts its data.
fn assign_first_number(
    message: &mut FieldAssignment<'_>,
    senders: &[Role],
    writer: &mut DraftWriter,
) -> Option<Slot> {
    let examples = message.examples;
    let places = senders.iter().flat_map(|sender| {
        let starts = |index: usize, value: u64| examples[index].starts_at(*sender, value as u32);
        [32, 24, 16, 8].map(|width| message.places(width, starts))
    });
    let places = places.into_iter().find(|it| !it.is_empty())?;
    assign_number(message, &places, false, writer)
}

/// Finds bytes that differ between openings and number no frame. A device may choose a first number
/// that nothing uses.
fn assign_unused_number(message: &mut FieldAssignment<'_>, writer: &mut DraftWriter) {
    let varies = |bits: &[usize]| {
        let byte = Slot::new(bits.to_vec());
        message.bytes.iter().any(|it| byte.get(it) != byte.get(message.bytes[0]))
    };
    let places =
        NUMBER_WIDTHS.into_iter().flat_map(|width| message.places(width, |_, _| Some(true)));
    let places: Vec<Slot> = places.filter(|slot| slot.bits().chunks(8).all(varies)).collect();
    if !places.is_empty() {
        let text = "differs between openings, and numbers no frame";
        message.assign(Name::FirstSequenceNo, &places, text, advice::ASK, writer);
    }
}

/// The number's width stays open if its top byte is always zero, or nothing depends on that byte.
fn assign_number(
    message: &mut FieldAssignment<'_>,
    places: &[Slot],
    is_echoed: bool,
    writer: &mut DraftWriter,
) -> Option<Slot> {
    let mut places = places.to_vec();
    let bits = places.first()?.bits();
    let checked =
        message.examples.iter().map(|it| it.inferred.sequence_mask().count_ones()).max()?;
    let is_unchecked = !is_echoed && (checked as usize) < bits.len();
    if message.are_clear(&bits[bits.len() - 8..]) || is_unchecked {
        places.push(Slot::new(bits[..bits.len() - 8].to_vec()));
    }
    let text = if is_echoed { "is echoed in the response" } else { "numbers a first data frame" };
    message.assign(Name::FirstSequenceNo, &places, text, advice::OPENINGS, writer)
}

/// Tries each unit, and assigns only the bits that the bench's values need.
fn assign_time(
    message: &mut FieldAssignment<'_>,
    name: Name,
    known: fn(&Isofast) -> Duration,
    resolution: Duration,
    writer: &mut DraftWriter,
) -> Option<NarrowTime> {
    let mut candidates = Vec::new();
    for unit in UNITS.map(Duration::from_micros) {
        let count = |index: usize| {
            let time = known(message.examples[index].settings).as_nanos();
            time.is_multiple_of(unit.as_nanos()).then(|| (time / unit.as_nanos()) as u64)
        };
        let Some(greatest) = (0..message.examples.len()).filter_map(count).max() else { continue };
        let needed = greatest.max(1).ilog2() + 1;
        for width in [needed.next_multiple_of(8), needed] {
            let places = message.places(width, |index, value| Some(count(index) == Some(value)));
            // A unit coarser than the published resolution could not carry every value.
            let ranked = |slot: Slot| ((message.unusualness(&slot), unit > resolution), slot, unit);
            candidates.extend(places.into_iter().map(ranked));
        }
    }
    let plainest = candidates.iter().map(|(rank, ..)| *rank).min();
    candidates.retain(|(rank, ..)| Some(*rank) == plainest);
    candidates.dedup();
    let places: Vec<Slot> = candidates.iter().map(|(_, slot, _)| slot.clone()).collect();
    let slot = message.assign(name, &places, "equals the bench's", advice::TIMES, writer)?;
    let (unit, field) = (candidates[0].2, message.fields.len() - 1);
    message.fields[field].keys = Some(format!("unit: {}", spell(unit)));
    if unit > resolution {
        let point =
            format!("indication: `{name}` counts in {}, too coarse for HIMA's range", spell(unit));
        writer.leave_open(point, advice::TIMES);
    }
    let order = order_of(&slot).or(order_of(&message.fields[0].slot)).unwrap_or(ByteOrder::Big);
    let top = Duration::from_secs(if name == Name::OpenTmo { 512 } else { 500 });
    let greatest = (top.as_nanos() / unit.as_nanos()) as u64;
    Some(NarrowTime { field, start: Start { bit: slot.bits()[0], order }, greatest })
}

/// Extends a time over the zeros above it: as far as its published range needs, or over all of
/// them if they cannot be another field.
fn widen(message: &mut FieldAssignment<'_>, time: &NarrowTime, may_take_all_zeros: bool) {
    let own = message.fields[time.field].slot.width() as usize;
    let above = time.start.bits(message.longest).skip(own);
    let zeros = above.take_while(|bit| message.is_free(*bit) && message.are_clear(&[*bit]));
    let room = (own + zeros.count()).min(32) as u32;
    let needed = (time.greatest.ilog2() + 1).next_multiple_of(8);
    let width = if may_take_all_zeros { room } else { room.min(needed) };
    let field = &mut message.fields[time.field];
    field.slot = time.start.slot(width, message.longest).unwrap_or_else(|| field.slot.clone());
}

/// The bench does not state the version, so it is known only as the constant that is left.
fn assign_version(message: &mut FieldAssignment<'_>, writer: &mut DraftWriter) {
    let first = message.bytes[0];
    let is_left = |byte: &usize| {
        let is_constant =
            |bytes: &&[u8]| bytes.get(*byte).is_some_and(|own| *own != 0 && *own == first[*byte]);
        (byte * 8..byte * 8 + 8).all(|bit| message.is_free(bit))
            && message.bytes.iter().all(is_constant)
    };
    let left = (0..message.longest).filter(is_left);
    let places: Vec<Slot> =
        left.map(|byte| Slot::new((byte * 8..byte * 8 + 8).rev().collect())).collect();
    let text = "the constant that no known value explains";
    if let Some(slot) = message.assign(Name::ProtocolVersion, &places, text, advice::TIMES, writer)
    {
        let last = message.fields.len() - 1;
        message.fields[last].keys = Some(format!("value: {}", slot.get(first)));
    }
}
