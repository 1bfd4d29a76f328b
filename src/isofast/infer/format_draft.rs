//! Writes the layout and the CRCs of one format into the draft.

use std::collections::BTreeSet;

use super::advice;
use super::bits::{self, mask, wide};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::fields::Layout;
use super::format::{InferredFormat, SolvedCrc};
use super::split::FrameSplit;
use super::type_codes;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{ByteOrder, CoverPart, CoverSpec, Name, Slot, WhileOpening, low_bits};

/// With this many frames and this many different steps between them, more would not show a CRC.
const AMPLE_FRAMES: usize = 100;
const AMPLE_STEPS: usize = 24;
/// Four conventional pairs of constants are tried, so this leaves chance one in 16 000.
const CONFIRMING_BITS: usize = 16;

/// `all` are the recording's formats, from which a code that this one does not show is suggested.
pub fn write(inferred: &InferredFormat<'_>, all: &[InferredFormat<'_>], writer: &mut DraftWriter) {
    let format = inferred.format;
    writer.line(format!("\n{}:\n  layout:", format.to_string().to_lowercase()));
    let record = layout(inferred, writer);
    writer.record("    ", &record);
    if inferred.crcs.is_empty() {
        return report_missing_crc(inferred, writer);
    }
    let has_opening = inferred.split.openings().next().is_some();
    match (inferred.split.layouts[0].unexplained.count_ones(), record.unknown_bits()) {
        (changing @ 1.., _) if has_opening => {
            writer.cannot_express(format!(
                "{format}: {changing} bits change, and are no field that a layout can have"
            ));
        }
        (_, unknown @ 1..) if !has_opening => {
            writer.leave_open(format!("{format}: {unknown} bits fit no field"), advice::OPENING);
        }
        _ => {}
    }
    type_codes::write(inferred, all, writer);
    for (key, crc) in ["crc", "crc2"].into_iter().zip(&inferred.crcs) {
        // Some bits of a wider CRC can pass for a narrow one.
        let may_be_wider = record.unknown_bits() >= 8 && crc.constants.parameters.width < 16;
        write_crc(inferred, key, crc, may_be_wider, writer);
    }
    report_sequence_width(inferred, writer);
}

fn report_missing_crc(
    InferredFormat { format, split, .. }: &InferredFormat<'_>,
    writer: &mut DraftWriter,
) {
    let is_ample = split.streams().any(|stream| {
        let frames = &stream.stream.frames;
        let later_steps = frames[frames.len() / 2..].windows(2).map(|pair| {
            pair[0].bytes.iter().zip(pair[1].bytes).map(|(a, b)| a ^ b).collect::<Vec<u8>>()
        });
        frames.len() >= AMPLE_FRAMES && later_steps.collect::<BTreeSet<_>>().len() >= AMPLE_STEPS
    });
    if is_ample {
        let frames: usize = split.streams().map(|stream| stream.rows.len()).sum();
        writer.cannot_express(format!(
            "{format}: no CRC explains its {frames} frames, so the check may be a sum or a MAC, or have inputs that are not searched for"
        ));
    } else {
        let point = format!("{format}: no fit for a CRC, and so none for the type and the ok bit");
        writer.leave_open(point, advice::CHANGING_DATA);
    }
}

/// Gives each bit of the overhead to a field, and notes the fields that could lie elsewhere.
fn layout(inferred: &InferredFormat<'_>, writer: &mut DraftWriter) -> Record {
    let InferredFormat { format, split, .. } = inferred;
    let FrameSplit { layouts, statistics, .. } = split;
    let best = &layouts[0];
    let frames: usize = split.streams().map(|stream| stream.rows.len()).sum();
    let steps = split.number.counters.first().map_or(0, |counter| counter.steps);
    let has_opening = split.openings().next().is_some();
    let mut fields = Vec::new();
    let mut add = |name: Name, slot: fn(&Layout) -> &Slot, doubt: bool, text: String, advice| {
        let is_open = doubt || layouts.iter().any(|other| slot(other) != slot(best));
        if slot(best).width() > 0 {
            fields.push(Found::new(name, slot(best), evidence(is_open, text)));
            if is_open {
                writer
                    .leave_open(format!("{format}: `{name}` has other readings that fit"), advice);
            }
        }
    };
    let holds_id = format!("holds the bench's id in {frames} frames");
    add(Name::ConnectionId, |it| &it.id, false, holds_id, advice::DISTINCT_IDS);
    // Bits that were always zero may be constant, or be the top of the number.
    let top = best.sequence.bits().last().map_or(0, |bit| bits::bit_mask(*bit));
    let top_byte = best.sequence.pieces().last().map_or(0, |piece| 0xFF << (120 - 8 * piece.byte));
    let is_short_of_top = (top | top_byte) & mask(&best.sequence) & statistics.changing == 0;
    let next = if has_opening { advice::LONGER } else { advice::OPENING };
    add(
        Name::Sequence,
        |it| &it.sequence,
        is_short_of_top,
        format!("takes its next value in {steps} frames"),
        next,
    );
    let by_type = if has_opening { advice::OK_BIT } else { advice::OPENING };
    add(Name::Type, |it| &it.kind, !has_opening, "tells the types of frame apart".into(), by_type);
    add(Name::Ok, |it| &it.ok, !has_opening, "set only in data frames".into(), advice::OK_BIT);
    add(Name::Last, |it| &it.last, false, "set only in last pieces".into(), advice::ONE_BYTE);
    fields.extend(best.length.iter().map(|(slot, add)| {
        Found::new(Name::Length, slot, "follows the data length").with(format!("add: {add}"))
    }));
    fields.extend(toggle(inferred, writer));
    let covers_id = |crc: &SolvedCrc<'_>| {
        crc.constants.cover.inputs().any(|it| it.part == CoverPart::ConnectionId)
    };
    if best.id.width() == 0 && !inferred.crcs.iter().any(covers_id) {
        writer.leave_open(
            format!("{format}: no bits hold the bench's ConnectionId"),
            advice::LENGTHS,
        );
    }

    let mut unknown = best.unexplained;
    for ((name, slot), crc) in
        [Name::Crc, Name::Crc2].into_iter().zip(&split.crc_slots).zip(&inferred.crcs)
    {
        let text = format!(
            "explains {} of {} changes between frames",
            crc.shape.explained, crc.shape.examined
        );
        fields.push(Found::new(name, slot, text));
    }
    if best.ok.width() == 0 && !inferred.crcs.is_empty() {
        match statistics.clear_bits(best.taken())[..] {
            [bit]
                if has_opening
                    && layouts
                        .iter()
                        .all(|it| it.taken() == best.taken() && it.ok.width() == 0) =>
            {
                fields.push(Found::new(Name::Ok, &Slot::new(vec![bit]), "the only bit left"));
            }
            ref candidates => {
                unknown |= candidates.iter().map(|bit| bits::bit_mask(*bit)).sum::<u128>();
                writer.leave_open(format!("{format}: where the ok bit is"), advice::OK_BIT);
            }
        }
    }
    // Without an opening, a bit that never changed may still be part of the type.
    if !has_opening {
        unknown = u128::MAX;
    }
    let mut data = "no other place leaves all fields in the overhead";
    if inferred.crcs.is_empty() {
        data = "UNDETERMINED, since no CRC fits";
    } else if !inferred.other_offsets.is_empty() {
        data = "UNDETERMINED, one of several readings";
        let point =
            format!("{format}: the data could also start at byte {:?}", inferred.other_offsets);
        writer.leave_open(point, advice::CHANGING_DATA);
    }
    let usual = statistics.examples.values().next().map_or(0, wide).to_be_bytes();
    let constants = constants(&usual[..format.overhead()], &unknown.to_be_bytes());
    Record { fields, constants, data_offset: Some((split.data_offset, data)) }
}

/// A toggle bit, which is open if it could as well be the lowest bit of an unsent number.
fn toggle(inferred: &InferredFormat<'_>, writer: &mut DraftWriter) -> Option<Found> {
    let InferredFormat { format, split, .. } = inferred;
    let slot = &split.number.toggle;
    (slot.width() > 0 && *slot != split.layouts[0].sequence).then_some(())?;
    let first = split
        .openings()
        .next()
        .map(|(it, opening)| slot.get(&it.streams[0].rows[opening.frames[0].start]));
    let equals_lowest_bit = split.streams().all(|stream| {
        stream.data_runs.iter().all(|run| {
            let number = inferred.recover_number(stream, run.start, false);
            number.is_some_and(|number| u64::from(number & 1) == slot.get(&stream.rows[run.start]))
        })
    });
    let may_be_number = split.layouts[0].sequence.width() == 0
        && inferred.sequence_mask() != 0
        && equals_lowest_bit;
    let is_open = first.is_none() || may_be_number;
    if is_open {
        let point = format!("{format}: whether `toggle` is the sequence number's lowest bit");
        writer.leave_open(point, advice::OPENINGS);
    }
    let text = evidence(is_open, "flips in every frame".into());
    Some(Found::new(Name::Toggle, slot, text).with(format!("value: {}", first.unwrap_or(0))))
}

/// Decides whether the recording settles `init` and `xor_out`, and returns the comment on them.
fn judge_constants(
    inferred: &InferredFormat<'_>,
    key: &str,
    crc: &SolvedCrc<'_>,
    writer: &mut DraftWriter,
) -> String {
    let (InferredFormat { format, split, .. }, constants) = (inferred, &crc.constants);
    let has_opening = split.openings().next().is_some();
    let differ = |value: fn(&Isofast) -> u32| {
        let values = split.streams().map(|stream| value(stream.stream.connection));
        values.collect::<BTreeSet<_>>().len() > 1
    };
    // An odd constant can stand for an id or a signature that all connections happen to share.
    let is_odd_value = |part: &CoverSpec| {
        let values = [part.value, part.master, part.slave].into_iter().flatten();
        values.into_iter().any(|value| value > 0xFF && value != low_bits(part.bits.unwrap_or(0)))
    };
    let is_plain = constants.are_conventional && !constants.cover.inputs().any(is_odd_value);
    let hides_nothing = differ(|it| it.id.into()) && differ(|it| it.slave_config_signature);
    let is_confirmed = constants.confirming_bits >= CONFIRMING_BITS;
    if constants.has_contradictions && has_opening {
        writer.cannot_express(format!(
            "{format}: no constants or seed of `{key}` fit all connections and directions"
        ));
    } else if constants.has_contradictions
        || !is_confirmed
        || !(is_plain || constants.hold_for_any_length)
    {
        let point =
            format!("{format}: the constants and any seed of `{key}` fit this recording only");
        writer.leave_open(point, if has_opening { advice::LENGTHS } else { advice::OPENING });
    } else if !is_plain && !hides_nothing {
        let point = format!(
            "{format}: the constants of `{key}` may hide an unsent ConnectionId or signature"
        );
        writer.leave_open(point, advice::LENGTHS);
    } else {
        return format!("confirmed by {} bits that were not solved for", constants.confirming_bits);
    }
    "UNDETERMINED, one of several readings".to_owned()
}

fn write_crc(
    inferred: &InferredFormat<'_>,
    key: &str,
    crc: &SolvedCrc<'_>,
    may_be_wider: bool,
    writer: &mut DraftWriter,
) {
    let (parameters, cover) = (crc.constants.parameters, &crc.constants.cover);
    let hex =
        |value: u64| format!("0x{value:0digits$X}", digits = parameters.width.div_ceil(4) as usize);
    let note = judge_constants(inferred, key, crc, writer);
    let doubt = if may_be_wider { "UNDETERMINED, the CRC may be wider; " } else { "" };
    if may_be_wider {
        let point = format!("{}: the CRC's width and polynomial", inferred.format);
        writer.leave_open(point, advice::CHANGING_DATA);
    }
    writer.line(format!(
        "  {key}: # {} bits\n    polynomial: {} # {doubt}normal form\n    \
         init: {} # {note}\n    reflect_in: {}\n    reflect_out: {}\n    xor_out: {} # as `init`",
        parameters.width,
        hex(parameters.polynomial),
        hex(parameters.init),
        parameters.reflect_in,
        parameters.reflect_out,
        hex(parameters.xor_out),
    ));
    writer.line(format!("  {key}_covers: # fits {} changes between frames", crc.shape.explained));
    let covers_first_crc = key == "crc2" && crc.shape.places.other.is_none();
    for part in &cover.parts {
        writer.line(cover_line(&CoverSpec {
            with_crc: covers_first_crc && part.bits.is_none(),
            ..*part
        }));
    }
    if !cover.seed.is_empty() {
        writer.line(format!("  {key}_seed: # as `init`"));
        cover.seed.iter().for_each(|part| writer.line(cover_line(part)));
    }
}

fn report_sequence_width(inferred: &InferredFormat<'_>, writer: &mut DraftWriter) {
    let (format, found) = (inferred.format, inferred.sequence_mask());
    let sent = inferred.split.layouts[0].sequence.max() as u32;
    let next =
        if inferred.split.openings().next().is_some() { advice::LONGER } else { advice::OPENING };
    let differs = |crc: &SolvedCrc<'_>| {
        let own = crc.constants.cover.sequence_mask() | sent;
        crc.constants.other_sequence_masks.iter().any(|other| other | sent != own)
    };
    let has_wrapped =
        inferred.recurrence().is_some() || inferred.split.number.counters.iter().any(|it| it.wraps);
    if inferred.crcs.iter().any(differs) {
        writer.leave_open(
            format!("{format}: how many bits of the sequence number the CRC covers"),
            next,
        );
    } else if found != u32::MAX && found > 1 && !(has_wrapped && found == sent) {
        let bits = found.count_ones();
        writer.leave_open(
            format!("{format}: what follows the highest {bits}-bit sequence number"),
            next,
        );
    }
}

fn cover_line(spec: &CoverSpec) -> String {
    let number = |key: &str, value: Option<u64>| value.map(|value| format!(", {key}: {value:#X}"));
    let flag = |key: &str, is_set: bool| is_set.then(|| format!(", {key}: true"));
    let keys = [
        spec.bits.map(|bits| format!(", bits: {bits}")),
        (spec.from_bit > 0).then(|| format!(", from_bit: {}", spec.from_bit)),
        (spec.byte_order == ByteOrder::Little).then(|| ", byte_order: little".to_owned()),
        number("value", spec.value),
        number("master", spec.master),
        number("slave", spec.slave),
        flag("zeroed_crc", spec.zeroed_crc),
        flag("with_crc", spec.with_crc),
        flag("inverted", spec.inverted),
        flag("reflected", spec.reflected),
        spec.while_opening.map(|it| match it {
            WhileOpening::Zero => ", while_opening: zero".to_owned(),
            WhileOpening::LeftOut => ", while_opening: left_out".to_owned(),
        }),
    ];
    format!("    - {{ part: {}{} }}", spec.part, keys.into_iter().flatten().collect::<String>())
}
