//! Turns the recorded frames of one connection into a schedule.

use std::sync::Arc;
use std::time::Duration;

use super::progress::{Phase, Progress, ValidFrame};
use super::recording::Recorded;
use super::schedule::{Action, Content, Schedule, ScheduledFrame, made_up_opening};
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{
    Frame, FrameType, ParsedFrame, Profile, Purpose, ResultCode, Rewrite, Role, Tracker,
};

/// A number this near to the due one, under a CRC that fits it, was meant and is no damage.
const NEAR: u32 = 1 << 17;

#[derive(Default)]
struct Side {
    previous: Vec<u8>,
    last_valid: Vec<u8>,
    /// False while frames of this side may be missing since the last one that was verified.
    is_followed: bool,
}

pub struct ScheduleBuilder {
    profile: Arc<Profile>,
    connection: Isofast,
    harness: Role,
    /// The longest gap between data frames that is not a stall.
    ordinary_gap: Duration,
    tracker: Tracker,
    progress: Progress,
    sides: [Side; 2],
    /// The device's latest frame, until a frame of the harness has been scheduled after it.
    reply: Option<ValidFrame>,
    /// Where the latest opening starts in the schedule, and whether the capture lacks frames of it.
    opening_at: usize,
    opening_has_gaps: bool,
    /// True once an opening has been followed from its start.
    has_seen_opening: bool,
    /// The offset of the last scheduled frame, if it is invalid and came out of turn. The device's
    /// next message may show that it answers a frame which the capture has late, or lacks.
    out_of_turn: Option<Duration>,
    /// True if the slave's next frame is a piece of its response.
    awaits_response: bool,
    last_result: Option<ResultCode>,
    device_has_sent: bool,
    device_closed: bool,
    /// When the latest data frame came, unless a side has closed since.
    running_at: Option<Duration>,
    /// When the latest scheduled frame came, if it is valid data.
    data_at: Option<Duration>,
    schedule: Schedule,
}

impl ScheduleBuilder {
    pub fn new(bench: &Bench, isote: &Isote, connection: &Isofast) -> ScheduleBuilder {
        let round_trip = isote.slower_production_rate() * 3 + bench.device.cycle_time;
        ScheduleBuilder {
            profile: bench.profile.clone(),
            connection: connection.clone(),
            harness: bench.device.role.other(),
            ordinary_gap: round_trip.max(connection.active_wdt / 4),
            tracker: Tracker::new(connection.session(&bench.profile)),
            progress: Progress::default(),
            sides: Default::default(),
            reply: None,
            opening_at: 0,
            opening_has_gaps: true,
            has_seen_opening: false,
            out_of_turn: None,
            awaits_response: false,
            last_result: None,
            device_has_sent: false,
            device_closed: false,
            running_at: None,
            data_at: None,
            schedule: Schedule::default(),
        }
    }

    /// Notes that the recording lacks messages of `sender` here.
    pub fn missed(&mut self, sender: Role) {
        self.tracker.missed(sender);
        self.sides[sender as usize].is_followed = false;
        self.opening_has_gaps |=
            self.out_of_turn.is_some() && self.progress.phase == Phase::Opening;
    }

    /// Takes this connection's frame from a new, well-formed message of either side.
    pub fn add(&mut self, message: &Recorded<'_>, slot: usize, bytes: &[u8]) {
        self.classify(message, slot, bytes);
        if message.sender != self.harness
            && let Some(offset) = self.out_of_turn.take()
        {
            self.reconsider(&Recorded { sender: self.harness, offset, ..*message });
        }
    }

    /// Schedules the harness's last frame afresh, if the device's latest message explains it.
    fn reconsider(&mut self, message: &Recorded<'_>) {
        let bytes = self.sides[self.harness as usize].previous.clone();
        let is_due = self.tracker.peek(self.harness, &bytes).frame().is_some();
        if (is_due || self.may_follow_a_gap(self.harness, &bytes))
            && let Some(invalid) = self.schedule.frames.pop()
        {
            self.sides[self.harness as usize].previous.clear();
            self.classify(&Recorded { frame: invalid.frame, ..*message }, invalid.slot, &bytes);
        }
    }

    /// Decides whether a frame is idle, a repeat, valid, explained by a gap, or invalid.
    fn classify(&mut self, message: &Recorded<'_>, slot: usize, bytes: &[u8]) {
        let (sender, is_ours) = (message.sender, message.sender == self.harness);
        let side = &mut self.sides[sender as usize];
        if side.previous == bytes {
            side.is_followed |= side.last_valid == bytes && self.has_seen_opening;
            return;
        }
        bytes.clone_into(&mut side.previous);
        let is_repeat = side.last_valid == bytes;
        if !is_ours {
            self.pass_over_damage(bytes);
        }
        let tracked = self.tracker.peek(sender, bytes);
        let action = match (tracked.parsed, tracked.frame().filter(|it| self.is_in_place(it))) {
            (ParsedFrame::Idle, _) => self.idle(sender, bytes),
            _ if is_repeat => Action::Again,
            (_, Some(frame)) if !self.interrupts_data(frame, message) => {
                self.tracker.follow_changed(sender, bytes);
                return self.add_valid(message, slot, bytes, frame, true);
            }
            (_, None) if self.may_follow_a_gap(sender, bytes) => {
                return self.add_after_gap(message, slot, bytes);
            }
            _ => {
                self.schedule.device_sent_invalid |= !is_ours;
                self.invalid(sender, bytes)
            }
        };
        if is_ours {
            let is_early =
                matches!(action, Action::Invalid { .. }) && !self.progress.is_turn_of(sender);
            self.push(message, slot, action);
            self.out_of_turn = is_early.then_some(message.offset);
        }
    }

    pub fn finish(mut self, frame: u64, slots: usize) -> Schedule {
        let end = ScheduledFrame::new(Action::End, self.reply);
        self.schedule.frames.push(ScheduledFrame { slot: slots.saturating_sub(1), frame, ..end });
        self.schedule
    }

    /// Whether a frame continues the opening that is being scheduled. The tracker also accepts one
    /// that continues an earlier opening, which looks the same up to a lost frame.
    fn is_in_place(&self, frame: &Frame<'_>) -> bool {
        let (sender, session) = (frame.kind.sender(), self.tracker.session());
        frame.kind.starts_opening()
            || matches!(frame.kind.purpose(), Purpose::Data | Purpose::Closing)
            || self.progress.phase == Phase::Opening
                && session.turn() == sender
                && session.next(sender).1 == frame.sequence
    }

    /// A mutated capture has the device's answer to the intact frame. Later frames may be chained
    /// to that frame, so the tracker is given it too.
    fn pass_over_damage(&mut self, answer: &[u8]) {
        let last = self.schedule.frames.last().map(|it| &it.action);
        let Some(Action::Invalid { bytes, .. }) =
            last.filter(|_| self.progress.phase == Phase::Data)
        else {
            return;
        };
        let mut repaired = self.tracker.clone();
        if repaired.follow_changed(self.harness, bytes).frame().is_some()
            && repaired.peek(self.harness.other(), answer).frame().is_some()
            && self.progress.is_turn_of(self.harness)
        {
            self.tracker = repaired;
        }
    }

    fn idle(&mut self, sender: Role, bytes: &[u8]) -> Action {
        self.tracker.follow_changed(sender, bytes);
        self.device_closed |= sender != self.harness && self.device_has_sent;
        self.running_at = None;
        // A master's next attempt may begin with the same bytes.
        if sender == Role::Master && self.progress.phase == Phase::Opening {
            self.sides[sender as usize].last_valid.clear();
        }
        Action::Idle
    }

    /// Whether this is a first piece in the middle of a running connection, which a slave ignores.
    fn interrupts_data(&self, frame: &Frame<'_>, message: &Recorded<'_>) -> bool {
        let is_recent =
            |at: Duration| message.offset.saturating_sub(at) <= self.connection.active_wdt;
        frame.kind.starts_opening() && self.running_at.is_some_and(is_recent)
    }

    /// Decides whether a frame that is not the due one is explained by frames that the capture
    /// lacks, or is invalid. A device's answer out of turn shows such a frame too.
    fn may_follow_a_gap(&self, sender: Role, bytes: &[u8]) -> bool {
        let session = self.tracker.session();
        let codec = session.codec(sender);
        let kind = codec.kind(bytes).filter(|kind| kind.sender() == sender);
        let is_damaged = !session.needs_history()
            && codec
                .recover_sequence(bytes, session.id())
                .is_none_or(|it| codec.verify(bytes, session.id(), it).is_err());
        let is_opening = self.progress.phase != Phase::Data;
        let partner_matters = is_opening || session.needs_history();
        let is_in_doubt = self.opening_has_gaps
            || !self.sides[sender as usize].is_followed
            || partner_matters && !self.sides[sender.other() as usize].is_followed
            || sender != self.harness && partner_matters && !self.progress.is_turn_of(sender);
        kind.is_some() && !is_damaged && is_in_doubt
    }

    /// Data after a gap is taken on trust. An opening with a gap is later replaced as a whole.
    fn add_after_gap(&mut self, message: &Recorded<'_>, slot: usize, bytes: &[u8]) {
        let sender = message.sender;
        self.missed(sender);
        let codec = self.tracker.session().codec(sender).clone();
        match codec.kind(bytes) {
            Some(kind)
                if kind.is_data()
                    || kind.purpose() == Purpose::Closing && self.running_at.is_some() =>
            {
                let is_verified =
                    self.tracker.follow_changed(sender, bytes).parsed != ParsedFrame::Unknown;
                let data = codec.data(bytes);
                let frame =
                    Frame { ok: codec.ok(bytes), ..Frame::new(self.connection.id, kind, 0, &data) };
                self.add_valid(message, slot, bytes, &frame, is_verified);
            }
            // An answer to a first piece that the capture lacks.
            _ if self.progress.phase != Phase::Opening && self.running_at.is_none() => {
                (self.opening_at, self.opening_has_gaps) = (self.schedule.frames.len(), true);
                self.progress.phase = Phase::Closed;
            }
            _ => self.opening_has_gaps |= self.progress.phase == Phase::Opening,
        }
    }

    fn add_valid(
        &mut self,
        message: &Recorded<'_>,
        slot: usize,
        bytes: &[u8],
        frame: &Frame<'_>,
        is_verified: bool,
    ) {
        let sender = message.sender;
        if frame.kind.starts_opening() {
            self.drop_broken_opening();
            self.sides[Role::Slave as usize].last_valid.clear();
            (self.device_has_sent, self.device_closed) = (false, false);
            (self.opening_at, self.has_seen_opening) = (self.schedule.frames.len(), true);
        } else if frame.kind.is_data()
            && (self.opening_has_gaps || self.progress.phase != Phase::Data)
        {
            self.replace_opening(message.frame, slot);
        } else if sender != self.harness && !self.progress.is_turn_of(sender) {
            // The device answers a frame that the capture lacks, or shows only in a damaged copy.
            self.missed(self.harness);
        }
        let session = self.tracker.session();
        let side = &mut self.sides[sender as usize];
        bytes.clone_into(&mut side.last_valid);
        // Without an opening, a narrow CRC can verify a frame under a wrong number.
        side.is_followed =
            is_verified && (self.has_seen_opening || session.codec(sender).recovery_is_exact());
        self.running_at = frame.kind.is_data().then_some(message.offset);
        // The tracker has taken a frame that the slave still repeats as the answer to a first piece.
        let is_answered = frame.kind.starts_opening() && session.turn() == Role::Master;
        self.awaits_response = session.next(Role::Slave).0.purpose() == Purpose::Piece;
        let valid = self.progress.advance(frame, session);
        self.note_opening_message(&valid);
        if sender == self.harness {
            let content = Content::of(frame, self.tracker.session_before());
            self.push(message, slot, Action::Valid(content));
            self.attach_response(&valid);
        } else {
            (self.device_has_sent, self.device_closed) = (true, false);
            // A live slave gives its result before any data, whatever the capture lacks.
            if !valid.kind.is_data()
                || self.reply.as_ref().is_none_or(|reply| reply.result.is_none())
            {
                self.reply = Some(valid);
            }
        }
        if is_answered {
            self.add_standing_answer(message, slot);
        }
    }

    /// Schedules or expects the slave's answer to a first piece, where its frame did not change.
    fn add_standing_answer(&mut self, message: &Recorded<'_>, slot: usize) {
        let kind = FrameType::of(Role::Slave, Purpose::Acknowledgement);
        self.progress.last = Some(kind);
        if self.harness == Role::Slave {
            let content = Content { kind, ok: false, last: false, data: None, response: None };
            self.push(message, slot, Action::Valid(content));
        } else {
            self.reply = Some(ValidFrame::of_kind(kind));
        }
    }

    /// A live master sends its configuration only if it is asked to, so a recorded opening with a
    /// configuration cannot be played unless the one with CONFIG_DIFFER came before it.
    fn note_opening_message(&mut self, valid: &ValidFrame) {
        let configures = valid.indication.as_ref().is_some_and(|it| it.config_length > 0);
        let is_unasked = self.last_result != Some(ResultCode::CONFIG_DIFFER);
        self.opening_has_gaps |= configures && is_unasked && self.harness == Role::Slave;
        self.last_result = valid.result.filter(|_| !self.opening_has_gaps).or(self.last_result);
    }

    /// Tells the pieces of a response that has just become whole what they are part of.
    fn attach_response(&mut self, valid: &ValidFrame) {
        let session = self.tracker.session();
        let Some(response) = session.response().filter(|_| valid.result.is_some()) else { return };
        let answered = session.indication().map_or(0, |it| it.first_sequence_no);
        for scheduled in &mut self.schedule.frames[self.opening_at..] {
            if let Action::Valid(content) = &mut scheduled.action
                && content.kind.purpose() == Purpose::Piece
            {
                content.response = Some((*response, answered));
            }
        }
    }

    /// Describes a bad frame by the number under which it is least damaged.
    fn invalid(&self, sender: Role, bytes: &[u8]) -> Action {
        let session = self.tracker.session();
        let codec = session.codec(sender);
        let starts_opening = codec.kind(bytes).is_some_and(FrameType::starts_opening);
        let due = if starts_opening { 0 } else { session.next(sender).1 };
        let recovered = codec.recover_sequence(bytes, session.id()).map(|it| it.wrapping_sub(due));
        let recovered = recovered.filter(|ahead| ahead.wrapping_add(NEAR) < 2 * NEAR);
        let encoded = |ahead: u32| {
            let mut sealed = bytes.to_vec();
            session.rewrite(sender, &mut sealed, due.wrapping_add(ahead), &Rewrite::default()).ok();
            (ahead, sealed)
        };
        let slips = [1, -1, 2, -2].map(i32::cast_unsigned).into_iter().chain(recovered);
        let (ahead, sealed) =
            slips.map(encoded).find(|(_, sealed)| sealed == bytes).unwrap_or_else(|| encoded(0));
        let damage = sealed.iter().zip(bytes).map(|(a, b)| a ^ b).collect();
        Action::Invalid { bytes: sealed, ahead, damage }
    }

    fn push(&mut self, message: &Recorded<'_>, slot: usize, action: Action) {
        let is_data = matches!(&action, Action::Valid(content) if content.kind.is_data());
        let before = std::mem::replace(&mut self.data_at, is_data.then_some(message.offset));
        let is_in_pace =
            before.is_some_and(|at| message.offset.saturating_sub(at) <= self.ordinary_gap);
        self.out_of_turn = None;
        self.schedule.frames.push(ScheduledFrame {
            action,
            slot,
            frame: message.frame,
            expected_reply: self.reply.take(),
            steady: is_data && is_in_pace && !self.device_closed,
            too_late: is_data && self.device_closed,
        });
    }

    /// Takes an opening that the capture lacks frames of out of the schedule, and returns it.
    fn drop_broken_opening(&mut self) -> Vec<ScheduledFrame> {
        // A master that has not gone idle begins again only because of a response.
        let lacks_answer = self.progress.phase == Phase::Opening
            && self.progress.is_turn_of(Role::Slave)
            && self.awaits_response
            && !self.sides[Role::Master as usize].last_valid.is_empty()
            && !self.device_closed;
        // A frame out of turn just before was an answer, which the capture has too early.
        if self.out_of_turn.take().is_some() {
            self.schedule.frames.pop();
        }
        if !(std::mem::take(&mut self.opening_has_gaps) || lacks_answer) {
            return Vec::new();
        }
        self.reply = None;
        self.schedule.frames.split_off(self.opening_at.min(self.schedule.frames.len()))
    }

    /// Puts a made-up opening before data that has no whole one. Bad frames of the recorded opening
    /// keep their places in it.
    fn replace_opening(&mut self, frame: u64, slot: usize) {
        self.opening_has_gaps |= self.progress.phase == Phase::Opening;
        let dropped = self.drop_broken_opening();
        let with_config = self.last_result.take() == Some(ResultCode::CONFIG_DIFFER);
        let (mut frames, reply) =
            made_up_opening(&self.profile, &self.connection, self.harness, with_config);
        let slot = dropped.first().map_or(slot, |first| first.slot);
        let placed = dropped
            .into_iter()
            .filter(|it| matches!(it.action, Action::Valid(_) | Action::Invalid { .. }));
        for (position, bad) in
            placed.enumerate().filter(|(position, it)| *position > 0 && it.content().is_none())
        {
            frames
                .insert(position.min(frames.len()), ScheduledFrame { expected_reply: None, ..bad });
        }
        self.schedule.frames.extend(frames.into_iter().map(|it| ScheduledFrame {
            slot,
            frame,
            ..it
        }));
        self.schedule.opening_added = true;
        (self.reply, self.data_at, self.progress.phase) = (reply, None, Phase::Data);
    }
}
