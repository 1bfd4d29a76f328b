//! Speaks one connection's lines to a live device, and compares its answers with the recorded ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::schedule::{Action, Schedule, ScheduledFrame, opening};
use super::sequence::{Phase, SequenceTracker, ValidFrame};
use super::summary::{ConnectionSummary, Remark};
use crate::engine::time::{Human, Time};
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{
    Field, Frame, FrameCodec, FrameType, Indication, Response, ResultCode, Role,
};

/// How many messages the data may fall behind the recording before some of it is left out.
const MAX_LAG: usize = 25;
/// What a busy machine may add to the device's own limits.
const SLACK: Duration = Duration::from_millis(100);
/// How long a slave that has not said anything at all is waited for.
const SILENT_DEVICE_TIMEOUT: Duration = Duration::from_secs(3);

/// Whether the next line can be spoken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    NotDue,
    Ready,
    /// Due, but the device has not given its cue.
    Waiting,
}

pub struct ConnectionReplayer {
    bench: Arc<Bench>,
    connection: Isofast,
    role: Role,
    codecs: [FrameCodec; 2],
    round_trip: Duration,
    frames: VecDeque<ScheduledFrame>,
    device_sent_invalid: bool,
    /// By how many messages the lines come later than recorded.
    lag: usize,
    tracker: SequenceTracker,
    /// The device's latest valid frame, until a line has used it as its cue.
    reply: Option<ValidFrame>,
    device_frame: Vec<u8>,
    device_has_sent: bool,
    waiting_since: Option<Time>,
    /// The latest valid line, and its frame as sent.
    last_sent: Option<ScheduledFrame>,
    valid_frame: Vec<u8>,
    /// The recorded number of the frame in `frame`.
    recorded_frame: u64,
    pub frame: Vec<u8>,
    pub gave_up: bool,
    pub summary: ConnectionSummary,
}

impl ConnectionReplayer {
    pub fn new(
        bench: Arc<Bench>,
        isote: &Isote,
        connection: &Isofast,
        schedule: &Schedule,
    ) -> ConnectionReplayer {
        let role = bench.device.role.other();
        let codecs = Role::ALL.map(|sender| connection.codec(&bench.profile, sender));
        let idle = vec![0; codecs[role as usize].frame_len()];
        let mut replayer = ConnectionReplayer {
            connection: connection.clone(),
            role,
            codecs,
            round_trip: (isote.slower_production_rate() + bench.device.cycle_time) * 2 + SLACK,
            frames: schedule.frames.iter().cloned().collect(),
            device_sent_invalid: schedule.device_sent_invalid,
            lag: 0,
            tracker: SequenceTracker::new(bench.profile.clone()),
            reply: None,
            device_frame: Vec::new(),
            device_has_sent: false,
            waiting_since: None,
            last_sent: None,
            valid_frame: idle.clone(),
            recorded_frame: schedule.frames.first().map_or(0, |scheduled| scheduled.frame),
            frame: idle,
            gave_up: false,
            summary: ConnectionSummary { id: connection.id, ..ConnectionSummary::default() },
            bench,
        };
        if schedule.opening_added {
            replayer.note("the recording lacks an opening or a part of it, so one is made from the bench's values");
        }
        replayer
    }

    pub fn is_done(&self) -> bool {
        self.frames.is_empty()
    }

    /// Whether a pause would cost it its connection, or its opening if the pause is `long`.
    pub fn must_not_pause(&self, long: bool) -> bool {
        let next = self.frames.front().filter(|scheduled| !scheduled.starts_opening());
        let continues = next.is_some_and(|scheduled| scheduled.kind().is_some()) && !self.gave_up;
        let started = self.tracker.last.is_some_and(FrameType::is_data);
        continues && (started || (long && self.tracker.phase != Phase::Closed))
    }

    /// Only a master decides when to open.
    pub fn awaits_opening(&self) -> bool {
        self.role == Role::Slave && self.frames.front().is_some_and(ScheduledFrame::starts_opening)
    }

    /// Takes this connection's frame from a new message of the device.
    pub fn receive(&mut self, bytes: &[u8]) {
        let (device, id) = (self.role.other(), self.connection.id);
        let codec = &self.codecs[device as usize];
        if codec.is_idle(bytes) {
            if self.reply.take_if(|valid| valid.kind == FrameType::OpenFirst).is_some() {
                (self.tracker.phase, self.tracker.last) = (Phase::Closed, None);
            }
            return self.device_frame.clear();
        }
        if self.device_frame == bytes {
            return;
        }
        let kind = codec.kind(bytes).filter(|kind| kind.sender() == device);
        let allowed = kind.is_some_and(|it| it == FrameType::OpenFirst || self.tracker.allows(it));
        let number = self.tracker.number(device, kind).filter(|_| allowed);
        let Some(frame) = number.and_then(|number| codec.verify(bytes, id, number).ok()) else {
            if self.device_has_sent
                && !self.device_sent_invalid
                && self.tracker.phase != Phase::Closed
            {
                self.device_sent_invalid = true;
                self.add_difference(format!(
                    "the device sent an invalid frame, {}",
                    hex::encode(bytes)
                ));
            }
            return;
        };
        let opens = frame.kind == FrameType::OpenFirst;
        if opens {
            // An OPEN_ACK that came as the master gave up serves its next attempt.
            let unanswered = self.tracker.last == Some(FrameType::OpenAck);
            if let Some(scheduled) =
                self.last_sent.take().filter(|it| unanswered && it.starts_opening())
            {
                self.frames.push_front(scheduled);
            }
        } else if !self.tracker.is_turn_of(device) {
            self.add_difference(format!(
                "the device sent {} without a valid frame to answer",
                frame.kind
            ));
        } else if self.last_sent.as_ref().is_some_and(|scheduled| scheduled.too_late) {
            self.add_difference(
                "the device answered data that came after the recorded one had closed",
            );
        }
        bytes.clone_into(&mut self.device_frame);
        self.device_has_sent = true;
        self.summary.data_frames += u64::from(frame.kind.is_data());
        self.reply = Some(self.take(&frame));
    }

    /// Leaves out data that is overdue when the recording pauses, since it would come too late.
    pub fn skip_to(&mut self, slot: usize) {
        while self.frames.front().is_some_and(|scheduled| scheduled.steady && scheduled.slot < slot)
        {
            self.frames.pop_front();
            self.summary.skipped += 1;
        }
        if self.frames.front().is_some_and(|scheduled| scheduled.slot >= slot) {
            self.lag = 0;
        }
    }

    /// Looks at the next line for the message in `slot`, and gives up on a cue that is overdue.
    pub fn prepare(&mut self, now: Time, slot: usize, device_is_present: bool) -> Readiness {
        self.catch_up(slot);
        let Some(scheduled) = self.frames.front() else { return Readiness::NotDue };
        if slot < scheduled.slot + if scheduled.steady { 0 } else { self.lag } {
            return Readiness::NotDue;
        }
        let takes_turn = scheduled.kind().is_some_and(|kind| kind != FrameType::OpenFirst);
        let has_reply = match &self.reply {
            Some(valid) if self.awaits_opening() => valid.kind == FrameType::OpenFirst,
            Some(_) => true,
            None if self.awaits_opening() => false,
            None => {
                self.tracker.is_turn_of(self.role)
                    || (scheduled.expected_reply.is_none() && !takes_turn)
            }
        };
        if has_reply {
            self.waiting_since = None;
            return Readiness::Ready;
        }
        let reply_timeout = self.reply_timeout(device_is_present);
        if now.since(*self.waiting_since.get_or_insert(now)) < reply_timeout {
            return Readiness::Waiting;
        }
        if let Some(expected_reply) =
            scheduled.expected_reply.as_ref().filter(|_| !scheduled.too_late)
        {
            let (kind, reply_timeout) = (expected_reply.kind, Human(reply_timeout));
            self.add_difference(format!(
                "the recorded device sent {kind}, and this one nothing in {reply_timeout}"
            ));
        } else if !scheduled.too_late && scheduled.kind().is_some() {
            self.add_difference(format!("the device did not answer in {}", Human(reply_timeout)));
        }
        self.give_up();
        Readiness::NotDue
    }

    /// Speaks the line that `prepare` found ready.
    pub fn send_next(&mut self, slot: usize) {
        if let Some(valid) = self.reply.take()
            && let Some(expected_reply) =
                self.frames.front().and_then(|scheduled| scheduled.expected_reply.clone())
            && !self.compare(&expected_reply, &valid)
        {
            self.reply = Some(valid).filter(|valid| valid.kind == FrameType::OpenFirst);
            return self.give_up();
        }
        let Some(scheduled) = self.frames.pop_front() else { return };
        self.lag = slot.saturating_sub(scheduled.slot);
        self.recorded_frame = scheduled.frame;
        match &scheduled.action {
            Action::Valid { kind, ok, data } => {
                self.send_valid(*kind, *ok, data.clone(), scheduled.echoes);
                self.last_sent = Some(scheduled);
            }
            Action::Invalid { bytes, ahead, damage } => self.send_invalid(bytes, *ahead, *damage),
            Action::Again => self.frame.clone_from(&self.valid_frame),
            Action::Idle => self.frame.fill(0),
            Action::End => {}
        }
    }

    /// A valid frame that was lost must come again, though the recording has moved on.
    pub fn repeat_valid_frame(&mut self) {
        if !self.awaits_opening() {
            self.frame.clone_from(&self.valid_frame);
        }
    }

    fn catch_up(&mut self, slot: usize) {
        while let (Some(first), Some(second)) = (self.frames.front(), self.frames.get(1))
            && first.steady
            && second.steady
            && second.slot <= slot
        {
            let same = matches!((&first.action, &second.action),
                (Action::Valid { ok, data, .. }, Action::Valid { ok: next_ok, data: next, .. })
                    if (ok, data) == (next_ok, next));
            if !same && slot - first.slot <= MAX_LAG {
                return;
            }
            self.summary.skipped += u64::from(!same);
            self.frames.pop_front();
        }
    }

    fn reply_timeout(&self, device_is_present: bool) -> Duration {
        let Isofast { open_tmo, active_wdt, .. } = self.connection;
        let just_opened = self.last_sent.as_ref().is_some_and(ScheduledFrame::starts_opening);
        self.round_trip
            + if self.awaits_opening() || (self.role == Role::Slave && just_opened) {
                let late = self.bench.device.reopen_patience.unwrap_or(Duration::from_secs(1));
                open_tmo.max(active_wdt) + self.connection.reopen_wait() + late
            } else if !device_is_present {
                SILENT_DEVICE_TIMEOUT
            } else if self.tracker.phase == Phase::Data {
                active_wdt
            } else {
                // A slave that is still in an earlier connection answers when that has expired.
                open_tmo.max(active_wdt)
            }
    }

    /// Drops the lines up to the recording's next opening.
    fn give_up(&mut self) {
        match self.frames.front_mut() {
            Some(scheduled) if scheduled.kind() == Some(FrameType::OpenFirst) => {
                scheduled.expected_reply = None
            }
            _ => drop(self.frames.pop_front()),
        }
        self.frames.drain(
            ..self.frames.iter().take_while(|scheduled| !scheduled.starts_opening()).count(),
        );
        if let Some(scheduled) = self.frames.front_mut().filter(|_| self.role == Role::Master) {
            scheduled.expected_reply = None;
        }
        self.frame.fill(0);
        (self.lag, self.waiting_since, self.last_sent) = (0, None, None);
        (self.gave_up, self.device_has_sent) = (true, false);
    }

    /// False if the recording's next lines make no sense after what the device said.
    fn compare(&mut self, recorded: &ValidFrame, live: &ValidFrame) -> bool {
        if recorded.kind != live.kind {
            self.add_difference(format!(
                "the device sent {} for the recorded {}",
                live.kind, recorded.kind
            ));
            return false;
        }
        let other_data = (recorded.ok, &recorded.data) != (live.ok, &live.data);
        self.summary.other_data += u64::from(live.kind.is_data() && other_data);
        if let (Some(recorded), Some(live)) = (&recorded.indication, &live.indication) {
            let first_sequence_no = recorded.first_sequence_no;
            if **recorded != (Indication { first_sequence_no, ..(**live).clone() }) {
                let (live, recorded) = (summarise(live), summarise(recorded));
                self.add_difference(format!(
                    "the device indicated {live}; the recorded one {recorded}"
                ));
            }
        }
        match recorded.result.zip(live.result) {
            Some((recorded, live)) if recorded != live => self.compare_results(recorded, live),
            _ => true,
        }
    }

    /// Whether a slave holds its configuration already depends on its past, and is no difference.
    fn compare_results(&mut self, recorded: ResultCode, live: ResultCode) -> bool {
        let text = format!("the device answered {live} for the recorded {recorded}");
        let may_configure =
            self.connection.slave_config.is_some() && self.tracker.indication.config_length == 0;
        match (recorded, live) {
            (ResultCode::CONFIG_DIFFER, ResultCode::ACCEPTED) if may_configure => {
                self.note(text + ": it holds the configuration already");
            }
            (ResultCode::ACCEPTED, ResultCode::CONFIG_DIFFER) if may_configure => {
                self.note(text + ", so it is sent the bench's configuration");
                let Some(&ScheduledFrame { slot, frame, .. }) = self.frames.front() else {
                    return true;
                };
                let frames = opening(&self.bench.profile, &self.connection, self.role, true);
                for scheduled in frames.into_iter().rev() {
                    self.frames.push_front(ScheduledFrame { slot, frame, ..scheduled });
                }
            }
            _ => {
                self.add_difference(text);
                return recorded != ResultCode::ACCEPTED;
            }
        }
        true
    }

    fn send_valid(&mut self, kind: FrameType, mut ok: bool, mut data: Vec<u8>, echoes: u32) {
        if kind == FrameType::OpenResp {
            // The echo is as right or as wrong as it was recorded.
            let encode = |echo| {
                let response = Response { result: ResultCode::EMPTY, echo, first_sequence_no: 0 };
                self.bench.profile.encode_response(&response)
            };
            let change = encode(echoes ^ self.tracker.indication.first_sequence_no);
            let change = change.into_iter().zip(encode(0)).skip(self.tracker.response.len());
            data.iter_mut().zip(change).for_each(|(byte, (with, without))| *byte ^= with ^ without);
        } else if kind.is_data() && !self.bench.device.allow_outputs {
            data.fill(0);
            ok = false;
        } else if kind == FrameType::OpenFirst {
            self.device_frame.clear();
            self.device_has_sent = false;
        }
        self.gave_up = false;
        let sequence = self.tracker.number(self.role, Some(kind)).unwrap_or(0);
        let frame = Frame { ok, ..Frame::new(self.connection.id, kind, sequence, &data) };
        self.codecs[self.role as usize].encode(&frame, &mut self.valid_frame);
        self.frame.clone_from(&self.valid_frame);
        self.take(&frame);
    }

    fn send_invalid(&mut self, bytes: &[u8], ahead: u32, damage: u64) {
        let (codec, frame) = (&self.codecs[self.role as usize], &mut self.frame[..]);
        let kind = codec.kind(bytes);
        let number = self.tracker.number(self.role, kind).unwrap_or(0).wrapping_add(ahead);
        frame.copy_from_slice(bytes);
        if kind.is_some_and(FrameType::is_data) && !self.bench.device.allow_outputs {
            frame[codec.data_range()].fill(0);
            codec.set(frame, Field::Ok, 0);
        }
        codec.set(frame, Field::Sequence, number.into());
        codec.seal(frame, self.connection.id, number);
        codec.set(frame, Field::Crc, codec.get(frame, Field::Crc) ^ damage);
    }

    fn take(&mut self, frame: &Frame<'_>) -> ValidFrame {
        let first_data =
            frame.kind == FrameType::DataOut && self.tracker.last == Some(FrameType::OpenResp);
        self.summary.openings += u64::from(first_data);
        self.tracker.take(frame)
    }

    fn remark(&self, message: impl Into<String>) -> Remark {
        let connection = Some(self.connection.id);
        Remark { connection, frame: self.recorded_frame, message: message.into() }
    }

    fn add_difference(&mut self, message: impl Into<String>) {
        self.summary.differences.push(self.remark(message));
    }

    fn note(&mut self, message: impl Into<String>) {
        self.summary.notes.push(self.remark(message));
    }
}

fn summarise(indication: &Indication) -> String {
    format!(
        "version {}, OpenTMO {}, ActiveWDT {}, signatures {:#010X} and {:#010X}, {} bytes of configuration",
        indication.protocol_version,
        Human(indication.open_tmo),
        Human(indication.active_wdt),
        indication.slave_config_signature,
        indication.config_parameter_signature,
        indication.config_length
    )
}
