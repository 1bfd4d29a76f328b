//! The frames that the harness sends.

use std::time::Duration;

use super::{Connection, Feed, Flow, LossCause, Phase};
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::wire::{Frame, FrameType, Role};

/// How many of a connection's first data frames are kept for `old_connection`.
const FRAMES_KEPT: usize = 8;
/// In the background, a refused opening is tried again after this long.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// As a slave, the harness sends IDLE this long after the master's timer, which is before the
/// master reopens. An old frame would be a bad one in the new opening.
const LINGER: Duration = Duration::from_secs(1);

/// A frame's type and number.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    pub kind: FrameType,
    pub sequence: u32,
}

/// Something wrong that a step sends.
#[derive(Clone, Debug)]
pub struct Injected {
    /// `None` once withdrawn, and when it travels in messages of its own.
    pub frame: Option<Vec<u8>>,
    pub what: String,
    pub sequence: u32,
    pub is_close: bool,
    pub once: bool,
    /// It is wrong only to a device that got the message before.
    pub needs_previous: bool,
    pub first_sent: Option<Stamp>,
    /// The new messages that carried it.
    pub messages: u64,
}

impl Injected {
    pub fn note_sent(&mut self, stamp: Stamp) {
        self.first_sent.get_or_insert(stamp);
        self.messages += 1;
    }
}

impl Connection {
    /// The harness's next frame. Without a connection, the data frame that would come next.
    pub fn due(&self) -> Due {
        let step = self.handshake.step;
        let (kind, sequence) = match (self.harness, self.phase) {
            (Role::Master, Phase::Indication) if step == 0 => (FrameType::OpenFirst, 0),
            (Role::Master, Phase::Indication) => (FrameType::OpenNext, step),
            (Role::Master, Phase::Response) => (FrameType::OpenPoll, step),
            (Role::Master, Phase::Closing) => (FrameType::Close, self.sequence),
            (Role::Master, _) => (FrameType::DataOut, self.sequence),
            (Role::Slave, Phase::Indication) => (FrameType::OpenAck, step),
            (Role::Slave, Phase::Response) => (FrameType::OpenResp, step),
            (Role::Slave, Phase::Closing) => (FrameType::CloseAck, self.sequence),
            (Role::Slave, _) => (FrameType::DataIn, self.sequence),
        };
        Due { kind, sequence }
    }

    pub fn encode_due(&self, out: &mut [u8]) {
        let Due { kind, sequence } = self.due();
        let data = match kind {
            FrameType::OpenFirst | FrameType::OpenNext | FrameType::OpenResp => {
                self.handshake.piece(self.sending.data_len())
            }
            FrameType::DataOut | FrameType::DataIn => &self.offer.data,
            _ => &[],
        };
        let ok = kind.is_data() && self.offer.ok;
        self.sending.encode(&Frame { connection_id: self.spec.id, kind, ok, sequence, data }, out);
    }

    /// Makes the frame that is due. It leaves with the next message.
    pub fn take_turn(&mut self, now: Time) {
        let mut frame = std::mem::take(&mut self.older);
        self.encode_due(&mut frame);
        self.older = std::mem::replace(&mut self.current, frame);
        self.withdraw_injection();
        self.my_turn = false;
        self.unsent_since = Some(now);
        let kind = self.due().kind;
        self.stale_answer =
            kind == FrameType::OpenFirst && self.expected_in(&self.showing).is_some();
        match kind {
            FrameType::DataOut | FrameType::DataIn => {
                self.sequence = self.sequence.wrapping_add(1);
                self.data_sent += 1;
                if self.first_frames.len() < FRAMES_KEPT {
                    self.first_frames.push(self.current.clone());
                }
            }
            FrameType::Close => self.sequence = self.sequence.wrapping_add(1),
            FrameType::CloseAck => (self.phase, self.my_turn) = (Phase::Closed, true),
            FrameType::OpenResp => {
                self.handshake.pieces_sent += 1;
                if self.handshake.all_sent() {
                    self.my_turn = self.handshake.refuses();
                    self.phase = if self.my_turn { Phase::Refused } else { Phase::Data };
                }
            }
            _ => {}
        }
    }

    /// Makes CLOSE, or the answer to it, the frame that is due. In an opening both count steps.
    pub fn begin_closing(&mut self, step: u32) {
        if self.phase != Phase::Data {
            self.sequence = self.handshake.step + step;
            self.device_sequence = self.sequence;
        }
        self.phase = Phase::Closing;
    }

    pub fn is_sent(&self) -> bool {
        self.unsent_since.is_none()
    }

    /// The data frame that stood in this place in the previous connection.
    pub fn old_frame(&self) -> Option<&[u8]> {
        self.old_frames.get(self.data_sent as usize).map(Vec::as_slice)
    }

    pub fn withdraw_injection(&mut self) {
        if let Some(injected) = &mut self.injected {
            injected.frame = None;
        }
    }

    /// Whether the next message would carry a new frame without a step's doing.
    pub fn has_news(&self, now: Time) -> bool {
        let waits = now < self.answered.time + self.offer.delay
            || (self.phase == Phase::Closing && self.offer.ignores_close)
            || (self.in_background && self.has_fresh_opening(now));
        self.flow != Flow::Held
            && self.my_turn
            && !waits
            && (self.is_live() || self.phase == Phase::Closing)
    }

    /// The frame for a new message. `latest` stands in for a packet where none marks a loss.
    pub fn produce(&mut self, latest: Stamp) -> &[u8] {
        let now = latest.time;
        if !self.my_turn && now > self.unsent_since.unwrap_or(self.fed.stamp.time) + self.patience()
        {
            self.lose(LossCause::Unanswered, latest);
        }
        if self.harness == Role::Slave
            && self.is_sent()
            && now > self.fed.stamp.time + self.fed.timer + LINGER
        {
            self.current.fill(0);
        }
        if self.flow == Flow::Background && !self.is_live() {
            self.reopen_in_background(now);
        }
        if self.my_turn && self.offer.idles_after.is_some_and(|it| now >= self.answered.time + it) {
            self.current.fill(0);
        }
        if self.has_news(now) {
            if self.offer.closes && self.in_data() {
                self.begin_closing(0);
            }
            self.take_turn(now);
        }
        self.injected
            .as_ref()
            .and_then(|injected| injected.frame.as_deref())
            .unwrap_or(&self.current)
    }

    /// How long an answer may take before the connection cannot be there any more.
    fn patience(&self) -> Duration {
        // A slave takes OPEN_FIRST only once an earlier connection has expired.
        let first = self.harness == Role::Master && self.handshake.step == 0;
        let timer = if first { self.timer().max(self.spec.active_wdt) } else { self.timer() };
        timer + self.tolerance.late() + self.tolerance.round_trip()
    }

    fn reopen_in_background(&mut self, now: Time) {
        match (self.harness, self.phase) {
            (Role::Slave, Phase::Closed | Phase::Refused | Phase::Closing) => {}
            (Role::Slave, _) => self.hang_up(),
            (Role::Master, Phase::Closing) if self.lost.is_none() => {}
            (Role::Master, phase) => {
                let with_config = phase == Phase::Refused && self.owes_config();
                let pauses = phase == Phase::Refused && !with_config;
                if !pauses || now >= self.answered.time + PAUSE_AFTER_REFUSAL {
                    let indication = self.indication(with_config);
                    if self.begin_opening(indication, 0).is_err() {
                        self.hang_up();
                    }
                }
            }
        }
    }

    /// A new message left with the produced frame. Returns what was wrong with it, if anything.
    pub fn transmitted(&mut self, stamp: Stamp) -> Option<&str> {
        if let Some(injected) = self.injected.as_mut().filter(|injected| injected.frame.is_some()) {
            injected.note_sent(stamp);
            if injected.once {
                injected.frame = None;
            }
            return self.injected.as_ref().map(|injected| injected.what.as_str());
        }
        if self.unsent_since.take().is_some() {
            let opens = self.harness == Role::Master && self.handshake.step == 0;
            let gap = if opens { Duration::ZERO } else { stamp.time.since(self.fed.stamp.time) };
            let gap = (gap, if opens { self.timer() } else { self.fed.timer });
            self.fed = Feed { stamp, latest: stamp.time, timer: self.timer(), gap };
        }
        None
    }

    /// Whether a conforming device would accept these bytes now, so that they test nothing.
    pub fn device_would_accept(&self, bytes: &[u8]) -> bool {
        let is = |kinds: &[FrameType], sequence| {
            self.sending
                .verify(bytes, self.spec.id, sequence)
                .is_ok_and(|frame| kinds.contains(&frame.kind))
        };
        let due = self.due();
        let live = matches!(self.phase, Phase::Indication | Phase::Response | Phase::Data);
        if self.harness == Role::Slave {
            return live && is(&[due.kind], due.sequence);
        }
        let in_data = self.phase == Phase::Data && self.data_sent > 0;
        let repeats = bytes == self.current;
        let receiving = self.handshake.step > 0 && self.handshake.incoming.is_empty();
        (!in_data && !repeats && is(&[FrameType::OpenFirst], 0))
            || (live && self.handshake.step > 0 && is(&[due.kind, FrameType::Close], due.sequence))
            || (live && receiving && is(&[FrameType::OpenNext, FrameType::OpenPoll], due.sequence))
    }
}
