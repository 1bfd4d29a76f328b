//! Speaks one connection's lines to a live device, and compares its answers with the recorded ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::dialogue::{Dialogue, Said, Stage};
use super::live::Remark;
use super::script::{Action, Line, Script, opening};
use crate::engine::time::{Human, Time};
use crate::isofast::bench::{Bench, Isofast, Isote};
use crate::isofast::wire::{
    Field, Frame, FrameCodec, FrameType, Indication, Response, ResultCode, Role,
};

/// How many messages the data may fall behind the recording before some of it is left out.
const MOST_LAG: usize = 25;
/// What a busy machine may add to the device's own limits.
const SLACK: Duration = Duration::from_millis(100);
/// How long a slave that has not said anything at all is waited for.
const ABSENCE: Duration = Duration::from_secs(3);

/// What happened on one connection.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub id: u16,
    pub openings: u64,
    /// Data frames that the device sent.
    pub data_frames: u64,
    /// Of those, the ones whose data or OkBit is not the recorded.
    pub other_data: u64,
    /// Recorded data that was left out to keep time with a slower device.
    pub skipped: u64,
    pub differences: Vec<Remark>,
    pub notes: Vec<Remark>,
}

/// Whether the next line can be spoken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    NotDue,
    Ready,
    /// Due, but the device has not given its cue.
    Waiting,
}

pub struct Actor {
    bench: Arc<Bench>,
    connection: Isofast,
    role: Role,
    codecs: [FrameCodec; 2],
    round_trip: Duration,
    lines: VecDeque<Line>,
    device_erred: bool,
    /// By how many messages the lines come later than recorded.
    lag: usize,
    dialogue: Dialogue,
    /// The device's latest valid frame, until a line has used it as its cue.
    heard: Option<Said>,
    device_frame: Vec<u8>,
    device_spoke: bool,
    waiting_since: Option<Time>,
    /// The latest valid line, and its frame as sent.
    spoken: Option<Line>,
    valid_frame: Vec<u8>,
    /// The recorded number of the frame in `frame`.
    recorded_frame: u64,
    pub frame: Vec<u8>,
    pub gave_up: bool,
    pub tally: Tally,
}

impl Actor {
    pub fn new(bench: Arc<Bench>, isote: &Isote, connection: &Isofast, script: &Script) -> Actor {
        let role = bench.device.role.other();
        let codecs = Role::ALL.map(|sender| connection.codec(&bench.profile, sender));
        let idle = vec![0; codecs[role as usize].frame_len()];
        let mut actor = Actor {
            connection: connection.clone(),
            role,
            codecs,
            round_trip: (isote.production_rate + bench.device.cycle_time) * 2 + SLACK,
            lines: script.lines.iter().cloned().collect(),
            device_erred: script.device_erred,
            lag: 0,
            dialogue: Dialogue::new(bench.profile.clone()),
            heard: None,
            device_frame: Vec::new(),
            device_spoke: false,
            waiting_since: None,
            spoken: None,
            valid_frame: idle.clone(),
            recorded_frame: script.lines.first().map_or(0, |line| line.frame),
            frame: idle,
            gave_up: false,
            tally: Tally { id: connection.id, ..Tally::default() },
            bench,
        };
        if script.opening_added {
            actor.note("the recording lacks an opening or a part of it, so one is made from the bench's values");
        }
        actor
    }

    pub fn is_done(&self) -> bool {
        self.lines.is_empty()
    }

    /// Whether a pause would cost it its connection, or its opening if the pause is `long`.
    pub fn is_under_way(&self, long: bool) -> bool {
        let next = self.lines.front().filter(|line| !line.starts_opening());
        let carries_on = next.is_some_and(|line| line.kind().is_some()) && !self.gave_up;
        let started = self.dialogue.last.is_some_and(FrameType::is_data);
        carries_on && (started || (long && self.dialogue.stage != Stage::Closed))
    }

    /// Only a master decides when to open.
    pub fn awaits_opening(&self) -> bool {
        self.role == Role::Slave && self.lines.front().is_some_and(Line::starts_opening)
    }

    /// Takes this connection's frame from a new message of the device.
    pub fn hear(&mut self, bytes: &[u8]) {
        let (device, id) = (self.role.other(), self.connection.id);
        let codec = &self.codecs[device as usize];
        if codec.is_idle(bytes) {
            if self.heard.take_if(|said| said.kind == FrameType::OpenFirst).is_some() {
                (self.dialogue.stage, self.dialogue.last) = (Stage::Closed, None);
            }
            return self.device_frame.clear();
        }
        if self.device_frame == bytes {
            return;
        }
        let kind = codec.kind(bytes).filter(|kind| kind.sender() == device);
        let allowed = kind.is_some_and(|it| it == FrameType::OpenFirst || self.dialogue.allows(it));
        let number = self.dialogue.number(device, kind).filter(|_| allowed);
        let Some(frame) = number.and_then(|number| codec.verify(bytes, id, number).ok()) else {
            if self.device_spoke && !self.device_erred && self.dialogue.stage != Stage::Closed {
                self.device_erred = true;
                self.differ(format!("the device sent an invalid frame, {}", hex::encode(bytes)));
            }
            return;
        };
        let opens = frame.kind == FrameType::OpenFirst;
        if opens {
            // An OPEN_ACK that came as the master gave up serves its next attempt.
            let unanswered = self.dialogue.last == Some(FrameType::OpenAck);
            if let Some(line) = self.spoken.take().filter(|it| unanswered && it.starts_opening()) {
                self.lines.push_front(line);
            }
        } else if !self.dialogue.is_turn_of(device) {
            self.differ(format!("the device sent {} without a valid frame to answer", frame.kind));
        } else if self.spoken.as_ref().is_some_and(|line| line.too_late) {
            self.differ("the device answered data that came after the recorded one had closed");
        }
        bytes.clone_into(&mut self.device_frame);
        self.device_spoke = true;
        self.tally.data_frames += u64::from(frame.kind.is_data());
        self.heard = Some(self.take(&frame));
    }

    /// Leaves out data that is overdue when the recording pauses, since it would come too late.
    pub fn skip_to(&mut self, slot: usize) {
        while self.lines.front().is_some_and(|line| line.steady && line.slot < slot) {
            self.lines.pop_front();
            self.tally.skipped += 1;
        }
        if self.lines.front().is_some_and(|line| line.slot >= slot) {
            self.lag = 0;
        }
    }

    /// Looks at the next line for the message in `slot`, and gives up on a cue that is overdue.
    pub fn prepare(&mut self, now: Time, slot: usize, device_heard: bool) -> Readiness {
        self.catch_up(slot);
        let Some(line) = self.lines.front() else { return Readiness::NotDue };
        if slot < line.slot + if line.steady { 0 } else { self.lag } {
            return Readiness::NotDue;
        }
        let takes_turn = line.kind().is_some_and(|kind| kind != FrameType::OpenFirst);
        let cued = match &self.heard {
            Some(said) if self.awaits_opening() => said.kind == FrameType::OpenFirst,
            Some(_) => true,
            None if self.awaits_opening() => false,
            None => self.dialogue.is_turn_of(self.role) || (line.cue.is_none() && !takes_turn),
        };
        if cued {
            self.waiting_since = None;
            return Readiness::Ready;
        }
        let patience = self.patience(device_heard);
        if now.since(*self.waiting_since.get_or_insert(now)) < patience {
            return Readiness::Waiting;
        }
        if let Some(cue) = line.cue.as_ref().filter(|_| !line.too_late) {
            let (kind, patience) = (cue.kind, Human(patience));
            self.differ(format!(
                "the recorded device sent {kind}, and this one nothing in {patience}"
            ));
        } else if !line.too_late && line.kind().is_some() {
            self.differ(format!("the device did not answer in {}", Human(patience)));
        }
        self.give_up();
        Readiness::NotDue
    }

    /// Speaks the line that `prepare` found ready.
    pub fn speak(&mut self, slot: usize) {
        if let Some(said) = self.heard.take()
            && let Some(cue) = self.lines.front().and_then(|line| line.cue.clone())
            && !self.compare(&cue, &said)
        {
            self.heard = Some(said).filter(|said| said.kind == FrameType::OpenFirst);
            return self.give_up();
        }
        let Some(line) = self.lines.pop_front() else { return };
        self.lag = slot.saturating_sub(line.slot);
        self.recorded_frame = line.frame;
        match &line.action {
            Action::Valid { kind, ok, data } => {
                self.say_valid(*kind, *ok, data.clone(), line.echoes);
                self.spoken = Some(line);
            }
            Action::Invalid { bytes, ahead, damage } => self.say_invalid(bytes, *ahead, *damage),
            Action::Again => self.frame.clone_from(&self.valid_frame),
            Action::Idle => self.frame.fill(0),
            Action::End => {}
        }
    }

    /// A valid frame that was lost must come again, though the recording has moved on.
    pub fn insist(&mut self) {
        if !self.awaits_opening() {
            self.frame.clone_from(&self.valid_frame);
        }
    }

    fn catch_up(&mut self, slot: usize) {
        while let (Some(first), Some(second)) = (self.lines.front(), self.lines.get(1))
            && first.steady
            && second.steady
            && second.slot <= slot
        {
            let same = matches!((&first.action, &second.action),
                (Action::Valid { ok, data, .. }, Action::Valid { ok: next_ok, data: next, .. })
                    if (ok, data) == (next_ok, next));
            if !same && slot - first.slot <= MOST_LAG {
                return;
            }
            self.tally.skipped += u64::from(!same);
            self.lines.pop_front();
        }
    }

    fn patience(&self, device_heard: bool) -> Duration {
        let Isofast { open_tmo, active_wdt, .. } = self.connection;
        let just_opened = self.spoken.as_ref().is_some_and(Line::starts_opening);
        self.round_trip
            + if self.awaits_opening() || (self.role == Role::Slave && just_opened) {
                let late = self.bench.device.reopen_patience.unwrap_or(Duration::from_secs(1));
                open_tmo.max(active_wdt) + self.connection.reopen_wait() + late
            } else if !device_heard {
                ABSENCE
            } else if self.dialogue.stage == Stage::Data {
                active_wdt
            } else {
                // A slave that is still in an earlier connection answers when that has expired.
                open_tmo.max(active_wdt)
            }
    }

    /// Drops the lines up to the recording's next opening.
    fn give_up(&mut self) {
        match self.lines.front_mut() {
            Some(line) if line.kind() == Some(FrameType::OpenFirst) => line.cue = None,
            _ => drop(self.lines.pop_front()),
        }
        self.lines.drain(..self.lines.iter().take_while(|line| !line.starts_opening()).count());
        if let Some(line) = self.lines.front_mut().filter(|_| self.role == Role::Master) {
            line.cue = None;
        }
        self.frame.fill(0);
        (self.lag, self.waiting_since, self.spoken) = (0, None, None);
        (self.gave_up, self.device_spoke) = (true, false);
    }

    /// False if the recording's next lines make no sense after what the device said.
    fn compare(&mut self, recorded: &Said, live: &Said) -> bool {
        if recorded.kind != live.kind {
            self.differ(format!(
                "the device sent {} for the recorded {}",
                live.kind, recorded.kind
            ));
            return false;
        }
        let other_data = (recorded.ok, &recorded.data) != (live.ok, &live.data);
        self.tally.other_data += u64::from(live.kind.is_data() && other_data);
        if let (Some(recorded), Some(live)) = (&recorded.indication, &live.indication) {
            let first_sequence_no = recorded.first_sequence_no;
            if **recorded != (Indication { first_sequence_no, ..(**live).clone() }) {
                let (live, recorded) = (summarise(live), summarise(recorded));
                self.differ(format!("the device indicated {live}; the recorded one {recorded}"));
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
            self.connection.slave_config.is_some() && self.dialogue.indication.config_length == 0;
        match (recorded, live) {
            (ResultCode::CONFIG_DIFFER, ResultCode::ACCEPTED) if may_configure => {
                self.note(text + ": it holds the configuration already");
            }
            (ResultCode::ACCEPTED, ResultCode::CONFIG_DIFFER) if may_configure => {
                self.note(text + ", so it is sent the bench's configuration");
                let Some(&Line { slot, frame, .. }) = self.lines.front() else { return true };
                let lines = opening(&self.bench.profile, &self.connection, self.role, true);
                for line in lines.into_iter().rev() {
                    self.lines.push_front(Line { slot, frame, ..line });
                }
            }
            _ => {
                self.differ(text);
                return recorded != ResultCode::ACCEPTED;
            }
        }
        true
    }

    fn say_valid(&mut self, kind: FrameType, mut ok: bool, mut data: Vec<u8>, echoes: u32) {
        if kind == FrameType::OpenResp {
            // The echo is as right or as wrong as it was recorded.
            let encode = |echo| {
                let response = Response { result: ResultCode::EMPTY, echo, first_sequence_no: 0 };
                self.bench.profile.encode_response(&response)
            };
            let change = encode(echoes ^ self.dialogue.indication.first_sequence_no);
            let change = change.into_iter().zip(encode(0)).skip(self.dialogue.response.len());
            data.iter_mut().zip(change).for_each(|(byte, (with, without))| *byte ^= with ^ without);
        } else if kind.is_data() && !self.bench.device.allow_outputs {
            data.fill(0);
            ok = false;
        } else if kind == FrameType::OpenFirst {
            self.device_frame.clear();
            self.device_spoke = false;
        }
        self.gave_up = false;
        let sequence = self.dialogue.number(self.role, Some(kind)).unwrap_or(0);
        let frame = Frame { connection_id: self.connection.id, kind, ok, sequence, data: &data };
        self.codecs[self.role as usize].encode(&frame, &mut self.valid_frame);
        self.frame.clone_from(&self.valid_frame);
        self.take(&frame);
    }

    fn say_invalid(&mut self, bytes: &[u8], ahead: u32, damage: u64) {
        let (codec, frame) = (&self.codecs[self.role as usize], &mut self.frame[..]);
        let kind = codec.kind(bytes);
        let number = self.dialogue.number(self.role, kind).unwrap_or(0).wrapping_add(ahead);
        frame.copy_from_slice(bytes);
        if kind.is_some_and(FrameType::is_data) && !self.bench.device.allow_outputs {
            frame[codec.data_range()].fill(0);
            codec.set(frame, Field::Ok, 0);
        }
        codec.set(frame, Field::Sequence, number.into());
        codec.seal(frame, self.connection.id, number);
        codec.set(frame, Field::Crc, codec.get(frame, Field::Crc) ^ damage);
    }

    fn take(&mut self, frame: &Frame<'_>) -> Said {
        let first_data =
            frame.kind == FrameType::DataOut && self.dialogue.last == Some(FrameType::OpenResp);
        self.tally.openings += u64::from(first_data);
        self.dialogue.take(frame)
    }

    fn remark(&self, message: impl Into<String>) -> Remark {
        let connection = Some(self.connection.id);
        Remark { connection, frame: self.recorded_frame, message: message.into() }
    }

    fn differ(&mut self, message: impl Into<String>) {
        self.tally.differences.push(self.remark(message));
    }

    fn note(&mut self, message: impl Into<String>) {
        self.tally.notes.push(self.remark(message));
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
