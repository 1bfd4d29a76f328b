//! Reads both directions of a connection from outside, under any profile.
//!
//! An observer cannot know which frames their receiver took. The tracker therefore keeps the last
//! few states that the connection may be in, and reads each frame against all of them. Where frames
//! recur, several states would fit, so a frame that is not the next one is left unknown.

use std::collections::VecDeque;
use std::fmt;

use super::frame::Frame;
use super::session::Session;
use super::terms::{FrameType, Purpose, Role};

const STATES_KEPT: usize = 8;
/// How many unseen frames of one side a gap in the recording is searched for.
const LONGEST_GAP: u32 = 16;
/// The slips of the count that are told from corruption.
const SLIPS: [i32; 5] = [0, 1, -1, 2, -2];

/// An error for which every receiver must reject a frame, whatever its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    Crc,
    ConnectionId(u64),
    Type(u64),
    Reserved,
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FrameError::Crc => f.write_str("a wrong CRC"),
            FrameError::ConnectionId(id) => write!(f, "the ConnectionId {id}"),
            FrameError::Type(code) => write!(f, "the undefined type {code:#X}"),
            FrameError::Reserved => f.write_str("wrong constant bits"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParsedFrame {
    Idle,
    /// Valid for a receiver that expects this type and number.
    Valid {
        kind: FrameType,
        number: u32,
    },
    Invalid(FrameError),
    /// It depends on frames that were not seen.
    Unknown,
}

impl ParsedFrame {
    pub fn starts_opening(self) -> bool {
        matches!(self, ParsedFrame::Valid { kind, .. } if kind.starts_opening())
    }
}

/// A parsed frame, and what it does to the connection.
#[derive(Clone, Debug)]
pub struct Tracked {
    pub parsed: ParsedFrame,
    /// The number that was due, if the frame is valid but is not the one that was due.
    pub due: Option<u32>,
    /// The connection's state before the frame, and the frame as read in that state.
    valid: Option<(usize, Frame<'static>)>,
}

type SeenFrame = (Role, Vec<u8>, ParsedFrame);

#[derive(Clone, Debug)]
pub struct Tracker {
    /// The likeliest first. Each but the very first has the frame that led to it.
    states: VecDeque<(Session, Option<SeenFrame>)>,
    /// By sender: its frame as it stands.
    showing: [(Vec<u8>, ParsedFrame); 2],
    /// By sender: frames of its may be missing since the last that was verified.
    lost: [bool; 2],
    /// Nothing is ever missing, and nothing is out of order.
    complete: bool,
    /// The state in which the latest valid frame was sent.
    before: Session,
}

impl Tracker {
    pub fn new(session: Session) -> Tracker {
        Tracker {
            states: [(session.clone(), None)].into(),
            showing: [(); 2].map(|()| (Vec::new(), ParsedFrame::Idle)),
            lost: [true; 2],
            complete: false,
            before: session,
        }
    }

    /// For a recording made by one of the two sides, where an answer never precedes its question.
    pub fn own_recording(session: Session) -> Tracker {
        Tracker { complete: true, ..Tracker::new(session) }
    }

    /// The connection after the latest valid frame.
    pub fn session(&self) -> &Session {
        &self.states[0].0
    }

    /// The connection before the latest valid frame, in which that frame can be encoded again.
    pub fn session_before(&self) -> &Session {
        &self.before
    }

    /// `sender`'s latest frame. A new opening can give the slave's another meaning.
    pub fn current(&self, sender: Role) -> ParsedFrame {
        self.showing[sender as usize].1
    }

    /// Some of `sender`'s messages are missing here.
    pub fn missed(&mut self, sender: Role) {
        self.lost[sender as usize] = true;
    }

    /// Reads `sender`'s frame of a new message, and moves on.
    pub fn follow(&mut self, sender: Role, bytes: &[u8]) -> ParsedFrame {
        let (shown, parsed) = &self.showing[sender as usize];
        if shown == bytes { *parsed } else { self.follow_changed(sender, bytes).parsed }
    }

    /// The same for a frame that differs from `sender`'s last.
    pub fn follow_changed(&mut self, sender: Role, bytes: &[u8]) -> Tracked {
        let mut tracked = self.peek(sender, bytes);
        match &tracked.valid {
            Some((state, frame)) => {
                self.lost[sender as usize] = false;
                self.advance(self.states[*state].0.clone(), sender, frame, bytes, tracked.parsed);
                if frame.kind.starts_opening() {
                    self.take_standing_answer();
                }
            }
            None if tracked.parsed == ParsedFrame::Unknown => {
                self.lost = [true; 2];
                tracked.parsed = self.rejoin(sender, bytes);
            }
            None => {}
        }
        let (shown, parsed) = &mut self.showing[sender as usize];
        bytes.clone_into(shown);
        *parsed = tracked.parsed;
        tracked
    }

    /// Reads a frame without moving on to it.
    pub fn peek(&self, sender: Role, bytes: &[u8]) -> Tracked {
        let (session, plain) =
            (self.session(), |parsed| Tracked { parsed, due: None, valid: None });
        let codec = session.codec(sender);
        if codec.is_plain_idle(bytes) {
            return plain(ParsedFrame::Idle);
        }
        let (due, recur) = (session.next(sender).1, session.frames_recur());
        for (index, (state, _)) in self.states.iter().enumerate() {
            let is_placed =
                |frame: &Frame<'_>| !(recur && state.is_unopened()) || frame.kind.starts_opening();
            if let Some(frame) = valid_next(state, sender, bytes).filter(is_placed) {
                let parsed = ParsedFrame::Valid { kind: frame.kind, number: frame.sequence };
                let frame = Frame { data: frame.data.into_owned().into(), ..frame };
                return Tracked { parsed, due: None, valid: Some((index, frame)) };
            }
            if recur {
                break;
            }
            // A frame that has been seen leads nowhere new, unless it is due again.
            let mut seen = self.states.iter().filter_map(|(_, led_here)| led_here.as_ref());
            if index == 0
                && let Some((.., parsed)) = seen.find(|it| it.0 == sender && it.1 == bytes)
            {
                return plain(*parsed);
            }
        }
        if codec.is_idle(bytes) {
            return plain(ParsedFrame::Idle);
        }
        if codec.kind(bytes).is_none() {
            return plain(ParsedFrame::Invalid(self.error_in(sender, bytes)));
        }
        // A code that both directions share is read as the sender's.
        let slipped = |slip: i32| {
            let number = Some(due.wrapping_add_signed(slip));
            (session.verify(sender, bytes, |kind| number.filter(|_| kind.sender() == sender)))
                .or_else(|| session.verify(sender, bytes, |_| number))
        };
        let slipped = (!self.is_in_doubt(sender)).then(|| SLIPS.into_iter().find_map(slipped));
        if slipped.as_ref().is_none_or(|frame| recur && frame.is_some()) {
            plain(ParsedFrame::Unknown)
        } else if let Some(frame) = slipped.flatten() {
            let parsed = ParsedFrame::Valid { kind: frame.kind, number: frame.sequence };
            Tracked { parsed, due: Some(due), valid: None }
        } else {
            plain(ParsedFrame::Invalid(self.error_in(sender, bytes)))
        }
    }

    /// Whether a frame that fits no state may yet be right.
    fn is_in_doubt(&self, sender: Role) -> bool {
        let [(_, master), (_, slave)] = &self.showing;
        // A master that takes a leftover answer goes on before its first piece has been sent.
        let skipped_first = sender == Role::Master
            && *master == ParsedFrame::Idle
            && matches!(slave, ParsedFrame::Valid { number: 0, .. });
        // After a gap the counts no longer tell whose turn it is.
        let sent_last = self.states[0].1.as_ref().is_some_and(|(side, ..)| *side == sender);
        let early = !self.complete && (sent_last || self.session().turn() != sender);
        self.lost.contains(&true) || skipped_first || early
    }

    fn error_in(&self, sender: Role, bytes: &[u8]) -> FrameError {
        let codec = self.session().codec(sender);
        match (codec.foreign_id(bytes), codec.layout()) {
            (Some(id), _) => FrameError::ConnectionId(id),
            (_, Some(placed)) if placed.kind(bytes).is_none() => {
                FrameError::Type(placed.slots.kind.get(bytes))
            }
            (_, Some(placed)) if !placed.constants.hold_in(bytes) => FrameError::Reserved,
            _ => FrameError::Crc,
        }
    }

    fn advance(
        &mut self,
        mut state: Session,
        sender: Role,
        frame: &Frame<'_>,
        bytes: &[u8],
        parsed: ParsedFrame,
    ) {
        self.before = state.clone();
        state.advance(sender, frame, bytes);
        let oldest = if self.states.len() == STATES_KEPT { self.states.pop_back() } else { None };
        let mut kept = oldest.and_then(|(_, led_here)| led_here).map_or(Vec::new(), |it| it.1);
        bytes.clone_into(&mut kept);
        self.states.push_front((state, Some((sender, kept, parsed))));
    }

    /// A slave whose frame already answers a new first piece does not change it.
    fn take_standing_answer(&mut self) {
        let (bytes, before) = (self.showing[Role::Slave as usize].0.clone(), self.before.clone());
        let (due, number) = self.session().next(Role::Slave);
        if let Some(frame) =
            self.session().verify(Role::Slave, &bytes, |it| (it == due).then_some(number))
        {
            let parsed = ParsedFrame::Valid { kind: frame.kind, number: frame.sequence };
            self.advance(self.session().clone(), Role::Slave, &frame, &bytes, parsed);
            (self.before, self.showing[Role::Slave as usize].1) = (before, parsed);
        }
    }

    /// Looks for the place of a data frame after a gap. Failing that, takes the frame on trust,
    /// so that the next ones can confirm it.
    fn rejoin(&mut self, sender: Role, bytes: &[u8]) -> ParsedFrame {
        let mut state = self.session().clone();
        if !state.codec(sender).kind(bytes).is_some_and(FrameType::is_data) {
            return ParsedFrame::Unknown;
        }
        for _ in 0..if state.is_in_data() { LONGEST_GAP } else { 0 } {
            state.skip(sender, 1);
            if let Some(frame) = valid_next(&state, sender, bytes) {
                let parsed = match state.frames_recur() {
                    true => ParsedFrame::Unknown,
                    false => ParsedFrame::Valid { kind: frame.kind, number: frame.sequence },
                };
                self.advance(state, sender, &frame, bytes, parsed);
                return parsed;
            }
        }
        let mut joined = self.session().clone();
        joined.join(sender, bytes);
        let (kind, sequence) = joined.next(sender);
        let frame = Frame::new(joined.id(), kind, sequence, &[]);
        self.advance(joined, sender, &frame, bytes, ParsedFrame::Unknown);
        ParsedFrame::Unknown
    }
}

impl Tracked {
    /// The frame, if it is the next one of its connection.
    pub fn frame(&self) -> Option<&Frame<'static>> {
        self.valid.as_ref().map(|(_, frame)| frame)
    }
}

/// The frame in `bytes`, if `sender` may send it next in this state.
fn valid_next<'a>(state: &Session, sender: Role, bytes: &'a [u8]) -> Option<Frame<'a>> {
    let (next, number) = state.next(sender);
    let in_turn = state.turn() == sender || next.is_data();
    state.verify(sender, bytes, |kind| match kind.purpose() {
        _ if kind.sender() != sender => None,
        _ if kind.starts_opening() => Some(0),
        Purpose::Closing => Some(number),
        // An indication may be too short or too long, so a piece and a poll can both come next.
        purpose => (in_turn && (purpose == Purpose::Data) == next.is_data()).then_some(number),
    })
}
