//! What one ISOfast connection's bytes show, to someone who cannot read them.
//!
//! The two sides take turns, and each valid frame differs from all before it. So a side that makes
//! a new frame has accepted one, and a connection that stands still is not open.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::Pair;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::Role;

/// How many frames of each side are remembered.
pub const HISTORY: usize = 32;
/// Generous guesses at the sizes of the open indication and response, which are unpublished.
const OPENING_BYTES: Pair<usize> = Pair([40, 16]);

/// When something was seen, and in which frame of the capture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub time: Time,
    pub frame: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub bytes: Vec<u8>,
    pub first_seen: Moment,
    /// It is all zeros, or a frame that this side is known to send while closed.
    pub resting: bool,
    /// The other side has been given it.
    pub delivered: bool,
}

#[derive(Debug, Default)]
pub struct Side {
    /// Where its frame lies in its messages.
    pub place: Range<usize>,
    /// Each change of its frame, oldest first.
    pub frames: VecDeque<Frame>,
    /// When it was last given a frame that it may have taken for valid.
    pub fed: Moment,
    resting: VecDeque<Vec<u8>>,
}

impl Side {
    pub fn since(&self, time: Time) -> impl Iterator<Item = &Frame> {
        self.frames.iter().filter(move |frame| frame.first_seen.time > time)
    }

    /// Its changes that could be answers.
    pub fn new_since(&self, time: Time) -> impl Iterator<Item = &Frame> {
        self.since(time).filter(|frame| !frame.resting)
    }

    /// Those that the other side has been given, newest first.
    pub fn delivered(&self) -> impl Iterator<Item = &Frame> {
        self.frames.iter().rev().filter(|frame| frame.delivered && !frame.resting)
    }

    /// The frame that the other side is waiting for.
    pub fn withheld(&self) -> Option<&Frame> {
        let pending =
            self.frames.iter().rev().take_while(|frame| !frame.delivered || frame.resting);
        pending.filter(|frame| !frame.resting).last()
    }

    /// Takes note of frames that may be what it sends on closing. A data frame never comes again,
    /// so remembering one by mistake does no harm.
    pub fn remember_as_resting(&mut self, since: Time) {
        let frames: Vec<_> = self.new_since(since).map(|frame| frame.bytes.clone()).collect();
        self.resting.extend(frames);
        self.resting.drain(..self.resting.len().saturating_sub(HISTORY));
    }
}

/// A stretch of turns without a break.
#[derive(Clone, Copy, Debug, Default)]
pub struct Streak {
    /// The master's frame that got the first answer.
    pub began: Moment,
    pub latest: Moment,
    pub turns: u64,
}

#[derive(Debug)]
pub struct Watch {
    pub id: u16,
    pub isote: usize,
    pub sides: Pair<Side>,
    pub active_wdt: Duration,
    pub tolerance: Tolerance,
    /// More turns than any opening takes.
    pub opening_turns: u64,
    pub streak: Streak,
    /// How many streaks have ended.
    pub breaks: u64,
    /// The side that last ended a streak with a resting frame.
    pub closed_by: Option<(Role, Moment)>,
}

impl Watch {
    pub fn new(
        isote: usize,
        places: Pair<Range<usize>>,
        setup: (&Bench, &Isote, &Isofast),
    ) -> Watch {
        let (bench, aggregate, connection) = setup;
        let pieces = |side, bytes: usize| bytes.div_ceil(connection.data_len(side).max(1)) as u64;
        let attempt = |config| {
            pieces(Role::Master, OPENING_BYTES[Role::Master] + config)
                + pieces(Role::Slave, OPENING_BYTES[Role::Slave])
        };
        let config = connection.slave_config.as_ref().map(|config| config.bytes.len());
        Watch {
            id: connection.id,
            isote,
            sides: Pair(places.0.map(|place| Side { place, ..Side::default() })),
            active_wdt: connection.active_wdt,
            tolerance: Tolerance::of(bench, aggregate),
            opening_turns: attempt(0) + config.map_or(0, attempt) + 4,
            streak: Streak::default(),
            breaks: 0,
            closed_by: None,
        }
    }

    /// The longest time from one side's frame to its next.
    pub fn round_trip(&self) -> Duration {
        2 * self.tolerance.answer()
    }

    /// No connection stays open through a longer standstill.
    pub fn longest_standstill(&self) -> Duration {
        self.active_wdt + self.tolerance.late() + self.round_trip()
    }

    pub fn is_moving(&self, now: Time) -> bool {
        self.streak.turns > 0 && now.since(self.streak.latest.time) <= self.longest_standstill()
    }

    /// Whether it has moved for too long to be still opening.
    pub fn is_running(&self, now: Time) -> bool {
        self.is_moving(now) && self.streak.turns >= self.opening_turns
    }

    pub fn end_streak(&mut self) {
        self.breaks += u64::from(self.streak.turns > 0);
        self.streak.turns = 0;
    }

    pub fn heard(&mut self, from: Role, at: Moment, message: &[u8]) {
        let side = &mut self.sides[from];
        let bytes = &message[side.place.clone()];
        if side.frames.back().is_some_and(|latest| latest.bytes == bytes) {
            return;
        }
        let resting =
            bytes.iter().all(|&byte| byte == 0) || side.resting.iter().any(|known| known == bytes);
        let previous = side.frames.back().map(|frame| frame.first_seen);
        let full = side.frames.len() == HISTORY;
        let mut frame = full.then(|| side.frames.pop_front()).flatten().unwrap_or_default();
        bytes.clone_into(&mut frame.bytes);
        side.frames.push_back(Frame { first_seen: at, resting, delivered: false, ..frame });

        if resting && self.streak.turns > 0 {
            self.closed_by = Some((from, at));
        }
        if resting || !self.is_moving(at.time) {
            self.end_streak();
        }
        let asked = self.sides[Role::Master].frames.back().filter(|frame| frame.delivered);
        if let Some(asked) = asked.map(|frame| frame.first_seen)
            && from == Role::Slave
            && !resting
            && (self.streak.turns == 0 || Some(asked) > previous)
        {
            let began = if self.streak.turns == 0 { asked } else { self.streak.began };
            self.streak = Streak { began, latest: at, turns: self.streak.turns + 1 };
        }
    }

    /// Notes a message given to `to`. If it was damaged, `to` may or may not have taken it.
    pub fn delivered(&mut self, to: Role, at: Moment, message: &[u8], damaged: bool) {
        let sender = &mut self.sides[to.other()];
        let bytes = &message[sender.place.clone()];
        if let Some(frame) = sender.frames.iter_mut().rev().find(|frame| frame.bytes == bytes)
            && !frame.delivered
        {
            frame.delivered = !damaged;
            if !frame.resting {
                self.sides[to].fed = at;
            }
        }
    }
}
