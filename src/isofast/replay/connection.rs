//! Plays one connection's schedule to a live device, and compares its answers with the recorded
//! ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::live_session::LiveSession;
use super::progress::{Phase, ValidFrame};
use super::schedule::{Action, Content, Schedule, ScheduledFrame, made_up_opening};
use super::summary::{ConnectionSummary, Remark};
use crate::engine::time::{Human, Time};
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{FrameType, Indication, ResultCode, Role};

/// How many messages the data may fall behind the recording before some of it is left out.
const MAX_LAG: usize = 25;
/// What a busy machine may add to the device's own limits.
const SLACK: Duration = Duration::from_millis(100);
/// How long a slave that has sent nothing at all is waited for.
const SILENT_DEVICE_TIMEOUT: Duration = Duration::from_secs(3);

/// Whether the next scheduled frame can be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    NotDue,
    Ready,
    /// The frame is due, but the device has not yet replied to the one before.
    Waiting,
}

pub struct ConnectionReplayer {
    bench: Arc<Bench>,
    connection: Isofast,
    role: Role,
    round_trip: Duration,
    frames: VecDeque<ScheduledFrame>,
    device_sent_invalid: bool,
    /// By how many messages the frames go out later than recorded.
    lag: usize,
    live: LiveSession,
    /// The device's latest valid frame, until a scheduled frame has been sent in answer.
    reply: Option<ValidFrame>,
    device_frame: Vec<u8>,
    device_has_sent: bool,
    waiting_since: Option<Time>,
    /// The latest valid frame that was sent: its entry in the schedule, and its bytes.
    last_sent: Option<ScheduledFrame>,
    valid_frame: Vec<u8>,
    /// Wireshark's number of the recorded frame that `frame` stands for.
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
        let live = LiveSession::new(&bench, connection);
        let idle = live.idle_frame().to_vec();
        let mut replayer = ConnectionReplayer {
            connection: connection.clone(),
            role,
            round_trip: (isote.slower_production_rate() + bench.device.cycle_time) * 2 + SLACK,
            frames: schedule.frames.iter().cloned().collect(),
            device_sent_invalid: schedule.device_sent_invalid,
            lag: 0,
            live,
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

    /// Whether a pause of the whole schedule would end this connection, or its opening if the pause
    /// is `long`.
    pub fn must_not_pause(&self, long: bool) -> bool {
        let next = self.frames.front().filter(|scheduled| !scheduled.starts_opening());
        let continues = next.is_some_and(|scheduled| scheduled.kind().is_some()) && !self.gave_up;
        let started = self.live.progress.last.is_some_and(FrameType::is_data);
        continues && (started || (long && self.live.progress.phase != Phase::Closed))
    }

    /// Whether the harness is a slave whose next frame answers a first piece, which only the master
    /// decides to send.
    pub fn awaits_opening(&self) -> bool {
        self.role == Role::Slave && self.frames.front().is_some_and(ScheduledFrame::starts_opening)
    }

    /// Takes this connection's frame from a new message of the device.
    pub fn receive(&mut self, bytes: &[u8]) {
        if self.device_frame == bytes {
            return;
        }
        let Some(frame) = self.live.verify(bytes) else { return self.receive_other(bytes) };
        if frame.kind.starts_opening() {
            // A first answer that came as the master gave up serves its next attempt.
            let is_unanswered = self.live.progress.is_turn_of(Role::Master);
            if let Some(scheduled) =
                self.last_sent.take().filter(|it| is_unanswered && it.starts_opening())
            {
                self.frames.push_front(scheduled);
            }
        } else if !self.live.progress.is_turn_of(self.role.other()) {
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
        self.count_opening(frame.kind);
        self.reply = Some(self.live.advance(&frame, bytes));
    }

    /// Takes an idle or invalid frame. Until the device has answered, it may still be sending
    /// frames of an earlier connection, which are no difference.
    fn receive_other(&mut self, bytes: &[u8]) {
        if self.live.session.codec(self.role.other()).is_idle(bytes) {
            if self.reply.take_if(|reply| reply.kind.starts_opening()).is_some() {
                self.live.progress = Default::default();
            }
            self.device_frame.clear();
        } else if self.device_has_sent
            && !self.device_sent_invalid
            && self.live.progress.phase != Phase::Closed
        {
            self.device_sent_invalid = true;
            self.add_difference(format!(
                "the device sent an invalid frame, {}",
                hex::encode(bytes)
            ));
        }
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

    /// Decides whether the next frame can go into the message at `slot`. It gives up on a reply
    /// that is overdue.
    pub fn prepare(&mut self, now: Time, slot: usize, device_is_present: bool) -> Readiness {
        self.catch_up(slot);
        let Some(scheduled) = self.frames.front() else { return Readiness::NotDue };
        if slot < scheduled.slot + if scheduled.steady { 0 } else { self.lag } {
            return Readiness::NotDue;
        }
        let takes_turn = scheduled.kind().is_some_and(|kind| !kind.starts_opening());
        let has_reply = match &self.reply {
            Some(valid) if self.awaits_opening() => valid.kind.starts_opening(),
            Some(_) => true,
            None if self.awaits_opening() => false,
            None => {
                self.live.progress.is_turn_of(self.role)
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

    /// Compares the device's reply with the recorded one, and sends the frame that `prepare` found
    /// ready.
    pub fn send_next(&mut self, slot: usize) {
        if let Some(valid) = self.reply.take()
            && let Some(expected_reply) =
                self.frames.front().and_then(|scheduled| scheduled.expected_reply.clone())
            && !self.compare(&expected_reply, &valid)
        {
            self.reply = Some(valid).filter(|valid| valid.kind.starts_opening());
            return self.give_up();
        }
        let Some(scheduled) = self.frames.pop_front() else { return };
        self.lag = slot.saturating_sub(scheduled.slot);
        self.recorded_frame = scheduled.frame;
        match &scheduled.action {
            Action::Valid(content) => {
                self.send_valid(content);
                self.last_sent = Some(scheduled);
            }
            Action::Invalid { bytes, ahead, damage } => {
                self.live.send_invalid(bytes, *ahead, damage, &mut self.frame)
            }
            Action::Again => self.frame.clone_from(&self.valid_frame),
            Action::Idle => self.frame.copy_from_slice(self.live.idle_frame()),
            Action::End => {}
        }
    }

    /// Sends the last valid frame again while its answer is missing, although the recording has
    /// moved on.
    pub fn repeat_valid_frame(&mut self) {
        if !self.awaits_opening() {
            self.frame.clone_from(&self.valid_frame);
        }
    }

    /// Drops steady data frames that are overdue: at once if the next has the same content, and
    /// otherwise beyond `MAX_LAG`.
    fn catch_up(&mut self, slot: usize) {
        while let (Some(first), Some(second)) = (self.frames.front(), self.frames.get(1))
            && first.steady
            && second.steady
            && second.slot <= slot
        {
            let same = first.content() == second.content();
            if !same && slot - first.slot <= MAX_LAG {
                return;
            }
            self.summary.skipped += u64::from(!same);
            self.frames.pop_front();
        }
    }

    /// How long the device may take to reply, by what it is doing.
    fn reply_timeout(&self, device_is_present: bool) -> Duration {
        let Isofast { open_tmo, active_wdt, .. } = self.connection;
        let just_opened = self.last_sent.as_ref().is_some_and(ScheduledFrame::starts_opening);
        self.round_trip
            + if self.awaits_opening() || (self.role == Role::Slave && just_opened) {
                let late = self.bench.device.reopen_patience.unwrap_or(Duration::from_secs(1));
                open_tmo.max(active_wdt) + self.connection.reopen_wait() + late
            } else if !device_is_present {
                SILENT_DEVICE_TIMEOUT
            } else if self.live.progress.phase == Phase::Data {
                active_wdt
            } else {
                // A slave that is still in an earlier connection answers when that has expired.
                open_tmo.max(active_wdt)
            }
    }

    /// Goes idle, and drops the frames up to the recording's next opening.
    fn give_up(&mut self) {
        match self.frames.front_mut() {
            Some(scheduled) if scheduled.kind().is_some_and(FrameType::starts_opening) => {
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
        self.frame.copy_from_slice(self.live.idle_frame());
        (self.lag, self.waiting_since, self.last_sent) = (0, None, None);
        (self.gave_up, self.device_has_sent) = (true, false);
    }

    /// Notes how the live reply differs from the recorded one. Returns false if the recording's
    /// next frames make no sense after it.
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

    /// Whether a slave already holds its configuration depends on its past, so that is adapted to
    /// and is no difference.
    fn compare_results(&mut self, recorded: ResultCode, live: ResultCode) -> bool {
        let text = format!("the device answered {live} for the recorded {recorded}");
        let may_configure = self.connection.slave_config.is_some()
            && self.live.session.indication().is_some_and(|it| it.config_length == 0);
        match (recorded, live) {
            (ResultCode::CONFIG_DIFFER, ResultCode::ACCEPTED) if may_configure => {
                self.note(text + ": it holds the configuration already");
            }
            (ResultCode::ACCEPTED, ResultCode::CONFIG_DIFFER) if may_configure => {
                self.note(text + ", so it is sent the bench's configuration");
                let Some(&ScheduledFrame { slot, frame, .. }) = self.frames.front() else {
                    return true;
                };
                let (frames, _) =
                    made_up_opening(&self.bench.profile, &self.connection, self.role, true);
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

    fn send_valid(&mut self, content: &Content) {
        if content.kind.starts_opening() {
            self.device_frame.clear();
            self.device_has_sent = false;
        }
        self.gave_up = false;
        self.count_opening(content.kind);
        self.live.send_valid(content, &mut self.valid_frame);
        self.frame.clone_from(&self.valid_frame);
    }

    /// A connection has opened when its first data frame is about to follow the response.
    fn count_opening(&mut self, next: FrameType) {
        let follows_response = self.live.progress.last.is_some_and(|last| !last.is_data());
        self.summary.openings += u64::from(next.is_data() && follows_response);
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
