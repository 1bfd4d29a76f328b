//! Turns the harness's recorded frames of one connection into lines that hold for any numbers.

use std::sync::Arc;
use std::time::Duration;

use super::recording::Recorded;
use super::sequence::{Phase, SequenceTracker, ValidFrame};
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{
    Field, Frame, FrameCodec, FrameType, Indication, Profile, Response, ResultCode, Role, low_bits,
};

/// Within this distance, a number that only the CRC carries is taken for meant, not for damage.
const NEAR: u32 = 1 << 17;
/// Any will do, since the device is told.
const FIRST_SEQUENCE_NO: u32 = 0x1507_E570;

#[derive(Clone, Debug)]
pub enum Action {
    Valid {
        kind: FrameType,
        ok: bool,
        data: Vec<u8>,
    },
    /// Its number is `ahead` of the right one, and its CRC is wrong in the bits of `damage`.
    Invalid {
        bytes: Vec<u8>,
        ahead: u32,
        damage: u64,
    },
    /// The last valid frame once more, after something else.
    Again,
    Idle,
    /// Nothing more: the line only waits for its cue.
    End,
}

/// One change of the harness's frame.
#[derive(Clone, Debug)]
pub struct ScheduledFrame {
    pub action: Action,
    /// Which of its IsoTE connection's new messages first carries it.
    pub slot: usize,
    pub frame: u64,
    /// What the recorded device had said since the line before.
    pub expected_reply: Option<ValidFrame>,
    /// The `first_sequence_no` that a piece of a response was meant to echo.
    pub echoes: u32,
    /// Data that follows other data at the ordinary pace.
    pub steady: bool,
    /// The recorded device had closed before this came.
    pub too_late: bool,
}

impl ScheduledFrame {
    fn new(action: Action, expected_reply: Option<ValidFrame>) -> ScheduledFrame {
        ScheduledFrame {
            action,
            slot: 0,
            frame: 0,
            expected_reply,
            echoes: 0,
            steady: false,
            too_late: false,
        }
    }

    pub fn kind(&self) -> Option<FrameType> {
        if let Action::Valid { kind, .. } = self.action { Some(kind) } else { None }
    }

    pub fn starts_opening(&self) -> bool {
        let opened = self
            .expected_reply
            .as_ref()
            .is_some_and(|expected_reply| expected_reply.kind == FrameType::OpenFirst);
        opened || self.kind() == Some(FrameType::OpenFirst)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub frames: Vec<ScheduledFrame>,
    /// The recorded device sent frames that were not valid.
    pub device_sent_invalid: bool,
    /// The recording has data without its opening, so the script has one made up.
    pub opening_added: bool,
}

#[derive(Default)]
struct Side {
    previous: Vec<u8>,
    last_valid: Vec<u8>,
    /// The number of a data frame that did not fit, in case the next one continues from it.
    unexpected_number: Option<u32>,
}

pub struct ScheduleBuilder {
    profile: Arc<Profile>,
    connection: Isofast,
    harness: Role,
    codecs: [FrameCodec; 2],
    /// The longest gap between data frames that is not a stall.
    ordinary_gap: Duration,
    tracker: SequenceTracker,
    sides: [Side; 2],
    expected_reply: Option<ValidFrame>,
    /// Where the latest opening's lines start, and whether the capture lacks frames of it.
    opening_at: usize,
    opening_has_gaps: bool,
    last_result: Option<ResultCode>,
    device_has_sent: bool,
    device_closed: bool,
    /// When the latest data frame came, unless a side has closed since.
    running_at: Option<Duration>,
    /// When the latest line came, if it is valid data.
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
            codecs: Role::ALL.map(|sender| connection.codec(&bench.profile, sender)),
            ordinary_gap: round_trip.max(connection.active_wdt / 4),
            tracker: SequenceTracker::new(bench.profile.clone()),
            sides: Default::default(),
            expected_reply: None,
            opening_at: 0,
            opening_has_gaps: false,
            last_result: None,
            device_has_sent: false,
            device_closed: false,
            running_at: None,
            data_at: None,
            schedule: Schedule::default(),
        }
    }

    /// Takes this connection's frame from a new, well-formed message of either side.
    pub fn add(&mut self, message: &Recorded<'_>, slot: usize, bytes: &[u8]) {
        let (sender, ours) = (message.sender, message.sender == self.harness);
        let side = &mut self.sides[sender as usize];
        let changed = side.previous != bytes;
        bytes.clone_into(&mut side.previous);
        let action = if self.codecs[sender as usize].is_idle(bytes) {
            self.device_closed |= !ours && self.device_has_sent;
            self.running_at = None;
            if self.codecs[sender as usize].kind(&side.last_valid) == Some(FrameType::OpenFirst) {
                side.last_valid.clear();
            }
            Action::Idle
        } else if side.last_valid == bytes {
            Action::Again
        } else if let Some(frame) = self.validate(message, slot, bytes, changed) {
            return self.add_valid(message, slot, bytes, &frame);
        } else if self.tracker.phase == Phase::Unknown {
            // The rest of an opening that began before the recording did.
            return;
        } else if self.was_answered_unseen(sender, bytes) {
            return;
        } else {
            self.schedule.device_sent_invalid |= !ours && changed;
            self.describe(sender, bytes)
        };
        if ours && changed {
            self.write(message, slot, action);
        }
    }

    pub fn finish(mut self, frame: u64, slots: usize) -> Schedule {
        let scheduled = ScheduledFrame::new(Action::End, self.expected_reply);
        self.schedule.frames.push(ScheduledFrame {
            slot: slots.saturating_sub(1),
            frame,
            ..scheduled
        });
        self.schedule
    }

    /// The capture lacks the frame's first message, and shows a later one only after the answer.
    fn was_answered_unseen(&self, sender: Role, bytes: &[u8]) -> bool {
        let (codec, number) = (&self.codecs[sender as usize], self.tracker.unseen[sender as usize]);
        number.is_some_and(|number| codec.verify(bytes, self.connection.id, number).is_ok())
    }

    fn add_valid(&mut self, message: &Recorded<'_>, slot: usize, bytes: &[u8], frame: &Frame<'_>) {
        bytes.clone_into(&mut self.sides[message.sender as usize].last_valid);
        if frame.kind == FrameType::OpenFirst {
            self.sides[Role::Slave as usize].last_valid.clear();
            (self.device_has_sent, self.device_closed) = (false, false);
            (self.opening_at, self.opening_has_gaps) = (self.schedule.frames.len(), false);
        } else if self.tracker.phase == Phase::Opening {
            self.opening_has_gaps |= !self.tracker.is_turn_of(message.sender);
        }
        self.running_at = frame.kind.is_data().then_some(message.offset);
        let valid = self.tracker.take(frame);
        // A live master sends its configuration only if the script asks for it.
        let configures = valid.indication.as_ref().is_some_and(|it| it.config_length > 0);
        let unasked = self.last_result != Some(ResultCode::CONFIG_DIFFER);
        self.opening_has_gaps |= configures && unasked && self.harness == Role::Slave;
        self.last_result = valid.result.filter(|_| !self.opening_has_gaps).or(self.last_result);
        if message.sender == self.harness {
            self.write(
                message,
                slot,
                Action::Valid { kind: valid.kind, ok: valid.ok, data: valid.data },
            );
        } else {
            (self.device_has_sent, self.device_closed) = (true, false);
            // A live slave gives its result before any data, whatever the capture lacks.
            if !valid.kind.is_data()
                || self
                    .expected_reply
                    .as_ref()
                    .is_none_or(|expected_reply| expected_reply.result.is_none())
            {
                self.expected_reply = Some(valid);
            }
        }
    }

    fn validate<'a>(
        &mut self,
        message: &Recorded<'_>,
        slot: usize,
        bytes: &'a [u8],
        changed: bool,
    ) -> Option<Frame<'a>> {
        let (sender, id) = (message.sender, self.connection.id);
        let codec = self.codecs[sender as usize].clone();
        let kind = codec.kind(bytes).filter(|kind| kind.sender() == sender)?;
        let ends_opening = kind.is_data() || kind == FrameType::OpenFirst;
        if ends_opening
            && let Some(first_slot) = self.drop_broken_opening(slot)
            && kind.is_data()
        {
            self.add_opening(message.frame, first_slot);
        }
        let allowed = match kind {
            FrameType::OpenFirst => self
                .running_at
                .is_none_or(|at| message.offset.saturating_sub(at) > self.connection.active_wdt),
            _ => self.tracker.allows(kind),
        };
        let expected = self.tracker.number(sender, Some(kind)).filter(|_| allowed);
        if let Some(frame) = expected.and_then(|number| codec.verify(bytes, id, number).ok()) {
            return Some(frame);
        }
        let closed = self.tracker.phase != Phase::Opening && self.running_at.is_none();
        if closed && kind == FrameType::OpenAck && codec.verify(bytes, id, 0).is_ok() {
            // The capture lacks the OPEN_FIRST that this answers.
            self.tracker.phase = Phase::Unknown;
        }
        if !kind.is_data() || !changed {
            return None;
        }
        let frame = codec.verify(bytes, id, codec.recover_sequence(bytes, id)?).ok()?;
        let continues = self.sides[sender as usize].unexpected_number.replace(frame.sequence)
            == Some(frame.sequence.wrapping_sub(1));
        let skips = expected.is_some_and(|number| frame.sequence.wrapping_sub(number) < NEAR);
        let from_device = sender != self.harness;
        match self.tracker.phase {
            Phase::Data if expected.is_none() || (from_device && skips) => {}
            // A recording of the master alone does not show how the opening ended.
            Phase::Opening if sender == Role::Master && !from_device && !self.device_has_sent => {
                self.tracker.join();
            }
            Phase::Unknown => self.add_opening(message.frame, slot),
            Phase::Data if from_device && continues => self.tracker.join(),
            _ => return None,
        }
        Some(frame)
    }

    fn describe(&self, sender: Role, bytes: &[u8]) -> Action {
        let (codec, id) = (&self.codecs[sender as usize], self.connection.id);
        let expected = self.tracker.number(sender, codec.kind(bytes)).unwrap_or(0);
        let is_near = |number: &u32| number.wrapping_sub(expected).wrapping_add(NEAR) < 2 * NEAR;
        let on_the_wire = expected & !low_bits(codec.sequence_bits()) as u32
            | codec.get(bytes, Field::Sequence) as u32;
        let number = codec.recover_sequence(bytes, id).filter(is_near).unwrap_or(on_the_wire);
        let mut sealed = bytes.to_vec();
        codec.seal(&mut sealed, id, number);
        let damage = codec.get(&sealed, Field::Crc) ^ codec.get(bytes, Field::Crc);
        Action::Invalid { bytes: sealed, ahead: number.wrapping_sub(expected), damage }
    }

    fn write(&mut self, message: &Recorded<'_>, slot: usize, action: Action) {
        let is_data = matches!(action, Action::Valid { kind, .. } if kind.is_data());
        let before = std::mem::replace(&mut self.data_at, is_data.then_some(message.offset));
        let in_pace =
            before.is_some_and(|at| message.offset.saturating_sub(at) <= self.ordinary_gap);
        self.schedule.frames.push(ScheduledFrame {
            action,
            slot,
            frame: message.frame,
            expected_reply: self.expected_reply.take(),
            echoes: self.tracker.indication.first_sequence_no,
            steady: is_data && in_pace && !self.device_closed,
            too_late: is_data && self.device_closed,
        });
    }

    /// An opening that the capture lacks frames of cannot be played, while one with faults is kept.
    /// Returns the slot at which the dropped one began.
    fn drop_broken_opening(&mut self, slot: usize) -> Option<usize> {
        let tracker = &self.tracker;
        let lacks_last_piece = tracker.phase == Phase::Opening
            && tracker.last == Some(FrameType::OpenPoll)
            && tracker.response.len() + self.connection.input_bytes >= self.profile.response_len()
            && !self.device_closed;
        let has_gaps = std::mem::take(&mut self.opening_has_gaps) || lacks_last_piece;
        let frames = &self.schedule.frames[self.opening_at..];
        let is_plain = |scheduled: &ScheduledFrame| scheduled.kind().is_some();
        if !has_gaps || !self.device_has_sent || !frames.iter().all(is_plain) {
            return None;
        }
        let slot = frames.first().map_or(slot, |first| first.slot);
        self.schedule.frames.truncate(self.opening_at);
        self.expected_reply = None;
        Some(slot)
    }

    fn add_opening(&mut self, frame: u64, slot: usize) {
        let configure = self.last_result.take() == Some(ResultCode::CONFIG_DIFFER);
        let mut frames = opening(&self.profile, &self.connection, self.harness, configure);
        frames.iter_mut().for_each(|scheduled| (scheduled.slot, scheduled.frame) = (slot, frame));
        self.schedule.frames.extend(frames);
        self.schedule.opening_added = true;
        self.expected_reply =
            (self.harness == Role::Master).then(|| expected_reply(FrameType::OpenResp));
        self.expected_reply
            .iter_mut()
            .for_each(|expected_reply| expected_reply.result = Some(ResultCode::ACCEPTED));
        self.data_at = None;
        self.tracker.join();
    }
}

fn expected_reply(kind: FrameType) -> ValidFrame {
    ValidFrame { kind, ok: false, data: Vec::new(), result: None, indication: None }
}

/// One side's lines of an opening with the bench's values, which ends in ACCEPTED.
pub fn opening(
    profile: &Profile,
    connection: &Isofast,
    side: Role,
    configure: bool,
) -> Vec<ScheduledFrame> {
    let config = connection.slave_config.as_ref();
    let bytes = config.filter(|_| configure).map_or(Vec::new(), |config| config.bytes.to_vec());
    let indication = profile.encode_indication(&Indication {
        protocol_version: profile.protocol_version(),
        open_tmo: connection.open_tmo,
        active_wdt: connection.active_wdt,
        slave_config_signature: connection.slave_config_signature,
        config_parameter_signature: config.map_or(0, |config| config.signature),
        first_sequence_no: FIRST_SEQUENCE_NO,
        config_length: bytes.len(),
        config: bytes,
    });
    let (indication, first_sequence_no) = (indication.unwrap_or_default(), FIRST_SEQUENCE_NO);
    let response = Response { result: ResultCode::ACCEPTED, echo: 0, first_sequence_no };
    let response = profile.encode_response(&response);
    let pieces = indication.chunks(connection.output_bytes).enumerate().map(|(index, piece)| {
        let kind = if index == 0 { FrameType::OpenFirst } else { FrameType::OpenNext };
        [(kind, piece), (FrameType::OpenAck, &[][..])]
    });
    let polls = (response.chunks(connection.input_bytes))
        .map(|piece| [(FrameType::OpenPoll, &[][..]), (FrameType::OpenResp, piece)]);
    let (mut frames, mut heard) = (Vec::new(), None);
    for (kind, piece) in pieces.chain(polls).flatten() {
        if kind.sender() != side {
            heard = Some(expected_reply(kind));
            continue;
        }
        let mut data = piece.to_vec();
        data.resize(connection.data_len(side), 0);
        frames.push(ScheduledFrame::new(Action::Valid { kind, ok: false, data }, heard.take()));
    }
    frames
}
