//! What one ISOfast connection's bytes show, to someone who cannot read them.
//!
//! The two sides take turns, and each valid frame differs from all before it. So a side that makes
//! a new frame has accepted one, and a connection whose frames stand still is not open.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::suite::tolerance::{Tolerance, reopen_patience};
use crate::isofast::wire::{ParsedFrame, Tracker};
use crate::relay::bench::tolerance;
use crate::relay::sides::{Pair, Role};

/// How many frames of each side are remembered.
pub const FRAMES_KEPT: usize = 32;
/// Generous guesses at the sizes of the open indication and response, which are unpublished.
const OPENING_BYTES: Pair<usize> = Pair([40, 16]);
/// How many frames of each side must be valid under a profile before the relay relies on it.
const FRAMES_TO_FIT: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct SeenFrame {
    pub bytes: Vec<u8>,
    pub first_seen: Stamp,
    /// The frame is all zeros, or one that this side is known to send while it is closed.
    pub idle: bool,
    /// The other side has been given the frame.
    pub delivered: bool,
    /// Whether the profile reads a data frame, and its number, if the profile finds the frame valid.
    pub parsed: Option<(bool, u32)>,
}

#[derive(Debug, Default)]
pub struct SideFrames {
    /// Where the side's frame lies in its messages.
    pub place: Range<usize>,
    /// Each change of its frame, oldest first.
    pub frames: VecDeque<SeenFrame>,
    /// When the side was last given a frame that it may have taken for valid.
    pub last_valid: Stamp,
    idle_frames: VecDeque<Vec<u8>>,
}

impl SideFrames {
    pub fn since(&self, time: Time) -> impl Iterator<Item = &SeenFrame> {
        self.frames.iter().filter(move |frame| frame.first_seen.time > time)
    }

    /// The changes since this time that are not idle frames.
    pub fn new_since(&self, time: Time) -> impl Iterator<Item = &SeenFrame> {
        self.since(time).filter(|frame| !frame.idle)
    }

    /// The frames that the other side has been given, newest first.
    pub fn delivered(&self) -> impl Iterator<Item = &SeenFrame> {
        self.frames.iter().rev().filter(|frame| frame.delivered && !frame.idle)
    }

    /// The frame that the other side is waiting for.
    pub fn withheld(&self) -> Option<&SeenFrame> {
        let pending = self.frames.iter().rev().take_while(|frame| !frame.delivered || frame.idle);
        pending.filter(|frame| !frame.idle).last()
    }

    /// Notes frames that may be what the side sends on closing. A data frame never comes again,
    /// so noting one by mistake does no harm.
    pub fn remember_as_idle(&mut self, since: Time) {
        let frames: Vec<_> = self.new_since(since).map(|frame| frame.bytes.clone()).collect();
        self.idle_frames.extend(frames);
        self.idle_frames.drain(..self.idle_frames.len().saturating_sub(FRAMES_KEPT));
    }
}

/// A stretch of turns without a break.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exchange {
    /// The master's frame that got the first answer.
    pub began: Stamp,
    pub latest: Stamp,
    pub turns: u64,
}

#[derive(Debug)]
pub struct ConnectionMonitor {
    pub id: u16,
    /// The index of the IsoTE connection that carries it.
    pub isote: usize,
    pub sides: Pair<SideFrames>,
    pub active_wdt: Duration,
    pub reopen_wait: Duration,
    reopen_patience: Duration,
    pub tolerance: Tolerance,
    /// More turns than any opening takes.
    pub opening_turns: u64,
    pub exchange: Exchange,
    /// How many exchanges have outlasted an opening.
    pub times_connected: u64,
    /// The last turn before the first break since `forget_stops`.
    first_stop: Option<Stamp>,
    /// The side that ended an exchange with an idle frame since then.
    pub closed_by: Option<(Role, Stamp)>,
    /// An opaque bench has none.
    tracker: Option<Tracker>,
}

impl ConnectionMonitor {
    pub fn new(
        isote: usize,
        places: Pair<Range<usize>>,
        (bench, carrier, connection): (&Bench, &Isote, &Isofast),
    ) -> ConnectionMonitor {
        let pieces = |side, bytes: usize| bytes.div_ceil(connection.data_len(side).max(1)) as u64;
        let opening = |config| {
            pieces(Role::Master, OPENING_BYTES[Role::Master] + config)
                + pieces(Role::Slave, OPENING_BYTES[Role::Slave])
        };
        let config = connection.slave_config.as_ref().map(|config| config.bytes.len());
        ConnectionMonitor {
            id: connection.id,
            isote,
            sides: Pair(places.0.map(|place| SideFrames { place, ..SideFrames::default() })),
            active_wdt: connection.active_wdt,
            reopen_wait: connection.reopen_wait(),
            reopen_patience: reopen_patience(bench, connection),
            tolerance: tolerance(bench, carrier),
            opening_turns: opening(0) + config.map_or(0, opening) + 4,
            exchange: Exchange::default(),
            times_connected: 0,
            first_stop: None,
            closed_by: None,
            tracker: (!bench.opaque).then(|| Tracker::new(connection.session(&bench.profile))),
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

    /// The longest that a conforming master takes to get the connection running again.
    pub fn patience(&self) -> Duration {
        let turns = u32::try_from(self.opening_turns).unwrap_or(u32::MAX);
        let waits = self.reopen_patience + self.reopen_wait + self.longest_standstill();
        waits + self.round_trip().saturating_mul(turns)
    }

    pub fn is_moving(&self, now: Time) -> bool {
        self.exchange.turns > 0 && now.since(self.exchange.latest.time) <= self.longest_standstill()
    }

    /// Whether the connection has moved for too long to be still opening.
    pub fn is_running(&self, now: Time) -> bool {
        self.is_moving(now) && self.exchange.turns >= self.opening_turns
    }

    /// The last turn before the connection first stopped, if it has since `forget_stops`.
    pub fn stopped(&self, now: Time) -> Option<Stamp> {
        self.first_stop.or((!self.is_moving(now)).then_some(self.exchange.latest))
    }

    pub fn forget_stops(&mut self) {
        (self.first_stop, self.closed_by) = (None, None);
    }

    pub fn end_exchange(&mut self) {
        if std::mem::take(&mut self.exchange.turns) > 0 {
            self.first_stop.get_or_insert(self.exchange.latest);
        }
    }

    /// Whether the profile reads each side's latest frames as valid data with rising numbers.
    pub fn fits_profile(&self) -> bool {
        self.sides.0.iter().all(|side| {
            let latest = side.frames.iter().rev().take(FRAMES_TO_FIT);
            let numbers: Option<Vec<u32>> =
                latest.map(|frame| frame.parsed.filter(|it| it.0).map(|it| it.1)).collect();
            numbers.is_some_and(|all| all.windows(2).all(|two| two[0].wrapping_sub(two[1]) < 256))
        })
    }

    pub fn heard(&mut self, from: Role, at: Stamp, message: &[u8]) {
        let side = &mut self.sides[from];
        let bytes = &message[side.place.clone()];
        if side.frames.back().is_some_and(|latest| latest.bytes == bytes) {
            return;
        }
        let reading = self.tracker.as_mut().map(|tracker| tracker.follow(from, bytes));
        let parsed = match reading {
            Some(ParsedFrame::Valid { kind, number }) => Some((kind.is_data(), number)),
            _ => None,
        };
        let idle = reading == Some(ParsedFrame::Idle)
            || bytes.iter().all(|&byte| byte == 0)
            || side.idle_frames.iter().any(|known| known == bytes);
        let previous = side.frames.back().map(|frame| frame.first_seen.packet);
        let is_full = side.frames.len() == FRAMES_KEPT;
        let mut reused = is_full.then(|| side.frames.pop_front()).flatten().unwrap_or_default();
        bytes.clone_into(&mut reused.bytes);
        side.frames.push_back(SeenFrame {
            first_seen: at,
            idle,
            delivered: false,
            parsed,
            ..reused
        });

        if idle && self.exchange.turns > 0 {
            self.closed_by.get_or_insert((from, at));
        }
        if idle || !self.is_moving(at.time) {
            self.end_exchange();
        }
        if from == Role::Slave && !idle {
            self.count_turn(at, previous);
        }
    }

    /// Counts a new frame of the slave's as a turn, if it follows a new frame of the master's.
    fn count_turn(&mut self, at: Stamp, previous: Option<u64>) {
        let asked = self.sides[Role::Master].frames.back().filter(|frame| frame.delivered);
        let Exchange { began, turns, .. } = self.exchange;
        if let Some(asked) = asked.map(|frame| frame.first_seen)
            && (turns == 0 || Some(asked.packet) > previous)
        {
            let began = if turns == 0 { asked } else { began };
            self.exchange = Exchange { began, latest: at, turns: turns + 1 };
            self.times_connected += u64::from(turns + 1 == self.opening_turns);
        }
    }

    /// Notes a message given to `to`. If it was falsified elsewhere, `to` may or may not take it.
    pub fn delivered(&mut self, to: Role, at: Stamp, message: &[u8], is_false: bool) {
        let sender = &mut self.sides[to.other()];
        let bytes = &message[sender.place.clone()];
        if let Some(frame) = sender.frames.iter_mut().rev().find(|frame| frame.bytes == bytes)
            && !frame.delivered
        {
            frame.delivered = !is_false;
            if !frame.idle {
                self.sides[to].last_valid = at;
            }
        }
    }
}
