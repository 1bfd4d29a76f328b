//! Tracks the frames that both sides of an ISOfast connection send, without judging them.

use std::sync::Arc;

use super::frames::{FrameReader, ParsedFrame};
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{FrameType, Indication, Profile, Response, Role};

/// Whether a frame's sequence number continues those of the frames before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Follows,
    Unknown,
    Breaks { due: u32 },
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
        let (first, second) = match self.reader.codec.kind(bytes) {
            Some(FrameType::OpenFirst) => return [Some(0), None, None, None, None],
            Some(FrameType::OpenAck) if self.last.is_none() => (Some(0), None),
            Some(FrameType::OpenAck) => (next, Some(0)),
            Some(kind) if kind.is_data() && !in_data => (self.first_data, None),
            Some(FrameType::Close | FrameType::CloseAck) => (next, self.first_data),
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
        let opens = matches!(parsed, ParsedFrame::Valid { kind: FrameType::OpenFirst, .. });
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
        match (before.map(|(kind, _)| kind), kind, &mut self.pieces) {
            (_, FrameType::OpenFirst, _) | (Some(FrameType::OpenAck), FrameType::OpenResp, _) => {
                self.pieces = Some(piece.to_vec());
            }
            (Some(_), FrameType::OpenNext | FrameType::OpenResp, Some(pieces)) => {
                pieces.extend_from_slice(piece);
            }
            _ => self.pieces = None,
        }
    }
}

#[derive(Debug)]
pub struct FrameTracker {
    profile: Arc<Profile>,
    directions: [Direction; 2],
}

impl FrameTracker {
    pub fn new(connection: &Isofast, profile: &Arc<Profile>) -> FrameTracker {
        let directions = FrameReader::pair(connection, profile).map(|reader| Direction {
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
        FrameTracker { profile: profile.clone(), directions }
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
        (direction.parsed, direction.continuity)
    }

    /// Parses a frame without advancing to it.
    pub fn peek(&self, sender: Role, bytes: &[u8]) -> (ParsedFrame, Continuity) {
        match self.is_repeat(sender, bytes) {
            true => self.current(sender),
            false => self.directions[sender as usize].read(bytes),
        }
    }

    pub fn missed_messages(&mut self, sender: Role) {
        self.directions[sender as usize].missed_messages = true;
    }

    /// Advances to a frame that is not a repeat, and returns the opening message that it completes.
    #[inline]
    pub fn advance(&mut self, sender: Role, bytes: &[u8]) -> Option<Completed> {
        let direction = &mut self.directions[sender as usize];
        (direction.parsed, direction.continuity) = direction.read(bytes);
        direction.bytes.clear();
        direction.bytes.extend_from_slice(bytes);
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
                match kind {
                    FrameType::OpenFirst => {
                        self.directions.iter_mut().for_each(|each| each.first_data = None);
                    }
                    FrameType::OpenNext | FrameType::OpenResp => {}
                    _ => return None,
                }
                return self.complete(sender);
            }
            (ParsedFrame::Valid { number, .. }, _) => direction.unexpected_number = Some(number),
            (ParsedFrame::Invalid(_), _) => {
                direction.unexpected_number =
                    direction.last.map(|(_, number)| number.wrapping_add(1));
            }
        }
        None
    }

    /// Decodes `sender`'s pieces if they are complete, and notes the first number that they choose
    /// for the other side.
    fn complete(&mut self, sender: Role) -> Option<Completed> {
        let profile = &self.profile;
        let pieces = self.directions[sender as usize].pieces.as_ref()?;
        let (completed, first_data) = match sender {
            Role::Master => {
                let header = profile.decode_indication(pieces.get(..profile.indication_len())?);
                let whole = pieces.get(..profile.indication_len() + header.config_length)?;
                let indication = Box::new(profile.decode_indication(whole));
                (Completed::Indication(indication), header.first_sequence_no)
            }
            Role::Slave => {
                let response = profile.decode_response(pieces.get(..profile.response_len())?);
                let first_data = response.first_sequence_no;
                (Completed::Response(response), first_data)
            }
        };
        self.directions[sender as usize].pieces = None;
        self.directions[sender.other() as usize].first_data = Some(first_data);
        Some(completed)
    }
}
