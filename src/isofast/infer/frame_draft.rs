//! Writes what was found of one format into the draft.

use super::advice;
use super::bits::{self, mask, wide};
use super::crc::{Constants, CrcShape};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::fields::{self, Layout};
use super::frame::{FrameSplit, Inferred};
use crate::isofast::wire::{ByteOrder, CoverPart, CoverSpec, FrameType, Name, Slot};

pub fn write(inferred: &Inferred<'_>, writer: &mut DraftWriter) {
    let format = inferred.format;
    writer.line(format!("\n{}:\n  layout:", format.to_string().to_lowercase()));
    let record = layout(inferred, writer);
    writer.record("    ", &record);
    let Some((shape, constants)) = &inferred.crc else {
        let point = format!("{format}: no fit for a CRC, and so none for the type and the ok bit");
        return writer.leave_open(point, advice::CHANGING_DATA);
    };
    if record.unknown_bits() > 0 {
        let point = format!("{format}: {} bits fit no field", record.unknown_bits());
        writer.leave_open(point, advice::OPENING);
    }
    types(inferred, writer);
    // Some bits of a wider CRC can pass for a narrow one.
    let may_be_wider = record.unknown_bits() >= 8 && constants.parameters.width < 16;
    crc(inferred, shape, constants, may_be_wider, writer);
}

fn layout(inferred: &Inferred<'_>, writer: &mut DraftWriter) -> Record {
    let Inferred { format, split, .. } = inferred;
    let FrameSplit { layouts, statistics, .. } = split;
    let (best, overhead) = (&layouts[0], format.overhead());
    let frames: usize = split.sides().map(|side| side.rows.len()).sum();
    let steps = split.counter.as_ref().map_or(0, |counter| counter.steps);
    let has_opening = split.opening_count() > 0;
    let mut fields = Vec::new();
    let mut add = |name: Name, slot: fn(&Layout) -> &Slot, doubt: bool, text: String, advice| {
        let is_open = doubt || layouts.iter().any(|alternative| slot(alternative) != slot(best));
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
    let counts = format!("rises by one in {steps} frames");
    add(Name::Sequence, |it| &it.sequence, false, counts, advice::OPENING);
    let tells = format!("tells {} kinds of frame apart", statistics.examples.len());
    add(Name::Type, |it| &it.kind, !has_opening, tells, advice::OPENING);
    add(Name::Ok, |it| &it.ok, !has_opening, "set only in data frames".into(), advice::OK_BIT);
    fields.extend(best.length.iter().map(|(slot, add)| {
        Found::new(Name::Length, slot, "follows the data length").with(format!("add: {add}"))
    }));
    if best.id.width() == 0 {
        writer.leave_open(
            format!("{format}: no bits hold the bench's ConnectionId"),
            advice::LENGTHS,
        );
    }

    let mut unsteady = best.unexplained;
    if let Some((shape, _)) = &inferred.crc {
        let text =
            format!("explains {} of {} changes between frames", shape.explained, shape.examined);
        fields.push(Found::new(Name::Crc, &split.crc, text));
        if best.ok.width() == 0 {
            match fields::clear_bits(overhead, statistics, best.taken() | mask(&split.crc))[..] {
                [bit] if has_opening => {
                    fields.push(Found::new(Name::Ok, &Slot::new(vec![bit]), "the only bit left"));
                }
                ref candidates => {
                    unsteady |= candidates.iter().map(|bit| bits::bit_mask(*bit)).sum::<u128>();
                    writer.leave_open(format!("{format}: where the ok bit is"), advice::OK_BIT);
                }
            }
        }
    }
    // Without an opening, a bit that never changed may still be part of the type.
    if !has_opening {
        unsteady = u128::MAX;
    }
    let mut data = "no other place leaves all fields in the overhead";
    if !inferred.other_offsets.is_empty() {
        data = "UNDETERMINED, one of several readings";
        let point =
            format!("{format}: the data could also start at byte {:?}", inferred.other_offsets);
        writer.leave_open(point, advice::CHANGING_DATA);
    }
    let usual = statistics.examples.first().map_or(0, |(_, row)| wide(row)).to_be_bytes();
    let constants = constants(&usual[..overhead], &unsteady.to_be_bytes());
    Record { fields, constants, data_offset: Some((split.data_offset, data)) }
}

fn types(Inferred { format, split, .. }: &Inferred<'_>, writer: &mut DraftWriter) {
    let slot = &split.layouts[0].kind;
    let labelled = split.statistics.examples.iter().filter(|_| slot.width() > 0);
    let mut codes: Vec<(FrameType, u64)> =
        labelled.map(|(kind, row)| (*kind, slot.get(row))).collect();
    for closing in [FrameType::Close, FrameType::CloseAck] {
        let sides = split.sides().filter(|side| side.stream.sender == closing.sender());
        let last_frames =
            sides.flat_map(|it| it.data_runs.iter().map(move |run| (it, run.end - 1)));
        let empty = last_frames.filter(|(side, last)| side.data(*last).iter().all(|it| *it == 0));
        let new = empty.map(|(side, last)| slot.get(&side.rows[last]));
        let new =
            new.filter(|code| !codes.is_empty() && codes.iter().all(|(_, known)| known != code));
        codes.extend(bits::commonest(new).map(|(code, _)| (closing, code)));
    }
    if !codes.is_empty() {
        writer.line("  types: # by each frame's place in the conversation");
    }
    let mut missing = Vec::new();
    for kind in FrameType::ALL {
        match codes.iter().find(|(own, _)| *own == kind) {
            Some((_, code)) => writer.line(format!("    {kind}: {code:#X}")),
            None => missing.push(kind),
        }
    }
    let advice_for = |kind: &FrameType| match kind {
        FrameType::Close | FrameType::CloseAck => advice::CLOSING,
        FrameType::OpenNext if split.opening_count() > 0 => advice::ONE_BYTE,
        _ => advice::OPENING,
    };
    missing.sort_by_key(advice_for);
    for kinds in missing.chunk_by(|a, b| advice_for(a) == advice_for(b)) {
        let names: Vec<_> = kinds.iter().map(|kind| kind.name()).collect();
        writer.leave_open(
            format!("{format}: the code of {}", names.join(", ")),
            advice_for(&kinds[0]),
        );
    }
}

fn crc(
    inferred: &Inferred<'_>,
    shape: &CrcShape,
    constants: &Constants,
    may_be_wider: bool,
    writer: &mut DraftWriter,
) {
    let Inferred { format, split, .. } = inferred;
    let parameters = constants.parameters;
    let hex =
        |value: u64| format!("0x{value:0digits$X}", digits = parameters.width.div_ceil(4) as usize);
    let confirming = constants.confirming_bits;
    // Four conventional pairs were tried, so 16 agreeing bits leave chance one in 16 000.
    let are_settled = !constants.has_contradictions
        && (constants.are_conventional && confirming >= 16 || constants.hold_for_any_length);
    let note = match are_settled {
        true if confirming == 0 => "solved from frames of different lengths".to_owned(),
        true => format!("confirmed by {confirming} bits that were not solved for"),
        false => "UNDETERMINED, one of several pairs that fit".to_owned(),
    };
    let has_opening = split.opening_count() > 0;
    let next = if has_opening { advice::LENGTHS } else { advice::OPENING };
    if constants.has_contradictions {
        writer
            .leave_open(format!("{format}: no `init` and `xor_out` fit all streams"), advice::ASK);
    } else if !are_settled {
        writer.leave_open(format!("{format}: `init` and `xor_out` fit this recording only"), next);
    } else if !constants.are_conventional && split.connections.len() == 1 {
        let point = format!("{format}: `init` and `xor_out` may hide an unsent ConnectionId");
        writer.leave_open(point, advice::LENGTHS);
    }
    let doubt = if may_be_wider { "UNDETERMINED, the CRC may be wider; " } else { "" };
    if may_be_wider {
        writer
            .leave_open(format!("{format}: the CRC's width and polynomial"), advice::CHANGING_DATA);
    }
    writer.line(format!(
        "  crc: # {} bits\n    polynomial: {} # {doubt}normal form; the common divisor of sums of frames\n    \
         init: {} # {note}\n    reflect_in: {}\n    reflect_out: {}\n    xor_out: {} # as `init`",
        parameters.width,
        hex(parameters.polynomial),
        hex(parameters.init),
        parameters.reflect_in,
        parameters.reflect_out,
        hex(parameters.xor_out),
    ));
    writer.line(format!("  crc_covers: # fits {} changes between frames", shape.explained));
    let coverage = &constants.cover.coverage;
    coverage.0.iter().for_each(|part| writer.line(cover_line(part)));
    let protected = coverage.folded_bits(CoverPart::Sequence) | split.layouts[0].sequence.max();
    if protected as u32 != u32::MAX {
        let point = format!(
            "{format}: only {} bits of the sequence number were found",
            protected.count_ones()
        );
        writer.leave_open(point, if has_opening { advice::LONGER } else { advice::OPENING });
    }
}

fn cover_line(spec: &CoverSpec) -> String {
    let keys = [
        spec.bits.map(|bits| format!(", bits: {bits}")),
        (spec.from_bit > 0).then(|| format!(", from_bit: {}", spec.from_bit)),
        (spec.byte_order == ByteOrder::Little).then(|| ", byte_order: little".to_owned()),
        spec.zeroed_crc.then(|| ", zeroed_crc: true".to_owned()),
    ];
    let remark = match spec.part {
        CoverPart::Sequence => " # an unsent sequence number, folded into the CRC",
        CoverPart::ConnectionId => " # folded into the CRC",
        _ => "",
    };
    format!(
        "    - {{ part: {}{} }}{remark}",
        spec.part,
        keys.into_iter().flatten().collect::<String>()
    )
}
