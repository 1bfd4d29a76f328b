//! The harness's frames of one connection, in a form that holds for any sequence numbers.

use super::progress::ValidFrame;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Frame, FrameType, Indication, Profile, Purpose, Response, ResultCode, Role, Session,
};

/// The random bits of a made-up opening's first numbers. Any will do, since the device is told.
const FIRST_NUMBER_BITS: u32 = 0x1507_E570;

#[derive(Clone, Debug)]
pub enum Action {
    Valid(Content),
    /// A frame whose number is `ahead` of the due one. It is encoded afresh from `bytes`, and then
    /// XORed with `damage`.
    Invalid {
        bytes: Vec<u8>,
        ahead: u32,
        damage: Vec<u8>,
    },
    /// The last valid frame once more, after something else.
    Again,
    Idle,
    /// Nothing is sent. The entry only waits for the device's last reply.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Content {
    pub kind: FrameType,
    pub ok: bool,
    pub last: bool,
    /// `None` for what the profile puts into an acknowledgement, which may echo the live device.
    pub data: Option<Vec<u8>>,
    /// For a piece of a response: all of that response, and the first number that it answered.
    pub response: Option<(Response, u32)>,
}

impl Content {
    /// `before` is the session in which the frame was sent.
    pub fn of(frame: &Frame<'_>, before: &Session) -> Content {
        let is_filler = frame.kind.purpose() == Purpose::Acknowledgement && {
            let filler = before.empty_frame(frame.kind.sender(), Purpose::Acknowledgement).data;
            frame.data.iter().zip(filler.iter().chain(std::iter::repeat(&0))).all(|(a, b)| a == b)
        };
        let data = (!is_filler).then(|| frame.data.to_vec());
        Content { kind: frame.kind, ok: frame.ok, last: frame.last, data, response: None }
    }
}

/// One change of the harness's frame.
#[derive(Clone, Debug)]
pub struct ScheduledFrame {
    pub action: Action,
    /// Which of its IsoTE connection's new messages first carries the frame.
    pub slot: usize,
    /// Wireshark's number of that message.
    pub frame: u64,
    /// What the recorded device had sent since the harness's frame before.
    pub expected_reply: Option<ValidFrame>,
    /// True for data that follows other data at the ordinary pace.
    pub steady: bool,
    /// True if the recorded device had closed before this frame came.
    pub too_late: bool,
}

impl ScheduledFrame {
    pub fn new(action: Action, expected_reply: Option<ValidFrame>) -> ScheduledFrame {
        ScheduledFrame { action, slot: 0, frame: 0, expected_reply, steady: false, too_late: false }
    }

    pub fn content(&self) -> Option<&Content> {
        if let Action::Valid(content) = &self.action { Some(content) } else { None }
    }

    pub fn kind(&self) -> Option<FrameType> {
        self.content().map(|content| content.kind)
    }

    /// Whether this is a master's first piece, or a slave's answer to one.
    pub fn starts_opening(&self) -> bool {
        let reply = self.expected_reply.as_ref().map(|reply| reply.kind);
        [reply, self.kind()].into_iter().flatten().any(FrameType::starts_opening)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub frames: Vec<ScheduledFrame>,
    /// True if the recorded device sent frames that were not valid.
    pub device_sent_invalid: bool,
    /// True if the recording has data without a whole opening, so that one was made up.
    pub opening_added: bool,
}

/// One side's frames of an opening with the bench's values, which ends in ACCEPTED. The reply that
/// is returned with them is the partner's last frame, if that comes after them all.
pub fn made_up_opening(
    profile: &Profile,
    connection: &Isofast,
    side: Role,
    with_config: bool,
) -> (Vec<ScheduledFrame>, Option<ValidFrame>) {
    let config = connection.slave_config.as_ref().filter(|_| with_config);
    let config = config.map_or(Vec::new(), |config| config.bytes.to_vec());
    let indication = Indication {
        config_length: config.len(),
        config,
        ..connection.indication(profile, FIRST_NUMBER_BITS)
    };
    let response = Response {
        result: ResultCode::ACCEPTED,
        echo: profile.dialect().echo(indication.first_sequence_no),
        first_sequence_no: profile.dialect().first_number(Role::Slave, FIRST_NUMBER_BITS),
    };
    let mut session = connection.session(profile);
    // Loading the bench has shown that the profile can hold its values.
    let encoded = session.opening().encode_indication(&indication).unwrap_or_default();
    let messages = [encoded, session.opening().encode_response(&response)];
    let (mut frames, mut reply) = (Vec::new(), None);
    // Every turn but one carries a byte or more.
    for _ in 0..2 * (messages[0].len() + messages[1].len() + 1) {
        let sender = session.turn();
        let frame = session.next_in_opening(sender, &messages[sender as usize]);
        if sender == side {
            let is_response = sender == Role::Slave && frame.kind.purpose() == Purpose::Piece;
            let response = is_response.then_some((response, indication.first_sequence_no));
            let content = Content { response, ..Content::of(&frame, &session) };
            frames.push(ScheduledFrame::new(Action::Valid(content), reply.take()));
        } else {
            reply = Some(ValidFrame::of_kind(frame.kind));
        }
        let mut bytes = vec![0; session.codec(sender).frame_len()];
        session.encode(sender, &frame, &mut bytes);
        session.advance(sender, &frame, &bytes);
        if session.response().is_some() {
            break;
        }
    }
    (frames, reply.map(|reply| ValidFrame { result: Some(ResultCode::ACCEPTED), ..reply }))
}
