//! Follows the turns and the numbers of one ISOfast connection, recorded or live.

use std::sync::Arc;

use crate::isofast::wire::{Frame, FrameType, Indication, Profile, ResultCode, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No opening has been seen from its start.
    Unknown,
    Closed,
    Opening,
    Data,
}

/// What one side said in a valid frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValidFrame {
    pub kind: FrameType,
    pub ok: bool,
    pub data: Vec<u8>,
    /// With the last piece of a response.
    pub result: Option<ResultCode>,
    /// With the first OPEN_POLL.
    pub indication: Option<Box<Indication>>,
}

#[derive(Clone, Debug)]
pub struct SequenceTracker {
    profile: Arc<Profile>,
    pub phase: Phase,
    /// Each side's next number, indexed by `Role as usize`.
    pub next: [Option<u32>; 2],
    /// For each side: the number of its latest frame, if only the answer has shown it.
    pub unseen: [Option<u32>; 2],
    /// The type of the latest valid frame of either side.
    pub last: Option<FrameType>,
    pub indication: Indication,
    /// The bytes of the response so far.
    pub response: Vec<u8>,
    pieces: Vec<u8>,
    /// The latest frame was its side's first after joining, and may be older than the one before.
    may_have_crossed: bool,
}

impl SequenceTracker {
    pub fn new(profile: Arc<Profile>) -> SequenceTracker {
        SequenceTracker {
            phase: Phase::Unknown,
            next: [None; 2],
            unseen: [None; 2],
            last: None,
            indication: profile.decode_indication(&[]),
            response: Vec::new(),
            pieces: Vec::new(),
            may_have_crossed: false,
            profile,
        }
    }

    /// The number that `sender` must give a frame of this type.
    pub fn number(&self, sender: Role, kind: Option<FrameType>) -> Option<u32> {
        if kind == Some(FrameType::OpenFirst) { Some(0) } else { self.next[sender as usize] }
    }

    pub fn is_turn_of(&self, side: Role) -> bool {
        self.last.is_some_and(|kind| kind.sender() != side)
    }

    /// Whether a frame of this type, other than OPEN_FIRST, can come next.
    pub fn allows(&self, kind: FrameType) -> bool {
        use FrameType::*;
        let unanswered = self.last.filter(|last| last.sender() == Role::Master);
        match (self.phase, kind) {
            (Phase::Opening, OpenNext) => self.response.is_empty(),
            (Phase::Opening, OpenAck) => !matches!(unanswered, Some(OpenPoll | Close)),
            (Phase::Opening, OpenResp) => unanswered.is_none_or(|last| last == OpenPoll),
            (Phase::Opening | Phase::Data, CloseAck) => unanswered == Some(Close),
            (Phase::Opening, OpenPoll | Close) | (Phase::Data, DataOut | DataIn | Close) => true,
            _ => false,
        }
    }

    /// Joins a data phase whose opening is not known.
    pub fn join(&mut self) {
        (self.phase, self.next, self.last) = (Phase::Data, [None; 2], None);
    }

    pub fn take(&mut self, frame: &Frame<'_>) -> ValidFrame {
        let (Frame { kind, ok, sequence, .. }, data) = (frame.clone(), &*frame.data);
        let (own, other) = (kind.sender() as usize, kind.sender().other() as usize);
        let mut valid =
            ValidFrame { kind, ok, data: data.to_vec(), result: None, indication: None };
        // A side moves on only when it has its answer, so frames that a capture lacks can be counted.
        let skipped = sequence.wrapping_sub(self.next[own].unwrap_or(sequence));
        let sent_last = self.last.is_some_and(|last| last.sender() == kind.sender());
        let unseen = skipped.wrapping_add(sent_last.into());
        let is_countable = !(sent_last && self.may_have_crossed);
        self.next[other] =
            self.next[other].filter(|_| is_countable).map(|next| next.wrapping_add(unseen));
        self.unseen[own] = None;
        self.unseen[other] = self.next[other].filter(|_| unseen > 0).map(|it| it.wrapping_sub(1));
        self.may_have_crossed = kind.is_data() && self.next[own].is_none();
        self.next[own] = Some(sequence.wrapping_add(1));
        self.last = Some(kind);
        match kind {
            FrameType::OpenFirst => {
                (self.phase, self.next[other]) = (Phase::Opening, Some(0));
                data.clone_into(&mut self.pieces);
                self.response.clear();
            }
            FrameType::OpenNext => self.pieces.extend_from_slice(data),
            FrameType::OpenPoll if !self.pieces.is_empty() => {
                self.indication = self.profile.decode_indication(&std::mem::take(&mut self.pieces));
                valid.indication = Some(Box::new(self.indication.clone()));
            }
            FrameType::OpenResp => valid.result = self.take_response(data),
            FrameType::CloseAck => self.phase = Phase::Closed,
            _ => {}
        }
        valid
    }

    fn take_response(&mut self, piece: &[u8]) -> Option<ResultCode> {
        self.response.extend_from_slice(piece);
        if self.response.len() < self.profile.response_len() {
            return None;
        }
        let response = self.profile.decode_response(&self.response);
        self.phase = Phase::Closed;
        if response.result == ResultCode::ACCEPTED {
            self.phase = Phase::Data;
            self.next[Role::Master as usize] = Some(response.first_sequence_no);
            self.next[Role::Slave as usize] = Some(self.indication.first_sequence_no);
        }
        Some(response.result)
    }
}
