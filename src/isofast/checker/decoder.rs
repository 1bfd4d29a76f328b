//! Turns datagrams into messages and frames that people can read.

use std::sync::Arc;

use super::addressing::{AddressMatch, Addressing};
use super::frames::ParsedFrame;
use super::tracker::{Completed, Continuity, FrameTracker};
use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::isofast::bench::{Bench, Module};
use crate::isofast::wire::{
    FrameType, HEADER_LEN, HeaderField, Indication, MessageCodec, MessageFault, Response, Role,
};

#[derive(Clone, Debug)]
pub struct DecodedMessage {
    pub isote: u16,
    /// The side that the message comes from, or claims to come from.
    pub sender: Role,
    /// `None` if the datagram is shorter than the header.
    pub number: Option<u32>,
    /// True if the message has the number of the one before it.
    pub resend: bool,
    /// Why a receiver drops the message. `modules` is then empty.
    pub fault: Option<MessageFault>,
    /// In Index order, up to where snaplen cut the packet.
    pub modules: Vec<DecodedModule>,
}

#[derive(Clone, Debug)]
pub struct DecodedModule {
    pub id: u16,
    pub data: Vec<u8>,
    /// `None` for an SPC.
    pub frame: Option<DecodedFrame>,
}

#[derive(Clone, Debug)]
pub struct DecodedFrame {
    pub status: FrameStatus,
    /// The type in the bytes, even in a bad frame. `None` for IDLE and undefined codes.
    pub kind: Option<FrameType>,
    /// The number under which the CRC is right.
    pub sequence: Option<u32>,
    pub ok: bool,
    /// Set in the frame that carries the last piece, as `response` is.
    pub indication: Option<Indication>,
    pub response: Option<Response>,
}

/// How a frame fits its sender's earlier frames. It does not say whether the receiver accepted the
/// frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FrameStatus {
    Valid,
    Repeat,
    Idle,
    /// It depends on earlier frames that the recording lacks.
    Unverified,
    Bad(String),
}

impl FrameStatus {
    pub fn name(&self) -> &'static str {
        match self {
            FrameStatus::Valid => "valid",
            FrameStatus::Repeat => "repeat",
            FrameStatus::Idle => "idle",
            FrameStatus::Unverified => "unverified",
            FrameStatus::Bad(_) => "bad",
        }
    }
}

struct Channel {
    codecs: [MessageCodec; 2],
    last_numbers: [Option<u32>; 2],
    /// One for each module, `None` for an SPC.
    trackers: Vec<Option<FrameTracker>>,
}

pub struct Decoder {
    bench: Arc<Bench>,
    addressing: Addressing,
    channels: Vec<Channel>,
}

impl Decoder {
    pub fn new(bench: Arc<Bench>) -> Decoder {
        let profile = &bench.profile;
        let tracker = |module: &Module| {
            module.as_isofast().map(|it| FrameTracker::new(it.session(profile), false))
        };
        let channels: Vec<Channel> = (bench.isote.iter())
            .map(|isote| Channel {
                codecs: Role::ALL.map(|sender| isote.codec(profile, sender)),
                last_numbers: [None; 2],
                trackers: isote.modules.iter().map(tracker).collect(),
            })
            .collect();
        let addressing = Addressing::new(&bench, channels.iter().map(|channel| &channel.codecs));
        Decoder { bench, addressing, channels }
    }

    /// Whether the datagram goes to one of the bench's addresses.
    pub fn covers(&self, datagram: &Datagram<'_>) -> bool {
        self.addressing.find(datagram).is_some()
    }

    /// `None` for a datagram that is not the bench's. Datagrams must come in their order.
    pub fn decode(&mut self, seen: &Seen<'_>) -> Option<DecodedMessage> {
        let found = self.addressing.find(&seen.datagram)?;
        let (isote, sender) = (&self.bench.isote[found.isote], found.sender);
        let channel = &mut self.channels[found.isote];
        let (codec, payload) = (&channel.codecs[sender as usize], seen.datagram.payload);
        let number =
            (payload.len() >= HEADER_LEN).then(|| codec.get(payload, HeaderField::Number) as u32);
        let fault = match seen.cut {
            true => codec.check(&padded(codec, payload)).err(),
            false => codec.check(payload).err(),
        };
        let mut message = DecodedMessage {
            isote: isote.id,
            sender,
            number,
            resend: false,
            fault,
            modules: vec![],
        };
        let (Some(number), None) = (number, fault) else { return Some(message) };

        let last = &mut channel.last_numbers[sender as usize];
        message.resend = *last == Some(number);
        let follows = last.is_some_and(|last| number.wrapping_sub(last) & codec.number_mask() <= 1);
        if found.matched == AddressMatch::Own {
            *last = Some(number);
        }
        for (index, (module, tracker)) in
            isote.modules.iter().zip(&mut channel.trackers).enumerate()
        {
            let bytes = payload.get(codec.frame_range(index));
            if let Some(tracker) = tracker.as_mut().filter(|_| !follows || bytes.is_none()) {
                tracker.missed_messages(sender);
            }
            message.modules.extend(bytes.map(|bytes| match tracker {
                Some(tracker) => DecodedModule {
                    id: module.id(),
                    data: tracker.reader(sender).codec.data(bytes).to_vec(),
                    frame: Some(decode_frame(tracker, sender, bytes)),
                },
                None => DecodedModule { id: module.id(), data: bytes.to_vec(), frame: None },
            }));
        }
        Some(message)
    }
}

/// Pads a message that snaplen cut to its full length, with bytes that pass the structure check.
pub(super) fn padded(codec: &MessageCodec, start: &[u8]) -> Vec<u8> {
    [start, codec.blank().get(start.len()..).unwrap_or_default()].concat()
}

fn decode_frame(tracker: &mut FrameTracker, sender: Role, bytes: &[u8]) -> DecodedFrame {
    let repeat = tracker.is_repeat(sender, bytes);
    let completed = if repeat { None } else { tracker.advance(sender, bytes) };
    let (parsed, continuity) = tracker.current(sender);
    let reader = tracker.reader(sender);
    let status = match (parsed, continuity) {
        (ParsedFrame::Idle, _) => FrameStatus::Idle,
        (ParsedFrame::Unknown, _) => FrameStatus::Unverified,
        (ParsedFrame::Invalid(error), _) => FrameStatus::Bad(error.to_string()),
        (ParsedFrame::Valid { kind, .. }, _) if kind.sender() != sender => {
            FrameStatus::Bad(format!("a type that only a {} sends", kind.sender()))
        }
        (ParsedFrame::Valid { number, .. }, Continuity::Breaks { due }) => {
            let corrupt = !reader.crc_proves && reader.distance(number, due).abs() > 0xFFFF;
            FrameStatus::Bad(match corrupt {
                true => format!("a CRC that is wrong for the number {due}"),
                false => format!("the number {number} where {due} is due"),
            })
        }
        _ if repeat => FrameStatus::Repeat,
        _ => FrameStatus::Valid,
    };
    let (indication, response) = match completed {
        Some(Completed::Indication(indication)) => (Some(*indication), None),
        Some(Completed::Response(response)) => (None, Some(response)),
        None => (None, None),
    };
    DecodedFrame {
        status,
        kind: match parsed {
            ParsedFrame::Valid { kind, .. } => Some(kind),
            _ => reader.codec.kind(bytes).filter(|_| parsed != ParsedFrame::Idle),
        },
        sequence: match parsed {
            ParsedFrame::Valid { number, .. } => Some(number),
            _ => None,
        },
        ok: reader.codec.ok(bytes),
        indication,
        response,
    }
}
