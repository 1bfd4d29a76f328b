//! The statistics of one connection: openings, results, outages and response times.

use std::time::Duration;

use super::clock::{Stamp, Tolerances};
use super::frames::ParsedFrame;
use super::rules::ConnectionConfig;
use super::summary::{BySide, ConnectionSummary, FrameCounts, Outage, Spread};
use super::tracker::{Completed, Continuity};
use crate::engine::time::nanos;
use crate::isofast::wire::{FrameType, Purpose, Role};

/// It takes this many frames to find the place in a running connection.
const FEW_UNVERIFIED: u64 = 8;
const LISTED_OUTAGES: usize = 100;

#[derive(Debug, Default)]
struct Side {
    counts: FrameCounts,
    last_message: Option<Stamp>,
    /// The side's last new DATA frame. `None` if messages of the side have been missing since.
    last_data: Option<Stamp>,
    longest_data_gap: Option<Duration>,
    anomalies: Anomalies,
}

/// What went wrong at one side since the last new DATA frame.
#[derive(Debug, Default)]
struct Anomalies {
    /// The side's last message before a long silence.
    silent_after: Option<Stamp>,
    messages_missing: bool,
    restarted: bool,
    bad_frame: Option<u64>,
}

/// The first frame that showed a side to have left the data phase.
#[derive(Clone, Copy, Debug)]
struct DataPhaseEnd {
    side: Role,
    at: Stamp,
    by_close: bool,
}

#[derive(Debug)]
pub struct Statistics {
    summary: ConnectionSummary,
    tolerances: Tolerances,
    sides: [Side; 2],
    /// The last new DATA frame and its sender.
    last_data_frame: Option<(Role, Stamp)>,
    data_phase_end: Option<DataPhaseEnd>,
    now: Stamp,
    /// Frames that depend on others which the recording lacks.
    unverified: u64,
    responses: u64,
    total_response_nanos: u128,
}

impl Statistics {
    pub fn new(config: &ConnectionConfig) -> Statistics {
        let summary = ConnectionSummary {
            id: config.connection.id,
            isote: config.isote,
            format: config.connection.format,
            active_wdt: config.connection.active_wdt,
            openings: 0,
            results: Default::default(),
            frames: BySide::default(),
            outage_count: 0,
            outages: Vec::new(),
            response_time: None,
            watchdog_margin: BySide::default(),
            doubts: Vec::new(),
        };
        Statistics {
            summary,
            tolerances: config.tolerances,
            sides: Default::default(),
            last_data_frame: None,
            data_phase_end: None,
            now: Stamp::default(),
            unverified: 0,
            responses: 0,
            total_response_nanos: 0,
        }
    }

    #[inline]
    pub fn message(&mut self, sender: Role, now: Stamp) {
        self.now = now;
        if self.last_data_frame.is_some() {
            self.note_silence(sender);
        }
        self.sides[sender as usize].last_message = Some(now);
    }

    /// Notes a silence of more than half of ActiveWDT. It must begin within half of ActiveWDT of
    /// the last DATA frame, or it may be the result of an outage and not its cause.
    #[inline]
    fn note_silence(&mut self, side: Role) {
        let Side { last_message: Some(last), anomalies, .. } = &mut self.sides[side as usize]
        else {
            return;
        };
        let (wdt, silence) = (self.summary.active_wdt, self.now.time.since(last.time));
        if silence + silence > wdt
            && silence > 2 * self.tolerances.period
            && self.last_data_frame.is_some_and(|(_, at)| last.time.since(at.time) < wdt / 2)
        {
            anomalies.silent_after.get_or_insert(*last);
        }
    }

    pub fn missed(&mut self, sender: Role) {
        self.sides[sender as usize].anomalies.messages_missing = true;
        self.sides[sender as usize].last_data = None;
    }

    pub fn restarted(&mut self, sender: Role) {
        self.sides[sender as usize].anomalies.restarted = true;
    }

    /// Counts a frame that is not a repeat, and notes whether it ends the data phase.
    #[inline]
    pub fn frame(
        &mut self,
        sender: Role,
        parsed: ParsedFrame,
        continuity: Continuity,
        crc_proves: bool,
        completed: Option<Completed>,
        now: Stamp,
    ) {
        let side = &mut self.sides[sender as usize];
        side.counts.seen = true;
        let kind = match (parsed, continuity) {
            (ParsedFrame::Idle, _) => None,
            (ParsedFrame::Unknown, _) => return self.unverified += 1,
            (ParsedFrame::Valid { kind, .. }, Continuity::Follows | Continuity::Unknown)
                if kind.sender() == sender =>
            {
                let verified = u64::from(crc_proves || continuity == Continuity::Follows);
                side.counts.valid += verified;
                side.counts.data += verified * u64::from(kind.is_data());
                Some(kind)
            }
            _ => {
                side.counts.bad += 1;
                if self.data_phase_end.is_none() {
                    side.anomalies.bad_frame.get_or_insert(now.packet);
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
        self.summary.openings += u64::from(kind.is_some_and(FrameType::starts_opening));
        self.sides.iter_mut().for_each(|side| side.last_data = None);
        if self.last_data_frame.is_some() {
            let by_close = kind.is_some_and(|kind| kind.purpose() == Purpose::Closing);
            self.data_phase_end.get_or_insert(DataPhaseEnd { side: sender, at: now, by_close });
        }
    }

    /// Records a new DATA frame: the end of an outage, the response time and the gap since the last
    /// one.
    #[inline]
    fn data(&mut self, sender: Role, now: Stamp) {
        if let Some(data_phase_end) = self.data_phase_end {
            // Only a DATA_IN ends an outage, and not one that was already in flight when the master
            // left the data phase.
            let in_flight = now.time.since(data_phase_end.at.time) < 2 * self.tolerances.period
                && data_phase_end.side == Role::Master;
            if sender == Role::Master || in_flight {
                return;
            }
            self.record_outage(Some(now.packet));
            self.data_phase_end = None;
        }
        if let (Role::Slave, Some((Role::Master, asked))) = (sender, self.last_data_frame)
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
        self.last_data_frame = Some((sender, now));
        self.sides.iter_mut().for_each(|side| side.anomalies = Anomalies::default());
    }

    fn record_outage(&mut self, end_frame: Option<u64>) {
        let Some((last_sender, start)) = self.last_data_frame else { return };
        self.summary.outage_count += 1;
        if self.summary.outages.len() == LISTED_OUTAGES {
            return;
        }
        let silent_first = (Role::ALL.into_iter())
            .filter_map(|side| {
                Some((self.sides[side as usize].anomalies.silent_after?.packet, side))
            })
            .min()
            .map(|(_, side)| side);
        self.summary.outages.push(Outage {
            frame: start.packet,
            time: start.time,
            end_frame,
            duration: self.now.time.since(start.time),
            cause: self.cause(last_sender, start, silent_first),
            silent_first,
        });
    }

    /// Names the likeliest cause of an outage, trying the most specific evidence first.
    fn cause(&self, last_sender: Role, start: Stamp, silent_first: Option<Role>) -> String {
        let anomalies = |side: Role| &self.sides[side as usize].anomalies;
        let early = |it: &DataPhaseEnd| it.at.time.since(start.time) < self.summary.active_wdt / 2;
        let bad = Role::ALL.into_iter().find_map(|side| Some((side, anomalies(side).bad_frame?)));
        if self.data_phase_end.is_some_and(|data_phase_end| data_phase_end.by_close) {
            "the master closed the connection".into()
        } else if let Some(side) = Role::ALL.into_iter().find(|&side| anomalies(side).restarted) {
            format!("the {side} restarted")
        } else if let Some((side, frame)) = bad {
            format!("the {side} sent a bad frame (frame {frame})")
        } else if let Some(data_phase_end) = self.data_phase_end.filter(early) {
            format!("the {} gave up before ActiveWDT had passed", data_phase_end.side)
        } else if let Some(side) = silent_first {
            let how = match anomalies(side).messages_missing {
                true => format!("the {side}'s messages were lost"),
                false => format!("the {side} stopped sending"),
            };
            let both = anomalies(side.other()).silent_after.is_some();
            let then = if both { format!(", and then the {}'s", side.other()) } else { "".into() };
            format!("ActiveWDT expired: {how}{then}")
        } else {
            let side = last_sender.other();
            format!(
                "ActiveWDT expired: the {side} kept sending, but left frame {} unanswered",
                start.packet
            )
        }
    }

    pub fn finish(mut self) -> ConnectionSummary {
        if self.unverified > FEW_UNVERIFIED {
            self.summary.doubts.push(format!(
                "{} frames were not judged: under this profile they depend on earlier frames that the recording lacks",
                self.unverified
            ));
        }
        let wdt = self.summary.active_wdt;
        let stalled = self.last_data_frame.is_some_and(|(_, at)| self.now.at_least_after(at) > wdt);
        if stalled || self.data_phase_end.is_some() {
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
