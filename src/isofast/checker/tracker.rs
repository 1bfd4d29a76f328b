//! Tracks the frames that both sides of an ISOfast connection send, without judging them.

use super::frames::{FrameReader, ParsedFrame};
use crate::isofast::wire::{FrameType, Indication, Purpose, Response, Role, Session, Tracker};

/// Whether a frame's sequence number continues those of the frames before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Follows,
    Unknown,
    Breaks { due: u32 },
}

impl Continuity {
    fn unless(due: Option<u32>) -> Continuity {
        due.map_or(Continuity::Follows, |due| Continuity::Breaks { due })
    }
}

/// The opening message whose last piece a frame carries.
#[derive(Clone, Debug)]
pub enum Completed {
    Indication(Box<Indication>),
    Response(Response),
}

#[derive(Debug)]
struct Direction {
    reader: FrameReader,
    bytes: Vec<u8>,
    parsed: ParsedFrame,
    continuity: Continuity,
    /// The type and number of the last frame that was valid and in sequence.
    last: Option<(FrameType, u32)>,
    /// The number of an invalid or out-of-sequence frame that came after `last`.
    unexpected_number: Option<u32>,
    /// The number that the receiver chose for the first DATA frame.
    first_data: Option<u32>,
    /// The indication or response so far. `None` once it is complete, or if a piece is missing.
    pieces: Option<Vec<u8>>,
    missed_messages: bool,
}

impl Direction {
    /// The sequence numbers that the frame may be expected to have, likeliest first.
    #[inline]
    fn likely_numbers(&self, bytes: &[u8]) -> [Option<u32>; 5] {
        let last = self.last.map(|(_, number)| number);
        let next = last.map(|number| number.wrapping_add(1));
        let in_data = self.last.is_some_and(|(kind, _)| kind.is_data());
        let kind = self.reader.codec.kind(bytes);
        if kind.is_some_and(FrameType::starts_opening) {
            return [Some(0), None, None, None, None];
        }
        let (first, second) = match kind.map(|kind| (kind.sender(), kind.purpose())) {
            Some((Role::Slave, Purpose::Acknowledgement)) if self.last.is_none() => (Some(0), None),
            Some((Role::Slave, Purpose::Acknowledgement)) => (next, Some(0)),
            Some((_, Purpose::Data)) if !in_data => (self.first_data, None),
            Some((_, Purpose::Closing)) => (next, self.first_data),
            _ => (next, None),
        };
        // An out-of-sequence frame may have been a jump, an insertion, or the next frame corrupted.
        let after =
            |number: Option<u32>| self.unexpected_number.and(number).map(|it| it.wrapping_add(1));
        [
            first,
            second,
            after(self.unexpected_number),
            self.unexpected_number.and(last),
            after(next),
        ]
    }

    /// Parses a frame under the likely numbers first, and otherwise recovers its number from the
    /// CRC.
    #[inline]
    fn read(&self, bytes: &[u8]) -> (ParsedFrame, Continuity) {
        let likely = self.likely_numbers(bytes);
        for number in likely.into_iter().flatten() {
            if let Some(kind) = self.reader.verifies(bytes, number) {
                return (ParsedFrame::Valid { kind, number }, Continuity::Follows);
            }
        }
        let parsed = self.reader.read(bytes);
        let opens = parsed.starts_opening();
        match likely[0].filter(|_| opens || self.reader.exact && !self.missed_messages) {
            Some(due) => (parsed, Continuity::Breaks { due }),
            None => (parsed, Continuity::Unknown),
        }
    }

    /// Adds a frame's piece to the indication or response, or discards the pieces if one is
    /// missing.
    fn collect(&mut self, kind: FrameType, number: u32) {
        let before = self.last.filter(|(_, last)| last.wrapping_add(1) == number);
        let piece = self.reader.codec.data(&self.bytes);
        match (before.map(|(kind, _)| kind.purpose()), kind.purpose(), &mut self.pieces) {
            _ if kind.starts_opening() => self.pieces = Some(piece.to_vec()),
            (Some(Purpose::Acknowledgement), Purpose::Piece, _) if kind.sender() == Role::Slave => {
                self.pieces = Some(piece.to_vec());
            }
            (Some(_), Purpose::Piece, Some(pieces)) => pieces.extend_from_slice(&piece),
            _ => self.pieces = None,
        }
    }
}

#[derive(Debug)]
pub struct FrameTracker {
    session: Session,
    directions: [Direction; 2],
    /// Reads the frames where the profile lets them depend on earlier ones. Frames that stand
    /// alone are read by `Direction`, which is quicker and is never at a loss after a gap.
    with_history: Option<Box<Tracker>>,
}

impl FrameTracker {
    pub fn new(session: Session, own_recording: bool) -> FrameTracker {
        let directions = FrameReader::pair(&session).map(|reader| Direction {
            reader,
            bytes: Vec::new(),
            parsed: ParsedFrame::Idle,
            continuity: Continuity::Unknown,
            last: None,
            unexpected_number: None,
            first_data: None,
            pieces: None,
            missed_messages: true,
        });
        let tracker = if own_recording { Tracker::own_recording } else { Tracker::new };
        let with_history = session.needs_history().then(|| Box::new(tracker(session.clone())));
        FrameTracker { session, directions, with_history }
    }

    pub fn needs_history(&self) -> bool {
        self.with_history.is_some()
    }

    pub fn reader(&self, sender: Role) -> &FrameReader {
        &self.directions[sender as usize].reader
    }

    #[inline]
    pub fn is_repeat(&self, sender: Role, bytes: &[u8]) -> bool {
        self.directions[sender as usize].bytes == bytes
    }

    /// The result for the last frame that `advance` was given.
    #[inline]
    pub fn current(&self, sender: Role) -> (ParsedFrame, Continuity) {
        let direction = &self.directions[sender as usize];
        let parsed = self.with_history.as_ref().map_or(direction.parsed, |it| it.current(sender));
        (parsed, direction.continuity)
    }

    /// Parses a frame without advancing to it.
    pub fn peek(&self, sender: Role, bytes: &[u8]) -> (ParsedFrame, Continuity) {
        match &self.with_history {
            _ if self.is_repeat(sender, bytes) => self.current(sender),
            Some(tracker) => {
                let tracked = tracker.peek(sender, bytes);
                (tracked.parsed, Continuity::unless(tracked.due))
            }
            None => self.directions[sender as usize].read(bytes),
        }
    }

    pub fn missed_messages(&mut self, sender: Role) {
        self.directions[sender as usize].missed_messages = true;
        self.with_history.iter_mut().for_each(|tracker| tracker.missed(sender));
    }

    /// Advances to a frame that is not a repeat, and returns the opening message that it completes.
    #[inline]
    pub fn advance(&mut self, sender: Role, bytes: &[u8]) -> Option<Completed> {
        let direction = &mut self.directions[sender as usize];
        direction.bytes.clear();
        direction.bytes.extend_from_slice(bytes);
        if let Some(tracker) = &mut self.with_history {
            let tracked = tracker.follow_changed(sender, bytes);
            direction.continuity = Continuity::unless(tracked.due);
            return tracked.frame().and_then(|_| completed(tracker));
        }
        (direction.parsed, direction.continuity) = direction.read(bytes);
        match (direction.parsed, direction.continuity) {
            (ParsedFrame::Idle, _) => (direction.last, direction.unexpected_number) = (None, None),
            (ParsedFrame::Valid { kind, number }, Continuity::Follows | Continuity::Unknown)
                if kind.sender() == sender =>
            {
                if !kind.is_data() {
                    direction.collect(kind, number);
                }
                (direction.last, direction.unexpected_number) = (Some((kind, number)), None);
                direction.missed_messages = false;
                if kind.starts_opening() {
                    self.directions.iter_mut().for_each(|each| each.first_data = None);
                }
                return (kind.purpose() == Purpose::Piece).then(|| self.complete(sender)).flatten();
            }
            (ParsedFrame::Valid { number, .. }, _) => direction.unexpected_number = Some(number),
            (ParsedFrame::Invalid(_) | ParsedFrame::Unknown, _) => {
                direction.unexpected_number =
                    direction.last.map(|(_, number)| number.wrapping_add(1));
            }
        }
        None
    }

    /// Decodes `sender`'s pieces if they are complete, and notes the first number that they choose
    /// for the other side.
    fn complete(&mut self, sender: Role) -> Option<Completed> {
        let codec = self.session.opening();
        let pieces = self.directions[sender as usize].pieces.as_ref()?;
        let (completed, first_data) = match sender {
            Role::Master => {
                let indication = codec.decode_indication(pieces.get(..codec.needed_len(pieces))?);
                let first_data = indication.first_sequence_no;
                (Completed::Indication(Box::new(indication)), first_data)
            }
            Role::Slave => {
                let response = codec.whole_response(pieces)?;
                let first_data = response.first_sequence_no;
                (Completed::Response(response), first_data)
            }
        };
        self.directions[sender as usize].pieces = None;
        self.directions[sender.other() as usize].first_data = Some(first_data);
        Some(completed)
    }
}

/// The opening message that the tracker's latest valid frame made whole.
fn completed(tracker: &Tracker) -> Option<Completed> {
    let (before, after) = (tracker.session_before(), tracker.session());
    let response = after.response().filter(|_| before.response().is_none());
    let indication = after.indication().filter(|it| before.indication() != Some(it));
    (response.copied().map(Completed::Response))
        .or_else(|| Some(Completed::Indication(Box::new(indication?.clone()))))
}
