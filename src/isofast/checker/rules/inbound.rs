//! The frames that were sent to a side since the last one that it is known to have accepted.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::time::Duration;

use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::frames::{FrameReader, ParsedFrame};
use crate::isofast::wire::{FrameType, MessageFault, Purpose, Role};

const KEPT: usize = 64;

/// The inbound frame that would explain a side's new frame.
#[derive(Clone, Copy, Debug)]
pub struct ExpectedFrame {
    pub purposes: &'static [Purpose],
    /// `None` matches any number.
    pub number: Option<u32>,
}

pub const PIECE: &[Purpose] = &[Purpose::Piece];
pub const ACKNOWLEDGEMENT: &[Purpose] = &[Purpose::Acknowledgement];
pub const OF_OPENING: &[Purpose] = &[Purpose::Piece, Purpose::Acknowledgement];
pub const DATA: &[Purpose] = &[Purpose::Data];
pub const CLOSING: &[Purpose] = &[Purpose::Closing];

impl ExpectedFrame {
    /// A master's first piece.
    pub const OPENING: ExpectedFrame = ExpectedFrame::numbered(PIECE, 0);

    pub const fn numbered(purposes: &'static [Purpose], number: u32) -> ExpectedFrame {
        ExpectedFrame { purposes, number: Some(number) }
    }

    pub const fn any(purposes: &'static [Purpose]) -> ExpectedFrame {
        ExpectedFrame { purposes, number: None }
    }

    /// The types that `sender`'s frame may have.
    #[inline]
    pub fn kinds(self, sender: Role) -> impl Iterator<Item = FrameType> {
        self.purposes.iter().map(move |purpose| match (sender, purpose, self.number) {
            (Role::Master, Purpose::Piece, Some(0)) => FrameType::OPENING,
            _ => FrameType::of(sender, *purpose),
        })
    }
}

/// One frame, over all the messages in a row that carried it.
#[derive(Debug)]
pub struct InboundFrame {
    pub bytes: Vec<u8>,
    pub parsed: ParsedFrame,
    pub first: Stamp,
    pub last: Stamp,
    /// The earliest that the frame can have been sent, which is before `first` if messages are
    /// missing there.
    pub earliest: Option<Stamp>,
    /// Why the receiver must drop the whole message.
    pub message_fault: Option<MessageFault>,
    /// True if this is the frame that the side accepted last, so that the side sees it as a repeat.
    pub accepted: bool,
    /// True if the frame came in a stale, foreign or malformed message.
    pub unusable: bool,
}

impl InboundFrame {
    /// True if the frame is neither IDLE nor a repeat, so that the side must accept it or count it
    /// as bad.
    pub fn is_new(&self) -> bool {
        !self.accepted && self.parsed != ParsedFrame::Idle
    }
}

/// A part of the recording that lacks messages, in which the side may have been sent anything.
#[derive(Clone, Copy, Debug)]
pub struct CaptureGap {
    /// `None` if the gap is the time before the recording.
    pub from: Option<Stamp>,
    /// `None` until the partner is first heard.
    until: Option<Stamp>,
}

#[derive(Debug)]
pub struct InboundLog {
    pub reader: FrameReader,
    log: VecDeque<InboundFrame>,
    spare: Vec<Vec<u8>>,
    pub gap: Option<CaptureGap>,
    /// True if frames were dropped from a full log, so that the side may have accepted one that is
    /// no longer here.
    overflowed: bool,
}

impl InboundLog {
    pub fn new(reader: FrameReader) -> InboundLog {
        let gap = Some(CaptureGap { from: None, until: None });
        InboundLog { reader, log: VecDeque::new(), spare: Vec::new(), gap, overflowed: false }
    }

    /// Logs a frame, or extends the last entry if the frame repeats it.
    #[inline]
    pub fn push(
        &mut self,
        bytes: &[u8],
        parsed: ParsedFrame,
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        if let Some(last) = self.log.back_mut()
            && last.bytes == bytes
            && last.parsed == parsed
            && last.message_fault.is_some() == fault.is_some()
        {
            last.last = now;
            return;
        }
        if self.log.len() == KEPT {
            let forgotten = self.log[0].last;
            self.overflowed = true;
            self.drop_first(1);
            let gap = self.gap.get_or_insert(CaptureGap { from: None, until: Some(forgotten) });
            gap.from = None;
        }
        let earliest = match self.gap {
            Some(gap) if gap.until.is_none_or(|until| until.packet == now.packet) => gap.from,
            _ => Some(now),
        };
        let accepted = self.log.front().is_some_and(|front| front.accepted && front.bytes == bytes);
        let mut kept = self.spare.pop().unwrap_or_default();
        kept.clear();
        kept.extend_from_slice(bytes);
        let (first, last, message_fault) = (now, now, fault);
        self.log.push_back(InboundFrame {
            bytes: kept,
            parsed,
            first,
            last,
            earliest,
            message_fault,
            accepted,
            unusable: false,
        });
    }

    pub fn push_unusable(
        &mut self,
        bytes: &[u8],
        parsed: ParsedFrame,
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        self.push(bytes, parsed, now, fault);
        if let Some(entry) = self.log.back_mut().filter(|entry| entry.first.packet == now.packet) {
            entry.unusable = true;
        }
    }

    pub fn note_gap(&mut self, from: Option<Stamp>, until: Stamp) {
        let from = self.gap.map_or(from, |gap| gap.from);
        self.gap = Some(CaptureGap { from, until: Some(until) });
    }

    /// Forgets the gap once the side has sent a message more than `lag` after it, since any
    /// reaction to the gap would have shown by then.
    #[inline]
    pub fn expire_gap(&mut self, now: Stamp, lag: Duration, own_recording: bool) {
        match &mut self.gap {
            Some(CaptureGap { until: until @ None, .. }) if own_recording => *until = Some(now),
            Some(CaptureGap { until: Some(until), .. }) if now.at_least_after(*until) > lag => {
                self.gap = None;
            }
            _ => {}
        }
    }

    pub fn has_gap(&self) -> bool {
        self.gap.is_some()
    }

    /// Drops the entries that ended more than `age` ago, but never the current one.
    pub fn forget_older(&mut self, now: Stamp, age: Duration) {
        while self.log.len() > 1 && now.at_least_after(self.log[0].last) > age {
            self.drop_first(1);
            self.overflowed = false;
        }
    }

    /// A side that closes forgets its last accepted frame.
    pub fn forget_accepted(&mut self) {
        self.log.iter_mut().for_each(|entry| entry.accepted = false);
    }

    #[inline]
    fn drop_first(&mut self, count: usize) {
        for _ in 0..count {
            self.spare.extend(self.log.pop_front().map(|entry| entry.bytes));
        }
    }

    #[inline]
    pub fn meets(&self, entry: &InboundFrame, expected: ExpectedFrame) -> bool {
        let ParsedFrame::Valid { kind, number } = entry.parsed else { return false };
        entry.message_fault.is_none()
            && expected.kinds(self.reader.sender).any(|it| it == kind)
            && expected.number.is_none_or(|due| self.reader.is_numbered(&entry.bytes, number, due))
    }

    #[inline]
    pub fn position(&self, expected: ExpectedFrame) -> Option<usize> {
        self.log.iter().position(|entry| self.meets(entry, expected))
    }

    pub fn find(&self, expected: ExpectedFrame) -> Option<&InboundFrame> {
        self.position(expected).map(|index| &self.log[index])
    }

    /// Finds `count` frames in order, numbered from `first`, and returns the index of the last.
    pub fn run(&self, purposes: &'static [Purpose], first: u32, count: u32) -> Option<usize> {
        (0..count).try_fold(0, |from, step| {
            let expected = ExpectedFrame::numbered(purposes, first.wrapping_add(step));
            Some(from + self.log.range(from..).position(|entry| self.meets(entry, expected))?)
        })
    }

    /// The data of the frame that matches `expected`. `None` if different frames match.
    pub fn only_data(&self, expected: ExpectedFrame) -> Option<Cow<'_, [u8]>> {
        let mut candidates = self.log.iter().filter(|entry| self.meets(entry, expected));
        let first = &candidates.next()?.bytes;
        (!self.overflowed && candidates.all(|other| other.bytes == *first))
            .then(|| self.reader.codec.data(first))
    }

    /// Marks the frame at `index` as accepted, and drops those before it.
    #[inline]
    pub fn accept(&mut self, index: usize) -> &InboundFrame {
        self.drop_first(index);
        self.overflowed = false;
        let first = self.log[0].first;
        if self.gap.and_then(|it| it.until).is_some_and(|until| until.order <= first.order) {
            self.gap = None;
        }
        for later in 1..self.log.len() {
            self.log[later].accepted = self.log[later].bytes == self.log[0].bytes;
        }
        self.log[0].accepted = true;
        &self.log[0]
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &InboundFrame> + ExactSizeIterator {
        self.log.iter()
    }

    pub fn current(&self) -> Option<&InboundFrame> {
        self.log.back()
    }

    pub fn last_new(&self) -> Option<&InboundFrame> {
        self.log.iter().rfind(|entry| entry.is_new())
    }

    /// Whether a new frame matches `expected`. After an overflow the answer is always yes.
    pub fn has_new(&self, expected: ExpectedFrame) -> bool {
        self.overflowed
            || self.log.iter().any(|entry| entry.is_new() && self.meets(entry, expected))
    }

    /// Whether a side that waits for `expected` was sent a frame that allows it to close.
    pub fn justifies_closing(&self, expected: Option<ExpectedFrame>) -> bool {
        let is_clean = |entry: &InboundFrame| match entry.parsed {
            ParsedFrame::Valid { kind, .. } if !kind.is_data() => {
                !self.reader.codec.ok(&entry.bytes)
                    && !self.reader.has_unused_data(kind, &entry.bytes)
            }
            _ => true,
        };
        let is_due =
            |entry| expected.is_some_and(|expected| self.meets(entry, expected)) && is_clean(entry);
        // Once the due frame is accepted, any other is bad, even the one that was a repeat before.
        let mut fresh = (self.log.iter().skip_while(|entry| !entry.is_new()))
            .filter(|entry| entry.parsed != ParsedFrame::Idle);
        let first = fresh.next();
        // What only claims to be an idle frame may be a damaged one of another type.
        let is_odd_idle = |entry: &InboundFrame| {
            entry.parsed == ParsedFrame::Idle && !self.reader.codec.is_plain_idle(&entry.bytes)
        };
        first.is_some_and(|first| !is_due(first) || fresh.any(|it| it.bytes != first.bytes))
            || self.log.iter().skip_while(|entry| !entry.accepted).any(is_odd_idle)
    }

    /// The frame that the side is known to have accepted last.
    pub fn accepted(&self) -> Option<&InboundFrame> {
        self.log.front().filter(|entry| entry.accepted)
    }

    /// Whether the side was sent an idle frame after the frame that it accepted last.
    pub fn idled_since_accepted(&self) -> bool {
        self.accepted().is_some() && self.log.iter().any(|entry| entry.parsed == ParsedFrame::Idle)
    }
}
