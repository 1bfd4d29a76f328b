//! What the harness makes of the device's frames.

use super::{Connection, LossCause, Move, Phase};
use crate::engine::runner::Stamp;
use crate::isofast::wire::{Assumption, Frame, FrameType, Purpose, Role};

const RESPONSES_KEPT: usize = 1024;
/// A frame that is in this many messages in a row is no accident.
const STANDING: u32 = 3;

impl Connection {
    /// Takes the frame of a new message. `after_silence`: the device had stopped sending.
    pub fn hear(&mut self, bytes: &[u8], stamp: Stamp, after_silence: bool) {
        let changed = bytes != self.showing;
        if !changed && self.unknown_repeats > 0 {
            self.unknown_repeats = self.unknown_repeats.saturating_add(1);
            self.has_repeated_unknown_frame |= self.unknown_repeats >= STANDING;
        }
        if !changed && !after_silence && !self.stale_answer {
            return;
        }
        if self.stale_answer {
            // The device cannot show that it took the first piece again, so it is given time to.
            if !changed && (!self.is_sent() || stamp.time < self.fed.stamp.time + self.settle()) {
                return;
            }
            self.stale_answer = false;
        }
        // On first contact nobody knows how long a frame has been there.
        let appeared = !self.showing.is_empty();
        self.showing.clear();
        self.showing.extend_from_slice(bytes);

        self.unknown_repeats = 0;
        let is_awaited = !self.my_turn && self.is_sent();
        if let Some(frame) = is_awaited.then(|| self.expected_in(bytes)).flatten() {
            self.take(&frame, bytes);
            self.accept(&frame, stamp);
        } else if self.receiving.is_idle(bytes) {
            if self.phase == Phase::Closing && !self.assumes(Assumption::CloseAnswered) {
                (self.phase, self.my_turn) = (Phase::Closed, true);
            } else if self.harness == Role::Slave || self.handshake.step > 0 {
                self.lose(LossCause::Idle, stamp);
            }
            if self.harness == Role::Slave && matches!(self.phase, Phase::Closed | Phase::Refused) {
                self.show_idle();
            }
        } else if let Some(first) = self.opening_in(bytes) {
            self.lose(LossCause::Reopened, stamp);
            self.take(&first, bytes);
            self.hear_opening(&first.data, stamp, appeared);
        } else if !self.my_turn
            && self.due().kind.starts_opening()
            && self.expected_in(bytes).is_some()
        {
            self.stale_answer = true;
        } else if bytes != self.taken {
            self.hear_unexpected(bytes, stamp);
        }
    }

    fn take(&mut self, frame: &Frame<'_>, bytes: &[u8]) {
        self.session.advance(self.harness.other(), frame, bytes);
        bytes.clone_into(&mut self.taken);
    }

    /// The frame in these bytes, if it begins a master's opening.
    pub(super) fn opening_in<'a>(&self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let expects = |kind: FrameType| kind.starts_opening().then_some(0);
        (self.harness == Role::Slave).then(|| self.session.verify(Role::Master, bytes, expects))?
    }

    fn expected_number(&self) -> u32 {
        match self.phase {
            Phase::Indication | Phase::Response => {
                self.handshake.step + u32::from(self.harness == Role::Slave)
            }
            _ => self.device_sequence,
        }
    }

    /// The frame in these bytes, if it is a valid answer to the harness's.
    pub(super) fn expected_in<'a>(&self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let device = self.harness.other();
        let is_allowed = |purpose| match (self.harness, self.phase, purpose) {
            (Role::Master, Phase::Indication | Phase::Response, _) => {
                purpose == self.session.next(device).0.purpose()
            }
            (Role::Master, Phase::Closing, _) => purpose == Purpose::Closing,
            (Role::Slave, Phase::Indication | Phase::Response | Phase::Data, Purpose::Closing) => {
                true
            }
            (Role::Slave, Phase::Indication, Purpose::Acknowledgement) => {
                self.session.dialect().is_polled()
            }
            (Role::Slave, Phase::Indication, _) => purpose == Purpose::Piece,
            (Role::Slave, Phase::Response, _) => purpose == Purpose::Acknowledgement,
            _ => purpose == Purpose::Data,
        };
        self.session.verify(device, bytes, |kind| {
            (kind == FrameType::of(device, kind.purpose()) && is_allowed(kind.purpose()))
                .then(|| self.expected_number())
        })
    }

    fn accept(&mut self, frame: &Frame<'_>, stamp: Stamp) {
        let response = stamp.time.since(self.fed.stamp.time);
        // A frame that was lost at first starts the timer later, and the answer shows that.
        self.fed.latest =
            self.fed.latest.max(stamp.time - self.tolerance.cycle - self.tolerance.device_period);
        self.answered = stamp;
        self.counts.answers += 1;
        let purpose = frame.kind.purpose();
        self.handshake.step += u32::from(purpose.is_of_opening());
        match (self.harness, purpose) {
            (_, Purpose::Data) => self.accept_data(response, stamp),
            (Role::Master, Purpose::Acknowledgement) => {
                self.handshake.pieces_sent += 1;
                if self.handshake.all_sent() {
                    self.phase = Phase::Response;
                }
            }
            (Role::Master, Purpose::Piece) => self.hear_response_piece(&frame.data),
            (Role::Master, Purpose::Closing) => self.phase = Phase::Closed,
            (Role::Slave, Purpose::Piece) => self.hear_indication(&frame.data),
            (Role::Slave, Purpose::Acknowledgement) if self.phase == Phase::Indication => {
                self.hear_indication(&[])
            }
            (Role::Slave, Purpose::Acknowledgement) => {}
            (Role::Slave, Purpose::Closing) => {
                self.lose(LossCause::Close, stamp);
                self.counts.closes += 1;
                if self.assumes(Assumption::CloseAnswered) {
                    self.begin_closing(1)
                } else {
                    self.hang_up()
                }
            }
        }
        // Once the device's timer has expired, frame 0 would be valid again and begin a new opening.
        if self.handshake.step == 1 && self.is_opening() && self.assumes(Assumption::IdleIgnored) {
            self.show_idle();
        }
        self.my_turn = true;
    }

    fn accept_data(&mut self, response: std::time::Duration, stamp: Stamp) {
        let was_connected = self.data_was_answered();
        self.device_sequence = self.device_sequence.wrapping_add(1);
        self.data_heard += 1;
        if !self.data_was_answered() {
            return;
        }
        if !was_connected {
            self.counts.connects += 1;
            self.downtime = stamp.time.since(self.last_data);
        }
        self.last_data = stamp.time;
        self.pace.note(response);
        match self.responses.len() {
            RESPONSES_KEPT => self.responses[self.data_heard as usize % RESPONSES_KEPT] = response,
            _ => self.responses.push(response),
        }
    }

    fn hear_unexpected(&mut self, bytes: &[u8], stamp: Stamp) {
        let (device, codec) = (self.harness.other(), &self.receiving);
        let is_recent = |sent: Stamp| sent.time >= self.fed.stamp.time;
        let sent = self.injected.as_ref().filter(|it| it.first_sent.is_some_and(is_recent));
        let carries = |number: u32| self.session.verify(device, bytes, |_| Some(number)).is_some();
        let is_intact = match self.session.needs_history() {
            // An answer to a wrong frame may be chained to it, and then fits no number.
            true => {
                sent.is_some()
                    || (-2..=2).any(|by| carries(self.expected_number().wrapping_add_signed(by)))
            }
            false => codec.recover_sequence(bytes, self.spec.id).is_some(),
        };
        let is_ours = codec.foreign_id(bytes).is_none_or(|id| id == 0);
        let Some(kind) =
            codec.kind(bytes).filter(|kind| is_intact && is_ours && kind.sender() == device)
        else {
            self.counts.garbled += 1;
            self.counts.unasked += 1;
            self.unknown_repeats = 1;
            return;
        };
        if kind.purpose() == Purpose::Closing
            && (device == Role::Master || !sent.is_some_and(|sent| sent.is_close))
        {
            return self.lose(LossCause::Close, stamp);
        }
        let refreshes_last = kind.is_data() && carries(self.device_sequence.wrapping_sub(1));
        self.counts.unasked += u64::from(!refreshes_last);
        let is_answer =
            carries(self.expected_number()) || sent.is_some_and(|sent| carries(sent.sequence));
        // Frames of an earlier connection may still be on their way at the start of a new one.
        let could_be_stale = self.phase == Phase::Closed || self.handshake.step == 0;
        if self.my_turn && !refreshes_last && (sent.is_some() || !could_be_stale) {
            self.moved.get_or_insert(Move { stamp, kind, is_answer });
        } else if !could_be_stale {
            self.counts.garbled += 1;
        }
    }
}
