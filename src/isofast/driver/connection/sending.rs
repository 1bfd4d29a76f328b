//! The frames that the harness sends.

use std::time::Duration;

use super::{Connection, Feed, Flow, LossCause, Phase};
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::wire::{Assumption, Frame, FrameType, Purpose, Role};

/// How many of a connection's first data frames are kept for `old_connection`.
const FRAMES_KEPT: usize = 8;
/// In the background, a refused opening is tried again after this long.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// As a slave, the harness sends IDLE this long after the master's timer, which is before the
/// master reopens. An old frame would be a bad one in the new opening.
const LINGER: Duration = Duration::from_secs(1);

/// What a slave may wait for a piece while it does not know OpenTMO.
const PRELIMINARY_TIMEOUT: Duration = Duration::from_secs(32);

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
    /// It looks like a first piece, which is valid once the connection has ended.
    pub starts_opening: bool,
    /// The assumption without which a device might rightly accept it.
    pub assumption: Option<Assumption>,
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
        let purpose = match (self.harness, self.phase) {
            (Role::Master, Phase::Indication) if self.handshake.step == 0 => {
                return Due { kind: FrameType::OPENING, sequence: 0 };
            }
            (Role::Master, Phase::Indication) | (Role::Slave, Phase::Response) => Purpose::Piece,
            (_, Phase::Indication | Phase::Response) => Purpose::Acknowledgement,
            (_, Phase::Closing) => Purpose::Closing,
            _ => Purpose::Data,
        };
        let sequence = if self.is_opening() { self.handshake.step } else { self.sequence };
        Due { kind: FrameType::of(self.harness, purpose), sequence }
    }

    /// `data` is the process data, which only a data frame takes.
    fn due_frame<'a>(&self, data: &'a [u8]) -> Frame<'a> {
        let Due { kind, sequence } = self.due();
        let frame = match kind.purpose() {
            Purpose::Piece => self.piece(),
            Purpose::Data => {
                Frame { ok: self.offer.ok, ..Frame::new(self.spec.id, kind, sequence, data) }
            }
            purpose => self.session.empty_frame(self.harness, purpose),
        };
        Frame { sequence, ..frame }
    }

    pub fn encode_due(&self, out: &mut [u8]) {
        self.session.encode(self.harness, &self.due_frame(&self.offer.data), out);
    }

    /// Makes the frame that is due. It leaves with the next message.
    pub fn take_turn(&mut self, now: Time) {
        std::mem::swap(&mut self.older, &mut self.current);
        let frame = self.due_frame(&self.offer.data);
        self.session.encode(self.harness, &frame, &mut self.current);
        self.session.advance(self.harness, &frame, &self.current);
        let kind = frame.kind;
        self.withdraw_injection();
        self.my_turn = false;
        self.unsent_since = Some(now);
        self.stale_answer = kind.starts_opening() && self.expected_in(&self.showing).is_some();
        match (self.harness, kind.purpose()) {
            (_, Purpose::Data) => {
                self.sequence = self.sequence.wrapping_add(1);
                self.data_sent += 1;
                if self.first_frames.len() < FRAMES_KEPT {
                    self.first_frames.push(self.current.clone());
                }
            }
            (Role::Master, Purpose::Closing) => self.sequence = self.sequence.wrapping_add(1),
            (Role::Slave, Purpose::Closing) => (self.phase, self.my_turn) = (Phase::Closed, true),
            (Role::Slave, Purpose::Piece) => {
                self.handshake.pieces_sent += 1;
                if self.handshake.all_sent() {
                    self.my_turn = self.handshake.refuses;
                    self.end_opening(!self.handshake.refuses);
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
        self.withholds_opening = self.must_await_expiry(now);
        if self.withholds_opening {
            self.unsent_since = Some(now);
            return self.sending.idle();
        }
        if !self.my_turn && now > self.unsent_since.unwrap_or(self.fed.stamp.time) + self.patience()
        {
            self.lose(LossCause::Unanswered, latest);
        }
        if self.harness == Role::Slave
            && self.is_sent()
            && now > self.fed.stamp.time + self.fed.timer + LINGER
        {
            self.show_idle();
        }
        if self.flow == Flow::Background && !self.is_live() {
            self.reopen_in_background(now);
        }
        let rests = self.offer.idles_after.is_some_and(|it| now >= self.answered.time + it);
        if self.my_turn && rests && self.assumes(Assumption::IdleIgnored) {
            self.show_idle();
        }
        if self.has_news(now) {
            if self.offer.closes && self.in_data() && self.assumes(Assumption::CloseAnswered) {
                self.begin_closing(0);
            }
            self.take_turn(now);
        }
        let injected = self.injected.as_ref().and_then(|injected| injected.frame.as_deref());
        let frame = injected.unwrap_or(&self.current);
        if self.my_turn && self.is_live() && !self.is_at_start() && frame == self.sending.idle() {
            self.idled = Some(now);
        }
        frame
    }

    /// A slave that does not restart, and still acknowledges the first piece of an earlier opening,
    /// could not show whether it took the new one.
    fn must_await_expiry(&self, now: Time) -> bool {
        let expiry = self.fed.latest + self.fed.timer.max(PRELIMINARY_TIMEOUT);
        self.stale_answer
            && self.is_at_start()
            && !self.is_sent()
            && !self.assumes(Assumption::Restart)
            && now < expiry + self.tolerance.late()
    }

    /// How long an answer may take before the connection cannot be there any more.
    pub fn patience(&self) -> Duration {
        // A slave may take a first piece only once an earlier connection or opening has expired.
        let earlier = match self.harness == Role::Master && self.handshake.step == 0 {
            true if self.assumes(Assumption::Restart) => self.spec.active_wdt,
            true => self.spec.active_wdt.max(PRELIMINARY_TIMEOUT),
            false => Duration::ZERO,
        };
        self.timer().max(earlier) + self.tolerance.late() + self.tolerance.round_trip()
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
        if !self.withholds_opening && self.unsent_since.take().is_some() {
            let opens = self.harness == Role::Master && self.handshake.step == 0;
            let gap = if opens { Duration::ZERO } else { stamp.time.since(self.fed.stamp.time) };
            let gap = (gap, if opens { self.timer() } else { self.fed.timer });
            self.fed = Feed { stamp, latest: stamp.time, timer: self.timer(), gap };
        }
        None
    }

    /// Whether a conforming device would accept these bytes now, so that they test nothing.
    pub fn device_would_accept(&self, bytes: &[u8]) -> bool {
        let (due, is_master) = (self.due(), self.harness == Role::Master);
        let is_live = self.is_opening() || self.phase == Phase::Data;
        let in_data = self.phase == Phase::Data && self.data_sent > 0;
        let in_indication = self.is_opening() && self.handshake.incoming.is_empty();
        let expects = |kind: FrameType| match kind.purpose() {
            _ if kind.sender() != self.harness => None,
            _ if kind.starts_opening() => (!in_data && bytes != self.current).then_some(0),
            _ if !is_live || is_master && self.handshake.step == 0 => None,
            _ if kind == due.kind => Some(due.sequence),
            Purpose::Closing => is_master.then_some(due.sequence),
            purpose => {
                (is_master && in_indication && purpose.is_of_opening()).then_some(due.sequence)
            }
        };
        self.session.verify(self.harness, bytes, expects).is_some()
    }
}
