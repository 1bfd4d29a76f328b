//! The story of one connection: openings, results, outages and response times.

use std::time::Duration;

use super::clock::{Leeway, Stamp};
use super::conduct::Setting;
use super::follower::{Completed, Continuity};
use super::frames::Reading;
use super::summary::{BySide, ConnectionSummary, FrameCounts, Outage, Spread};
use crate::engine::time::nanos;
use crate::isofast::wire::{FrameType, Role};

const LISTED_OUTAGES: usize = 100;

#[derive(Debug, Default)]
struct Side {
    counts: FrameCounts,
    last_message: Option<Stamp>,
    /// Its last new DATA frame, while the recording has lacked none of its messages since.
    last_data: Option<Stamp>,
    longest_data_gap: Option<Duration>,
    trouble: Trouble,
}

/// What a side has done since process data last moved.
#[derive(Debug, Default)]
struct Trouble {
    /// Its last message before a long silence.
    silent_after: Option<Stamp>,
    messages_missing: bool,
    restarted: bool,
    bad_frame: Option<u64>,
}

/// The first frame that showed a side to have left the data phase.
#[derive(Clone, Copy, Debug)]
struct Departure {
    side: Role,
    at: Stamp,
    by_close: bool,
}

#[derive(Debug)]
pub struct History {
    summary: ConnectionSummary,
    leeway: Leeway,
    sides: [Side; 2],
    /// The last new DATA frame and its sender.
    progress: Option<(Role, Stamp)>,
    departure: Option<Departure>,
    now: Stamp,
    responses: u64,
    total_response_nanos: u128,
}

impl History {
    pub fn new(setting: &Setting) -> History {
        let summary = ConnectionSummary {
            id: setting.connection.id,
            isote: setting.isote,
            format: setting.connection.format,
            active_wdt: setting.connection.active_wdt,
            openings: 0,
            results: Default::default(),
            frames: BySide::default(),
            outage_count: 0,
            outages: Vec::new(),
            response_time: None,
            watchdog_margin: BySide::default(),
            doubts: Vec::new(),
        };
        History {
            summary,
            leeway: setting.leeway,
            sides: Default::default(),
            progress: None,
            departure: None,
            now: Stamp::default(),
            responses: 0,
            total_response_nanos: 0,
        }
    }

    #[inline]
    pub fn message(&mut self, sender: Role, now: Stamp) {
        self.now = now;
        if self.progress.is_some() {
            self.note_silence(sender);
        }
        self.sides[sender as usize].last_message = Some(now);
    }

    /// A silence counts if it began before anyone could have given up, and was long.
    #[inline]
    fn note_silence(&mut self, side: Role) {
        let Side { last_message: Some(last), trouble, .. } = &mut self.sides[side as usize] else {
            return;
        };
        let (wdt, silence) = (self.summary.active_wdt, self.now.time.since(last.time));
        if silence + silence > wdt
            && silence > 2 * self.leeway.period
            && self.progress.is_some_and(|(_, at)| last.time.since(at.time) < wdt / 2)
        {
            trouble.silent_after.get_or_insert(*last);
        }
    }

    pub fn missed(&mut self, sender: Role) {
        self.sides[sender as usize].trouble.messages_missing = true;
        self.sides[sender as usize].last_data = None;
    }

    pub fn restarted(&mut self, sender: Role) {
        self.sides[sender as usize].trouble.restarted = true;
    }

    /// Takes a frame that is not a repeat.
    #[inline]
    pub fn frame(
        &mut self,
        sender: Role,
        reading: Reading,
        continuity: Continuity,
        crc_proves: bool,
        completed: Option<Completed>,
        now: Stamp,
    ) {
        let side = &mut self.sides[sender as usize];
        side.counts.seen = true;
        let kind = match (reading, continuity) {
            (Reading::Idle, _) => None,
            (Reading::Sound { kind, .. }, Continuity::Follows | Continuity::Unknown)
                if kind.sender() == sender =>
            {
                let shown_right = u64::from(crc_proves || continuity == Continuity::Follows);
                side.counts.valid += shown_right;
                side.counts.data += shown_right * u64::from(kind.is_data());
                Some(kind)
            }
            _ => {
                side.counts.bad += 1;
                if self.departure.is_none() {
                    side.trouble.bad_frame.get_or_insert(now.frame);
                }
                return;
            }
        };
        match completed {
            Some(Completed::Indication(it)) => self.summary.active_wdt = it.active_wdt,
            Some(Completed::Response(response)) => {
                *self.summary.results.entry(response.result.to_string()).or_default() += 1;
            }
            None => {}
        }
        if kind.is_some_and(FrameType::is_data) {
            return self.data(sender, now);
        }
        self.summary.openings += u64::from(kind == Some(FrameType::OpenFirst));
        self.sides.iter_mut().for_each(|side| side.last_data = None);
        if self.progress.is_some() {
            let by_close = matches!(kind, Some(FrameType::Close | FrameType::CloseAck));
            self.departure.get_or_insert(Departure { side: sender, at: now, by_close });
        }
    }

    #[inline]
    fn data(&mut self, sender: Role, now: Stamp) {
        if let Some(departure) = self.departure {
            // Only an answer ends an outage, and not one that was on its way when it began.
            let in_flight = now.time.since(departure.at.time) < 2 * self.leeway.period
                && departure.side == Role::Master;
            if sender == Role::Master || in_flight {
                return;
            }
            self.record_outage(Some(now.frame));
            self.departure = None;
        }
        if let (Role::Slave, Some((Role::Master, asked))) = (sender, self.progress)
            && self.sides.iter().all(|side| side.last_data.is_some())
            && let Some(time) = steady_time(asked, now)
        {
            self.responses += 1;
            self.total_response_nanos += time.as_nanos();
            let first = Spread { min: time, average: time, max: time };
            let spread = self.summary.response_time.get_or_insert(first);
            (spread.min, spread.max) = (spread.min.min(time), spread.max.max(time));
        }
        let side = &mut self.sides[sender as usize];
        let gap = side.last_data.replace(now).and_then(|last| steady_time(last, now));
        side.longest_data_gap = side.longest_data_gap.max(gap);
        self.progress = Some((sender, now));
        self.sides.iter_mut().for_each(|side| side.trouble = Trouble::default());
    }

    fn record_outage(&mut self, end_frame: Option<u64>) {
        let Some((last_mover, start)) = self.progress else { return };
        self.summary.outage_count += 1;
        if self.summary.outages.len() == LISTED_OUTAGES {
            return;
        }
        let silent_first = (Role::ALL.into_iter())
            .filter_map(|side| Some((self.sides[side as usize].trouble.silent_after?.frame, side)))
            .min()
            .map(|(_, side)| side);
        self.summary.outages.push(Outage {
            frame: start.frame,
            time: start.time,
            end_frame,
            duration: self.now.time.since(start.time),
            cause: self.cause(last_mover, start, silent_first),
            silent_first,
        });
    }

    fn cause(&self, last_mover: Role, start: Stamp, silent_first: Option<Role>) -> String {
        let trouble = |side: Role| &self.sides[side as usize].trouble;
        let early = |it: &Departure| it.at.time.since(start.time) < self.summary.active_wdt / 2;
        let bad = Role::ALL.into_iter().find_map(|side| Some((side, trouble(side).bad_frame?)));
        if self.departure.is_some_and(|departure| departure.by_close) {
            "the master closed the connection".into()
        } else if let Some(side) = Role::ALL.into_iter().find(|&side| trouble(side).restarted) {
            format!("the {side} restarted")
        } else if let Some((side, frame)) = bad {
            format!("the {side} sent a bad frame (frame {frame})")
        } else if let Some(departure) = self.departure.filter(early) {
            format!("the {} gave up before ActiveWDT had passed", departure.side)
        } else if let Some(side) = silent_first {
            let how = match trouble(side).messages_missing {
                true => format!("the {side}'s messages were lost"),
                false => format!("the {side} stopped sending"),
            };
            let both = trouble(side.other()).silent_after.is_some();
            let then = if both { format!(", and then the {}'s", side.other()) } else { "".into() };
            format!("ActiveWDT expired: {how}{then}")
        } else {
            let side = last_mover.other();
            format!(
                "ActiveWDT expired: the {side} kept sending, but left frame {} unanswered",
                start.frame
            )
        }
    }

    pub fn finish(mut self) -> ConnectionSummary {
        let wdt = self.summary.active_wdt;
        let stalled = self.progress.is_some_and(|(_, at)| self.now.at_least_after(at) > wdt);
        if stalled || self.departure.is_some() {
            Role::ALL.into_iter().for_each(|side| self.note_silence(side));
            self.record_outage(None);
        }
        if let Some(spread) = &mut self.summary.response_time {
            let average = self.total_response_nanos / u128::from(self.responses);
            spread.average = Duration::from_nanos(average as u64);
        }
        let margin = |side: Role| {
            self.sides[side.other() as usize].longest_data_gap.map(|gap| nanos(wdt) - nanos(gap))
        };
        self.summary.watchdog_margin = Role::ALL.map(margin).into();
        self.summary.frames = self.sides.map(|side| side.counts).into();
        self.summary
    }
}

/// The time between two stamps, unless the clock may have stepped.
#[inline]
fn steady_time(earlier: Stamp, later: Stamp) -> Option<Duration> {
    later.at_most_after(earlier).filter(|&time| time == later.at_least_after(earlier))
}
