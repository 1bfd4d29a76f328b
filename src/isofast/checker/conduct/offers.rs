//! The frames that were sent to a side since the last one that it is known to have taken.

use std::collections::VecDeque;
use std::time::Duration;

use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::frames::{FrameReader, Reading};
use crate::isofast::wire::{FrameType, MessageFault};

const KEPT: usize = 64;

/// The frame that would explain a step.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    pub kinds: &'static [FrameType],
    /// `None` for any.
    pub number: Option<u32>,
}

impl Need {
    pub const OPENING: Need = Need::numbered(&[FrameType::OpenFirst], 0);

    pub const fn numbered(kinds: &'static [FrameType], number: u32) -> Need {
        Need { kinds, number: Some(number) }
    }

    pub const fn any(kinds: &'static [FrameType]) -> Need {
        Need { kinds, number: None }
    }
}

/// One frame, over all the messages in a row that carried it.
#[derive(Debug)]
pub struct Offer {
    pub bytes: Vec<u8>,
    pub reading: Reading,
    pub first: Stamp,
    pub last: Stamp,
    /// The earliest that it can have been sent. Before `first` if messages are missing there.
    pub earliest: Option<Stamp>,
    /// Why its whole message must be dropped.
    pub message_fault: Option<MessageFault>,
    /// The side took this frame last, so to it this is a repeat.
    pub taken: bool,
    /// It came in a message that was overtaken or is not well-formed.
    pub aside: bool,
}

impl Offer {
    /// Neither IDLE nor a repeat, so the side must either take it or count it as bad.
    pub fn is_fresh(&self) -> bool {
        !self.taken && self.reading != Reading::Idle
    }
}

/// A stretch in which the side may have been sent anything.
#[derive(Clone, Copy, Debug)]
pub struct BlindSpot {
    /// `None` is the time before the recording.
    pub from: Option<Stamp>,
    /// `None` until the partner is first heard.
    until: Option<Stamp>,
}

#[derive(Debug)]
pub struct Offers {
    pub reader: FrameReader,
    log: VecDeque<Offer>,
    spare: Vec<Vec<u8>>,
    pub blind_spot: Option<BlindSpot>,
    /// There were too many to keep, so the side may have taken one that is no longer here.
    overflowed: bool,
}

impl Offers {
    pub fn new(reader: FrameReader) -> Offers {
        let blind_spot = Some(BlindSpot { from: None, until: None });
        Offers { reader, log: VecDeque::new(), spare: Vec::new(), blind_spot, overflowed: false }
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8], reading: Reading, now: Stamp, fault: Option<MessageFault>) {
        if let Some(last) = self.log.back_mut()
            && last.bytes == bytes
            && last.message_fault.is_some() == fault.is_some()
        {
            last.last = now;
            return;
        }
        if self.log.len() == KEPT {
            let forgotten = self.log[0].last;
            self.overflowed = true;
            self.drop_first(1);
            let spot =
                self.blind_spot.get_or_insert(BlindSpot { from: None, until: Some(forgotten) });
            spot.from = None;
        }
        let earliest = match self.blind_spot {
            Some(spot) if spot.until.is_none_or(|until| until.frame == now.frame) => spot.from,
            _ => Some(now),
        };
        let taken = self.log.front().is_some_and(|front| front.taken && front.bytes == bytes);
        let mut kept = self.spare.pop().unwrap_or_default();
        kept.clear();
        kept.extend_from_slice(bytes);
        let (first, last, message_fault) = (now, now, fault);
        self.log.push_back(Offer {
            bytes: kept,
            reading,
            first,
            last,
            earliest,
            message_fault,
            taken,
            aside: false,
        });
    }

    pub fn put_aside(
        &mut self,
        bytes: &[u8],
        reading: Reading,
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        self.put(bytes, reading, now, fault);
        if let Some(offer) = self.log.back_mut().filter(|offer| offer.first.frame == now.frame) {
            offer.aside = true;
        }
    }

    pub fn blind(&mut self, from: Option<Stamp>, until: Stamp) {
        let from = self.blind_spot.map_or(from, |spot| spot.from);
        self.blind_spot = Some(BlindSpot { from, until: Some(until) });
    }

    /// The side has shown its state at `now`, so it is done with what it was sent `lag` before.
    #[inline]
    pub fn close_blind_spot(&mut self, now: Stamp, lag: Duration, first_hand: bool) {
        match &mut self.blind_spot {
            Some(BlindSpot { until: until @ None, .. }) if first_hand => *until = Some(now),
            Some(BlindSpot { until: Some(until), .. }) if now.at_least_after(*until) > lag => {
                self.blind_spot = None;
            }
            _ => {}
        }
    }

    pub fn is_blind(&self) -> bool {
        self.blind_spot.is_some()
    }

    /// Drops the offers that ended more than `age` ago, but never the current one.
    pub fn forget_older(&mut self, now: Stamp, age: Duration) {
        while self.log.len() > 1 && now.at_least_after(self.log[0].last) > age {
            self.drop_first(1);
            self.overflowed = false;
        }
    }

    /// A side that closes forgets its last accepted frame.
    pub fn forget_taken(&mut self) {
        self.log.iter_mut().for_each(|offer| offer.taken = false);
    }

    #[inline]
    fn drop_first(&mut self, count: usize) {
        for _ in 0..count {
            self.spare.extend(self.log.pop_front().map(|offer| offer.bytes));
        }
    }

    #[inline]
    pub fn meets(&self, offer: &Offer, need: Need) -> bool {
        let Reading::Sound { kind, number } = offer.reading else { return false };
        offer.message_fault.is_none()
            && need.kinds.contains(&kind)
            && need.number.is_none_or(|due| self.reader.is_numbered(&offer.bytes, number, due))
    }

    #[inline]
    pub fn position(&self, need: Need) -> Option<usize> {
        self.log.iter().position(|offer| self.meets(offer, need))
    }

    pub fn find(&self, need: Need) -> Option<&Offer> {
        self.position(need).map(|index| &self.log[index])
    }

    /// Where the last of `count` frames in a row is, numbered from `first`.
    pub fn run(&self, kinds: &'static [FrameType], first: u32, count: u32) -> Option<usize> {
        (0..count).try_fold(0, |from, step| {
            let need = Need::numbered(kinds, first.wrapping_add(step));
            Some(from + self.log.range(from..).position(|offer| self.meets(offer, need))?)
        })
    }

    /// The data of the frame that meets `need`, unless several do that differ.
    pub fn only_data(&self, need: Need) -> Option<&[u8]> {
        let mut candidates = self.log.iter().filter(|offer| self.meets(offer, need));
        let first = &candidates.next()?.bytes;
        (!self.overflowed && candidates.all(|other| other.bytes == *first))
            .then(|| self.reader.codec.data(first))
    }

    /// The side took the offer at `index`, so it is past all before it.
    #[inline]
    pub fn take(&mut self, index: usize) -> &Offer {
        self.drop_first(index);
        self.overflowed = false;
        let first = self.log[0].first;
        if self.blind_spot.and_then(|it| it.until).is_some_and(|until| until.frame <= first.frame) {
            self.blind_spot = None;
        }
        for later in 1..self.log.len() {
            self.log[later].taken = self.log[later].bytes == self.log[0].bytes;
        }
        self.log[0].taken = true;
        &self.log[0]
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Offer> + ExactSizeIterator {
        self.log.iter()
    }

    pub fn current(&self) -> Option<&Offer> {
        self.log.back()
    }

    pub fn last_fresh(&self) -> Option<&Offer> {
        self.log.iter().rfind(|offer| offer.is_fresh())
    }

    /// Errs towards yes.
    pub fn has_fresh(&self, need: Need) -> bool {
        self.overflowed || self.log.iter().any(|offer| offer.is_fresh() && self.meets(offer, need))
    }

    /// Whether the side, waiting for `need`, was sent something to close on.
    pub fn give_grounds(&self, need: Option<Need>) -> bool {
        let is_clean = |offer: &Offer| match offer.reading {
            Reading::Sound { kind, .. } if !kind.is_data() => {
                !self.reader.ok_bit(&offer.bytes) && !self.reader.has_stray_data(kind, &offer.bytes)
            }
            _ => true,
        };
        let is_due = |offer| need.is_some_and(|need| self.meets(offer, need)) && is_clean(offer);
        // Once the due frame is taken, any other is bad, even the one that was a repeat before.
        let mut fresh = (self.log.iter().skip_while(|offer| !offer.is_fresh()))
            .filter(|offer| offer.reading != Reading::Idle);
        let first = fresh.next();
        first.is_some_and(|first| !is_due(first) || fresh.any(|it| it.bytes != first.bytes))
    }
}
