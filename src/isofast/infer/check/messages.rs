//! The layers of an IsoTE message: its length, its header and its fragment bytes.

use super::report::{Fit, Miss};
use crate::isofast::infer::recording::{Flow, Message, Recording};
use crate::isofast::wire::{Draft, HEADER_LEN, HeaderField, MessageCodec};

pub fn check(fit: &mut Fit, recording: &Recording<'_>, draft: &Draft, by_flow: &[Vec<&Message>]) {
    for message in &recording.messages {
        fit.note("message length", wrong_length(recording, message));
    }
    let any = draft.message_codec(0, &[]);
    for message @ Message { packet, bytes, .. } in &recording.messages {
        let (claimed, flows) = (any.get(bytes, HeaderField::Id), || recording.flows_of(message));
        if flows().count() > 1 && flows().all(|(_, flow)| u64::from(flow.isote.id) != claimed) {
            let miss = Miss::new(
                *packet,
                format!("the bench has no IsoTE id {claimed}"),
                "`id` in `message.header`",
            );
            fit.note("header id", Some(miss.showing(bytes, &any.bits(HeaderField::Id))));
        }
    }
    for (flow, messages) in recording.flows.iter().zip(by_flow) {
        check_flow(fit, &codec_of(draft, flow), flow, messages);
    }
    note_possible_count(fit, recording, draft);
}

fn codec_of(draft: &Draft, flow: &Flow<'_>) -> MessageCodec {
    let modules = &flow.isote.modules;
    let frames: Vec<_> = modules.iter().map(|it| (it.kind(), it.frame_len(flow.sender))).collect();
    draft.message_codec(flow.isote.id, &frames).with_indices(modules.iter().map(|it| it.index()))
}

fn wrong_length(recording: &Recording<'_>, message: &Message) -> Option<Miss> {
    if recording.flows_of(message).next().is_some() {
        return None;
    }
    let (_, flow) = recording.routes_of(message).next()?;
    let why =
        format!("{} bytes, where the bench's modules give {}", message.bytes.len(), flow.length);
    let keys = "the bench's `modules`, their `format`, `input_bytes` or `output_bytes`";
    Some(Miss::new(message.packet, why, keys).showing(&message.bytes, &[]))
}

fn check_flow(fit: &mut Fit, codec: &MessageCodec, flow: &Flow<'_>, messages: &[&Message]) {
    let mut distinct = messages.to_vec();
    distinct.dedup_by(|later, earlier| codec.same_message(&later.bytes, &earlier.bytes));
    let number = |message: &Message| codec.get(&message.bytes, HeaderField::Number) as u32;
    let rises = |pair: &[&Message]| {
        let rise = number(pair[1]).wrapping_sub(number(pair[0])) & codec.number_mask();
        (1..=(codec.number_mask() / 4).min(100)).contains(&rise)
    };
    let expected_id = codec.get(&codec.blank(), HeaderField::Id);
    for (position, &message @ Message { packet, bytes, .. }) in distinct.iter().enumerate() {
        let miss =
            |why, field, keys| Miss::new(*packet, why, keys).showing(bytes, &codec.bits(field));
        let repeats_body = position > 0 && number(distinct[position - 1]) == number(message);
        let keys = match repeats_body {
            true => "`message.header`: bits that change in a resend are a field `resend`",
            false => {
                "the `constant` in `message.header`, or make it a field `fragments`, `resend` or `length`"
            }
        };
        fit.note("header constants", Miss::of_constants(*packet, bytes, codec.constants(), keys));
        let id = codec.get(bytes, HeaderField::Id);
        let wrong_id = || {
            miss(
                format!("id {id} instead of {expected_id}"),
                HeaderField::Id,
                "`id` in `message.header`",
            )
        };
        fit.note("header id", (id != expected_id).then(wrong_id));
        // Losses skip numbers, and a restart resets them, so any neighbour may vouch for one.
        let around = &distinct[position.saturating_sub(2)..distinct.len().min(position + 3)];
        if around.len() > 1 && codec.number_mask() > 0 {
            let stuck = || {
                miss(
                    format!("number {} does not count up", number(message)),
                    HeaderField::Number,
                    "`number` in `message.header`",
                )
            };
            fit.note("header number", (!around.windows(2).any(rises)).then(stuck));
        }
        if !flow.frames.is_empty() && codec.expected_fragment_byte(0).is_some() {
            fit.note("fragment bytes", wrong_fragment_byte(codec, flow, message));
        }
    }
}

fn wrong_fragment_byte(
    codec: &MessageCodec,
    flow: &Flow<'_>,
    Message { packet, bytes, .. }: &Message,
) -> Option<Miss> {
    (0..flow.frames.len()).find_map(|module| {
        let at = codec.fragment_byte(module);
        let expected = codec.expected_fragment_byte(module).filter(|it| *it != bytes[at])?;
        let why =
            format!("{:#04x} instead of {expected:#04x} before module {}", bytes[at], module + 1);
        Some(Miss::new(*packet, why, "`message.fragment`").showing(bytes, &[at * 8]))
    })
}

/// A count of modules passes for a constant until a reload changes it.
fn note_possible_count(fit: &mut Fit, recording: &Recording<'_>, draft: &Draft) {
    let Some(flow) = recording.flows.first() else { return };
    let count = flow.frames.len();
    let (codec, empty) = (codec_of(draft, flow), draft.message_codec(flow.isote.id, &[]));
    let holds_count =
        |byte: &u8| [*byte, byte >> 4, byte & 0x0F].iter().any(|it| usize::from(*it) == count);
    let is_fixed = codec.blank()[..HEADER_LEN] == empty.blank()[..];
    let is_one_count = count > 1 && recording.flows.iter().all(|it| it.frames.len() == count);
    if is_fixed && is_one_count && codec.constants().iter().any(|it| holds_count(&it.value)) {
        fit.skip(format!("whether the constant {count} in `message.header` is a field `fragments`, since every message has {count} modules"));
    }
}
