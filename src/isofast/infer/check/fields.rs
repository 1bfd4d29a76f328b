//! The layers of a frame that need no earlier frame: its id, its type and its constants.

use super::report::{Fit, Miss};
use crate::isofast::infer::recording::{Sample, Stream};
use crate::isofast::wire::{Draft, Field, Format, FrameCodec, low_bits};

/// The profile's key for a format.
pub fn key_of(format: Format) -> String {
    format.to_string().to_lowercase()
}

/// Says which connection and sender a miss in a frame is about.
pub fn located(why: &str, stream: &Stream<'_>) -> String {
    format!("{why} (connection {}, from the {})", stream.connection.id, stream.sender)
}

/// Does nothing for frames that a script makes, since it has no fields to name.
pub fn check(fit: &mut Fit, draft: &Draft, stream: &Stream<'_>) {
    let Some(codec) = draft.codec(&stream.connection.settings(), stream.sender) else { return };
    let (format, key) = (stream.connection.format, key_of(stream.connection.format));
    let [id_layer, type_layer, constant_layer] =
        ["connection_id", "type", "constants"].map(|it| format!("{format} {it}"));
    let constant_keys = format!(
        "the `constant` in `{key}.layout`, or make it a field `toggle`, `last` or `length`"
    );
    let is_sent = |field| codec.slot(field).width() > 0;
    let frames = stream.frames.iter().enumerate().filter(|(_, frame)| !codec.is_idle(frame.bytes));
    for (index, &Sample { packet, bytes, .. }) in frames {
        let miss = |field, why: String, keys: &str| {
            Miss::new(packet, located(&why, stream), keys).showing(bytes, &codec.bits(field))
        };
        if is_sent(Field::ConnectionId) {
            let keys = || format!("`connection_id` in `{key}.layout`, or the bench's `id`");
            fit.note(
                &id_layer,
                codec
                    .foreign_id(bytes)
                    .map(|id| miss(Field::ConnectionId, format!("it reads {id}"), &keys())),
            );
        }
        if is_sent(Field::Type) {
            let wrong_type = || {
                let why = format!("{:#X} is no type of this sender", codec.get(bytes, Field::Type));
                let precedes_opening = stream
                    .frames
                    .get(index + 1)
                    .is_some_and(|next| !codec.kind(next.bytes).is_none_or(|it| it.is_data()));
                let idle = if precedes_opening {
                    "; an idle frame that is a valid frame needs `types.IDLE`"
                } else {
                    ""
                };
                miss(Field::Type, why, &format!("`types`, or `type` in `{key}.layout`{idle}"))
            };
            let is_known = codec.kind(bytes).is_some_and(|kind| kind.sender() == stream.sender);
            fit.note(&type_layer, (!is_known).then(wrong_type));
        }
        if is_sent(Field::Reserved) {
            fit.note(
                &constant_layer,
                Miss::of_constants(packet, bytes, codec.constants(), &constant_keys),
            );
        }
    }
}

/// Checks the CRCs and numbers of a draft that is too incomplete to follow a connection.
pub fn check_by_neighbours(fit: &mut Fit, draft: &Draft, stream: &Stream<'_>) {
    let codec = draft.codec(&stream.connection.settings(), stream.sender);
    let Some(codec) = codec.filter(|it| it.layout().is_some_and(|layout| !layout.crcs.is_empty()))
    else {
        return;
    };
    if draft.depends_on_earlier_frames(stream.connection.format) {
        return fit.skip(format!(
            "the {} CRC, which needs a draft that describes the opening",
            stream.connection.format
        ));
    }
    let (layer, key) =
        (format!("{} crc", stream.connection.format), key_of(stream.connection.format));
    for (index, frame) in
        stream.frames.iter().enumerate().filter(|(_, it)| !codec.is_idle(it.bytes))
    {
        let miss = || {
            let why = located("its CRC and number continue neither neighbour's", stream);
            Miss::new(frame.packet, why, &format!("`{key}.crc` or `{key}.crc_covers`"))
                .showing(frame.bytes, &codec.bits(Field::Crc))
        };
        fit.note(&layer, (!fits_a_neighbour(&codec, stream, index)).then(miss));
    }
}

/// Whether a frame is valid under the number 0, or under one next to a neighbour's. This holds
/// only for frames that do not depend on earlier ones.
pub fn fits_a_neighbour(codec: &FrameCodec, stream: &Stream<'_>, index: usize) -> bool {
    let id = stream.connection.id;
    let sent_mask = low_bits(codec.sequence_bits()) as u32;
    let sent = |frame: usize| codec.get(stream.frames[frame].bytes, Field::Sequence) as u32;
    let has_number = |frame: usize, number: u32| {
        sent(frame) == number & sent_mask
            && codec.syndrome(stream.frames[frame].bytes, id, number) == Some(0)
    };
    let follows = |later: usize| {
        let earlier = later.checked_sub(1).filter(|_| later < stream.frames.len());
        let Some(number) =
            earlier.and_then(|it| codec.recover_sequence(stream.frames[it].bytes, id))
        else {
            return false;
        };
        // Under a narrow CRC the number is one of many that fit, so each carry is tried.
        let mut carries = (1..=20).map(|bits| number ^ low_bits(bits) as u32);
        match codec.recovery_is_exact() {
            true => has_number(later, number.wrapping_add(1)),
            false => {
                sent(later) == number.wrapping_add(1) & sent_mask
                    && carries.any(|it| has_number(later, it))
            }
        }
    };
    has_number(index, 0) || follows(index) || follows(index + 1)
}
