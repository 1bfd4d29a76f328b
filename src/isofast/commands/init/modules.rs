//! Finds the modules in one side's messages, by where the profile's CRCs come out right.

use std::ops::Range;

use crate::isofast::wire::{
    Field, Format, FrameCodec, FrameType, HEADER_LEN, Indication, ModuleKind, Profile, Role,
};

/// How many changes of a frame are looked at before its place is believed.
const SAMPLES: usize = 12;

pub enum Found {
    Isofast(Frames),
    /// One SPC or several: nothing on the wire tells them apart.
    Spc {
        length: usize,
    },
}

/// One side's frames of an ISOfast connection.
pub struct Frames {
    pub id: u16,
    pub format: Format,
    pub sender: Role,
    pub codec: FrameCodec,
    range: Range<usize>,
}

/// `messages` have one length. None if they do not fit the profile.
pub fn find(profile: &Profile, messages: &[&[u8]]) -> Option<Vec<Found>> {
    let first = *messages.first()?;
    let fragment_byte = |kind| profile.message_codec(1, &[(kind, 2)]).blank()[HEADER_LEN];
    let (isofast, spc) = (fragment_byte(ModuleKind::Isofast), fragment_byte(ModuleKind::Spc));
    let starts = |at: usize, byte| messages.iter().all(|message| message.get(at) == Some(&byte));
    let is_boundary = |at| at == first.len() || starts(at, isofast) || starts(at, spc);
    let mut modules = Vec::new();
    let mut at = HEADER_LEN;
    while at < first.len() {
        let frames =
            starts(at, isofast).then(|| frames_at(profile, messages, at + 1, &is_boundary));
        match (frames.flatten(), modules.last_mut()) {
            (Some(frames), _) => {
                at = frames.range.end;
                modules.push(Found::Isofast(frames));
                continue;
            }
            (None, Some(Found::Spc { length })) => *length += 1,
            (None, _) if starts(at, spc) => modules.push(Found::Spc { length: 0 }),
            (None, _) => return None,
        }
        at += 1;
    }
    modules.iter().any(|module| matches!(module, Found::Isofast(_))).then_some(modules)
}

fn frames_at(
    profile: &Profile,
    messages: &[&[u8]],
    start: usize,
    is_boundary: &dyn Fn(usize) -> bool,
) -> Option<Frames> {
    Format::ALL.into_iter().find_map(|format| {
        let ranges =
            (1..=profile.max_data(format)).map(|data| start..start + data + format.overhead());
        let mut ranges =
            ranges.filter(|range| range.end <= messages[0].len() && is_boundary(range.end));
        ranges.find_map(|range| {
            let codec = profile.frame_codec(format, range.len() - format.overhead());
            let samples: Vec<&[u8]> = changes(messages, range.clone()).take(SAMPLES).collect();
            let id = u16::try_from(codec.get(samples.first()?, Field::ConnectionId)).ok()?;
            let sender = codec.kind(samples[0])?.sender();
            are_frames(&codec, id, &samples).then_some(Frames { id, format, sender, codec, range })
        })
    })
}

/// Any bytes have some unsent number under which the CRC is right, but not one that counts.
fn are_frames(codec: &FrameCodec, id: u16, samples: &[&[u8]]) -> bool {
    let number = |frame: &&[u8]| {
        codec.recover_sequence(frame, id).filter(|&number| codec.verify(frame, id, number).is_ok())
    };
    let numbers: Vec<u32> = samples.iter().filter_map(number).collect();
    let counting = numbers.windows(2).filter(|pair| pair[1] == pair[0].wrapping_add(1)).count();
    let opening = numbers.iter().filter(|&&number| number == 0).count();
    2 * if codec.crc_proves_frame() { numbers.len() } else { counting + opening } >= samples.len()
}

/// The bytes at `range` each time that they change, IDLE left out.
fn changes<'a>(messages: &'a [&'a [u8]], range: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
    let mut last = None;
    messages
        .iter()
        .map(move |message| &message[range.clone()])
        .filter(move |frame| last.replace(*frame) != Some(frame))
        .filter(|frame| frame.iter().any(|&byte| byte != 0))
}

impl Frames {
    /// The master's last whole indication, or its last with a configuration if there is one.
    pub fn indication(&self, profile: &Profile, messages: &[&[u8]]) -> Option<Indication> {
        let (mut pieces, mut next) = (Vec::new(), 0);
        let mut best: Option<Indication> = None;
        for bytes in changes(messages, self.range.clone()) {
            if self.codec.kind(bytes) == Some(FrameType::OpenFirst) {
                (pieces, next) = (Vec::new(), 0);
            }
            let Ok(frame) = self.codec.verify(bytes, self.id, next) else { continue };
            next += 1;
            if frame.kind != FrameType::OpenPoll {
                pieces.extend(&*frame.data);
                continue;
            }
            let indication = profile.any_opening().decode_indication(&pieces);
            let whole =
                pieces.len() >= profile.any_opening().indication_len() + indication.config_length;
            if whole
                && (indication.config_length > 0
                    || best.as_ref().is_none_or(|it| it.config.is_empty()))
            {
                best = Some(indication);
            }
        }
        best
    }
}
