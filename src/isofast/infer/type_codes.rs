//! The code of each frame type, from the labelled frames.

use std::collections::BTreeMap;

use super::advice;
use super::draft_writer::DraftWriter;
use super::format::InferredFormat;
use super::labelled_stream::Label;
use super::recording::Sample;
use crate::isofast::wire::FrameType::{Close, CloseAck, OpenFirst, OpenNext, OpenPoll, OpenResp};
use crate::isofast::wire::{FrameType, Role};

/// Two formats that agree in this many codes, and differ in none, probably share them all.
const SHARED_CODES: usize = 4;

/// An idle frame that is a valid frame.
#[derive(Clone, Copy, Debug)]
pub struct ValidIdle {
    pub fill: u8,
    pub number: u32,
}

/// Decides whether the frames labelled idle are so. A slave's repeated answer to an earlier CLOSE
/// looks the same, but has the number of a data frame, and no master sends it.
pub fn valid_idle(inferred: &InferredFormat<'_>) -> Option<ValidIdle> {
    let start = inferred.split.opening_start().unwrap_or(0);
    inferred.split.streams().find_map(|stream| {
        let frame = stream.labels.iter().position(|label| *label == Some(Label::Idle))?;
        let sample = Sample { earlier: [None; 2], ..stream.stream.frames[frame] };
        let fits = |number: &u32| {
            inferred.has_number(stream.stream, &sample, &stream.rows[frame], *number, true)
        };
        let number = [0, 1, start, u32::MAX].into_iter().find(fits);
        let number = number.or((stream.stream.sender == Role::Master).then_some(0))?;
        Some(ValidIdle { fill: stream.data(frame)[0], number })
    })
}

fn seen_codes(inferred: &InferredFormat<'_>) -> BTreeMap<Label, u64> {
    let slot = &inferred.split.layouts[0].kind;
    let examples = inferred.split.statistics.examples.iter().filter(|_| slot.width() > 0);
    let examples =
        examples.filter(|(label, _)| **label != Label::Idle || valid_idle(inferred).is_some());
    examples.map(|(label, row)| (*label, slot.get(row))).collect()
}

/// Writes a format's `types`. A code that only the other format shows is suggested, and stays open.
pub fn write(inferred: &InferredFormat<'_>, all: &[InferredFormat<'_>], writer: &mut DraftWriter) {
    let (format, is_polled) = (inferred.format, inferred.split.is_polled);
    let own = seen_codes(inferred);
    let own_keys = keys(&own, is_polled);
    let mut merged = own.clone();
    for other in all.iter().filter(|other| other.format != format).map(seen_codes) {
        let shared: Vec<bool> =
            own.iter().filter_map(|(label, code)| Some(other.get(label)? == code)).collect();
        if shared.len() >= SHARED_CODES && shared.iter().all(|agrees| *agrees) {
            merged.extend(other);
        }
    }
    let merged_keys = keys(&merged, is_polled);
    if !merged_keys.is_empty() {
        writer.line("  types: # by each frame's place in the conversation");
    }
    for key @ (name, code) in &merged_keys {
        let note =
            if own_keys.contains(key) { "" } else { " # UNDETERMINED, as in the other format" };
        writer.line(format!("    {name}: {code:#X}{note}"));
    }

    let has = |kind: FrameType| own_keys.iter().any(|(name, _)| *name == kind.name());
    let has_opening = inferred.split.openings().next().is_some();
    let is_needed = |kind: &FrameType| match kind {
        // `profile check` finds out whether a recorded CLOSE is answered.
        CloseAck => !has(Close),
        OpenPoll => is_polled,
        _ => true,
    };
    let advice_for = |kind: &FrameType| match kind {
        Close | CloseAck => advice::CLOSING,
        _ if has_opening && !kind.is_data() => advice::ONE_BYTE,
        _ => advice::OPENING,
    };
    let mut missing: Vec<FrameType> =
        FrameType::ALL.into_iter().filter(|it| !has(*it)).filter(is_needed).collect();
    missing.sort_by_key(advice_for);
    for kinds in missing.chunk_by(|a, b| advice_for(a) == advice_for(b)) {
        let names: Vec<_> = kinds.iter().map(|kind| kind.name()).collect();
        writer.leave_open(
            format!("{format}: the code of {}", names.join(", ")),
            advice_for(&kinds[0]),
        );
    }
    let shows_inner_pieces =
        [OpenNext, OpenResp].iter().all(|it| own.contains_key(&Label::Frame(*it)));
    if has_opening && !is_polled && !shows_inner_pieces {
        writer.leave_open(
            format!("{format}: whether last pieces have codes of their own"),
            advice::ONE_BYTE,
        );
    }
}

/// The entries of `types`. Last pieces get their own only if one differs from the pieces before it.
fn keys(codes: &BTreeMap<Label, u64>, is_polled: bool) -> Vec<(&'static str, u64)> {
    let usual = |kind| codes.get(&Label::Frame(kind)).copied();
    let last = |kind| codes.get(&Label::LastPiece(kind)).copied();
    let differs = |kind| usual(kind).zip(last(kind)).is_some_and(|(usual, last)| usual != last);
    let marks_indication =
        differs(OpenFirst) || differs(OpenNext) || !is_polled && differs(OpenResp);
    let is_marked =
        |kind: FrameType| if kind == OpenResp { differs(kind) } else { marks_indication };
    let code = |kind: FrameType| usual(kind).or(last(kind).filter(|_| !is_marked(kind)));
    let of_last = [("OPEN_LAST", OpenNext), ("OPEN_ONLY", OpenFirst), ("OPEN_RESP_LAST", OpenResp)];
    let of_last = of_last.map(|(name, kind)| (name, last(kind).filter(|_| is_marked(kind))));
    let all = FrameType::ALL.map(|kind| (kind.name(), code(kind))).into_iter().chain(of_last);
    let all = all.chain([("IDLE", codes.get(&Label::Idle).copied())]);
    all.filter_map(|(name, code)| Some((name, code?))).collect()
}
