//! The frame and opening layers of a profile's fit.

use super::fit::{Fit, Miss, wrong_constant};
use super::recording::{Sample, Stream};
use crate::engine::time::Human;
use crate::isofast::wire::{
    Draft, Field, FrameCodec, FrameType, IndicationField, ResultCode, low_bits,
};

/// A stream and the codec that should read it.
struct Reader<'a> {
    stream: &'a Stream<'a>,
    codec: FrameCodec,
    id: u16,
}

pub fn judge_connection(fit: &mut Fit, draft: &Draft, streams: &[Stream<'_>; 2]) {
    let connection = streams[0].connection;
    let (format, id) = (connection.format, connection.id);
    if streams.iter().all(|stream| stream.frames.is_empty()) {
        return fit.skip(format!("connection {id}, of which the recording has no frame"));
    }
    let reader =
        |stream| Some(Reader { stream, codec: draft.frame_codec(format, stream.data_len())?, id });
    let [Some(master), Some(slave)] = streams.each_ref().map(reader) else {
        return fit.skip(format!("{format} frames, which the profile does not describe"));
    };
    master.judge_frames(fit);
    slave.judge_frames(fit);
    let mut has_opening = false;
    for start in 0..streams[0].frames.len() {
        has_opening |= judge_opening(fit, draft, &master, &slave, start).is_some();
    }
    if !has_opening {
        fit.skip(format!("the opening of connection {id}: none could be read whole"));
    }
}

impl Reader<'_> {
    fn kind(&self, frame: usize) -> Option<FrameType> {
        self.codec.kind(self.stream.frames.get(frame)?.bytes)
    }

    fn has_number(&self, frame: usize, number: u32) -> bool {
        let bytes = self.stream.frames[frame].bytes;
        let sent = u64::from(number) & low_bits(self.codec.sequence_bits());
        self.codec.get(bytes, Field::Sequence) == sent
            && self.codec.syndrome(bytes, self.id, number).is_none_or(|rest| rest == 0)
    }

    /// Whether frame `later` has the number after that of the frame before it.
    fn follows(&self, later: usize) -> bool {
        let Some([old, new]) = self.stream.frames.get(later.wrapping_sub(1)..later + 1) else {
            return false;
        };
        let codec = &self.codec;
        let sent = codec.get(old.bytes, Field::Sequence) as u32;
        let number = codec.recover_sequence(old.bytes, self.id).unwrap_or(sent);
        if codec.recovery_is_exact() {
            return self.has_number(later, number.wrapping_add(1));
        }
        // The number is one of many that fit, so try each carry that adding one can cause.
        let sent_mask = low_bits(codec.sequence_bits()) as u32;
        let mut flipped = (1..=20).map(|bits| low_bits(bits) as u32);
        codec.get(new.bytes, Field::Sequence) as u32 == sent.wrapping_add(1) & sent_mask
            && flipped.any(|bits| self.has_number(later, number ^ bits))
    }

    fn judge_frames(&self, fit: &mut Fit) {
        let Reader { stream, codec, id } = self;
        let format = stream.connection.format;
        let [id_layer, type_layer, constant_layer, crc_layer, sequence_layer] =
            ["connection_id", "type", "constants", "crc", "sequence"]
                .map(|it| format!("{format} {it}"));
        if codec.crc().is_none() {
            fit.skip(format!("the {format} CRC, which the profile does not describe"));
        }
        for (index, &Sample { packet, bytes, .. }) in stream.frames.iter().enumerate() {
            let miss = |field, why: String| {
                let why = format!("{why} (connection {id}, from the {})", stream.sender);
                Miss::new(packet, bytes, &codec.bits(field), why)
            };
            let is_sent = |field| codec.slot(field).width() > 0;
            if is_sent(Field::ConnectionId) {
                let actual = codec.get(bytes, Field::ConnectionId);
                let is_wrong = actual != u64::from(*id) & codec.slot(Field::ConnectionId).max();
                fit.note(
                    &id_layer,
                    is_wrong.then(|| miss(Field::ConnectionId, format!("it reads {actual}"))),
                );
            }
            let kind = self.kind(index).filter(|kind| kind.sender() == stream.sender);
            if is_sent(Field::Type) {
                let why =
                    || format!("{:#X} is no type of this sender", codec.get(bytes, Field::Type));
                fit.note(&type_layer, kind.is_none().then(|| miss(Field::Type, why())));
            }
            if is_sent(Field::Reserved) {
                fit.note(&constant_layer, wrong_constant(packet, bytes, codec.constants()));
            }
            let is_in_order = match kind {
                Some(FrameType::OpenFirst) => self.has_number(index, 0),
                _ => self.has_number(index, 0) || self.follows(index) || self.follows(index + 1),
            };
            // Nothing vouches for the number of a frame that stands alone at an edge of the data.
            let is_alone = index + 1 == stream.frames.len()
                && (index == 0 || self.kind(index - 1).is_some_and(|it| !it.is_data()));
            let is_explained = is_in_order || is_alone && kind.is_some_and(FrameType::is_data);
            if codec.crc().is_some() {
                let holds = match codec.crc_proves_frame() {
                    true => codec.recover_sequence(bytes, *id).is_some(),
                    false => is_explained,
                };
                let why = "the CRC is wrong under every number that could be due";
                fit.note(&crc_layer, (!holds).then(|| miss(Field::Crc, why.to_owned())));
                if !holds {
                    continue;
                }
            }
            if codec.sequence_mask() != 0 {
                let why = || "its number continues neither neighbour's".to_owned();
                fit.note(&sequence_layer, (!is_explained).then(|| miss(Field::Sequence, why())));
            }
        }
    }

    /// The data of the frames from `start` that have these types and count up from `number`.
    fn pieces(&self, start: usize, number: usize, kinds: &[FrameType]) -> (Vec<u8>, usize) {
        let is_piece = |index: &usize| {
            self.kind(*index).is_some_and(|kind| kinds.contains(&kind))
                && self.has_number(*index, (number + index - start) as u32)
        };
        let frames = &self.stream.frames[start..][..(start..).take_while(is_piece).count()];
        (
            frames.iter().flat_map(|it| self.codec.data(it.bytes).into_owned()).collect(),
            frames.len(),
        )
    }

    /// False if a data frame comes at `frame`, in answer to the one before, under another number.
    fn data_starts_at(&self, frame: usize, number: u32) -> bool {
        let is_next = self.kind(frame).is_some_and(FrameType::is_data)
            && !self.stream.frames[frame].after_idle;
        !is_next || self.has_number(frame, number)
    }
}

/// `None` unless a whole opening starts at the master's frame `start`.
fn judge_opening(
    fit: &mut Fit,
    draft: &Draft,
    master: &Reader<'_>,
    slave: &Reader<'_>,
    start: usize,
) -> Option<()> {
    master.kind(start).filter(|kind| *kind == FrameType::OpenFirst)?;
    let (bytes, count) = master.pieces(start, 0, &[FrameType::OpenFirst, FrameType::OpenNext]);
    let (_, polls) = master.pieces(start + count, count, &[FrameType::OpenPoll]);
    let first_poll = master.stream.frames.get(start + count).filter(|_| polls > 0)?;
    let (Some(indication_format), Some(response_format)) = (&draft.indication, &draft.response)
    else {
        fit.skip("openings, which the profile does not describe".to_owned());
        return Some(());
    };
    let connection = master.stream.connection;
    let indication = indication_format.decode(&bytes);
    let config = connection.slave_config.as_ref();
    let hex = |value: u32| format!("{value:#010X}");
    let piece_len = master.codec.data_len();
    let announced_pieces =
        (indication_format.length + indication.config_length).div_ceil(piece_len);
    let comparisons = [
        (
            IndicationField::ProtocolVersion,
            indication.protocol_version.to_string(),
            indication_format.version.to_string(),
        ),
        (
            IndicationField::OpenTmo,
            Human(indication.open_tmo).to_string(),
            Human(connection.open_tmo).to_string(),
        ),
        (
            IndicationField::ActiveWdt,
            Human(indication.active_wdt).to_string(),
            Human(connection.active_wdt).to_string(),
        ),
        (
            IndicationField::SlaveConfigSignature,
            hex(indication.slave_config_signature),
            hex(connection.slave_config_signature),
        ),
        (
            IndicationField::ConfigParameterSignature,
            hex(indication.config_parameter_signature),
            hex(config.map_or(0, |it| it.signature)),
        ),
        (
            IndicationField::ConfigLength,
            format!("enough for {announced_pieces} pieces"),
            format!("enough for {count} pieces"),
        ),
    ];
    let packet = master.stream.frames[start].packet;
    let wrong = comparisons.into_iter().find_map(|(field, actual, expected)| {
        let bits = indication_format.slot(field).bits();
        let why =
            format!("{field} reads {actual} instead of {expected} (connection {})", master.id);
        (!bits.is_empty() && actual != expected).then(|| Miss::new(packet, &bytes, bits, why))
    });
    fit.note("indication", wrong);
    if let (Some(crc), false) = (&draft.config_signature, indication.config.is_empty()) {
        let actual = crc.checksum(&indication.config) as u32;
        let why = format!("the configuration's CRC is {}, which is not its signature", hex(actual));
        let is_wrong = actual != indication.config_parameter_signature;
        fit.note("config_signature", is_wrong.then(|| Miss::new(packet, &bytes, &[], why)));
    }

    let answer = slave.stream.frames.partition_point(|it| it.packet < first_poll.packet);
    let (bytes, answers) = slave.pieces(answer, count, &[FrameType::OpenResp]);
    let after = start + count + polls;
    let data_follows = master.kind(after) == Some(FrameType::DataOut);
    if answers != polls || bytes.len() < response_format.length && !data_follows {
        return Some(());
    }
    let response = response_format.decode(&bytes);
    let has_number = indication_format.slot(IndicationField::FirstSequenceNo).width() > 0;
    let is_accepted = response.result == ResultCode::ACCEPTED;
    let checks = [
        (
            &response_format.result,
            response.result.symbol().is_some() && (is_accepted || !data_follows),
            format!("result {} does not fit what follows", response.result),
        ),
        (
            &response_format.echo,
            !is_accepted || !has_number || response.echo == indication.first_sequence_no,
            "the echo is not the indication's first_sequence_no".to_owned(),
        ),
        (
            &response_format.echo,
            !has_number || slave.data_starts_at(answer + answers, indication.first_sequence_no),
            "the first DATA_IN does not have the indication's first_sequence_no".to_owned(),
        ),
        (
            &response_format.first_sequence_no,
            master.data_starts_at(after, response.first_sequence_no),
            "the first DATA_OUT does not have this first_sequence_no".to_owned(),
        ),
    ];
    let wrong = checks.into_iter().find(|(slot, holds, _)| slot.width() > 0 && !holds);
    let packet = slave.stream.frames[answer].packet;
    fit.note(
        "response",
        wrong.map(|(slot, _, why)| {
            Miss::new(packet, &bytes, slot.bits(), format!("{why} (connection {})", master.id))
        }),
    );
    Some(())
}
