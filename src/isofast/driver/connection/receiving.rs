//! What the harness makes of the device's frames.

use super::{Connection, LossCause, Move, Phase};
use crate::engine::runner::Stamp;
use crate::isofast::wire::{Field, Frame, FrameType, Role};

const RESPONSES_KEPT: usize = 1024;

impl Connection {
    /// Takes the frame of a new message. `after_silence`: the device had stopped sending.
    pub fn hear(&mut self, bytes: &[u8], stamp: Stamp, after_silence: bool) {
        let changed = bytes != self.showing;
        if !changed && !after_silence && !self.stale_answer {
            return;
        }
        if self.stale_answer {
            // The device cannot show that it took OPEN_FIRST again, so it is given time to.
            if !changed && (!self.is_sent() || stamp.time < self.fed.stamp.time + self.settle()) {
                return;
            }
            self.stale_answer = false;
        }
        // On first contact nobody knows how long a frame has been there.
        let appeared = !self.showing.is_empty();
        self.showing.clear();
        self.showing.extend_from_slice(bytes);

        if self.receiving.is_idle(bytes) {
            if self.harness == Role::Slave || self.handshake.step > 0 {
                self.lose(LossCause::Idle, stamp);
            }
            if self.harness == Role::Slave && matches!(self.phase, Phase::Closed | Phase::Refused) {
                self.current.fill(0);
            }
        } else if let Some(first) = self.opening_in(bytes) {
            self.lose(LossCause::Reopened, stamp);
            self.hear_opening(first.data, stamp, appeared);
            self.take(bytes);
        } else if let Some(frame) =
            self.expected_in(bytes).filter(|_| !self.my_turn && self.is_sent())
        {
            self.accept(&frame, stamp);
            self.take(bytes);
        } else if self.is_sending_open_first() && self.expected_in(bytes).is_some() {
            self.stale_answer = true;
        } else if bytes != self.taken {
            self.hear_unexpected(bytes, stamp);
        }
    }

    fn is_sending_open_first(&self) -> bool {
        !self.my_turn && self.due().kind == FrameType::OpenFirst
    }

    fn take(&mut self, bytes: &[u8]) {
        self.taken.clear();
        self.taken.extend_from_slice(bytes);
    }

    fn opening_in<'a>(&self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let claims =
            self.harness == Role::Slave && self.receiving.kind(bytes) == Some(FrameType::OpenFirst);
        claims.then(|| self.receiving.verify(bytes, self.spec.id, 0).ok()).flatten()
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
        use FrameType::{Close, CloseAck, DataIn, DataOut, OpenAck, OpenNext, OpenPoll, OpenResp};
        let allowed: &[FrameType] = match (self.harness, self.phase) {
            (Role::Master, Phase::Indication) => &[OpenAck],
            (Role::Master, Phase::Response) => &[OpenResp],
            (Role::Master, Phase::Closing) => &[CloseAck],
            (Role::Master, _) => &[DataIn],
            (Role::Slave, Phase::Indication) => &[OpenNext, OpenPoll, Close],
            (Role::Slave, Phase::Response) => &[OpenPoll, Close],
            (Role::Slave, Phase::Data) => &[DataOut, Close],
            (Role::Slave, _) => &[DataOut],
        };
        let frame = self.receiving.verify(bytes, self.spec.id, self.expected_number()).ok();
        frame.filter(|frame| allowed.contains(&frame.kind))
    }

    fn accept(&mut self, frame: &Frame<'_>, stamp: Stamp) {
        let response = stamp.time.since(self.fed.stamp.time);
        // A frame that was lost at first starts the timer later, and the answer shows that.
        self.fed.latest =
            self.fed.latest.max(stamp.time - self.tolerance.cycle - self.tolerance.device_period);
        self.answered = stamp;
        self.counts.answers += 1;
        match frame.kind {
            FrameType::OpenAck => {
                self.handshake.step += 1;
                self.handshake.pieces_sent += 1;
                if self.handshake.all_sent() {
                    self.phase = Phase::Response;
                }
            }
            FrameType::OpenResp => {
                self.handshake.step += 1;
                self.hear_response_piece(frame.data);
            }
            FrameType::OpenNext => {
                self.handshake.step += 1;
                self.handshake.incoming.extend_from_slice(frame.data);
            }
            FrameType::OpenPoll => {
                self.handshake.step += 1;
                if self.phase == Phase::Indication {
                    self.finish_indication();
                }
            }
            FrameType::Close => {
                self.lose(LossCause::Close, stamp);
                self.counts.closes += 1;
                self.begin_closing(1);
            }
            FrameType::CloseAck => self.phase = Phase::Closed,
            _ => self.accept_data(response, stamp),
        }
        // Once the device's timer has expired, frame 0 would be valid again and begin a new opening.
        if self.handshake.step == 1 && matches!(self.phase, Phase::Indication | Phase::Response) {
            self.current.fill(0);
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
        let id = self.spec.id;
        let is_ours = [0, u64::from(id)].contains(&self.receiving.get(bytes, Field::ConnectionId));
        let kind =
            self.receiving.kind(bytes).filter(|kind| is_ours && kind.sender() != self.harness);
        let (Some(kind), Some(_)) = (kind, self.receiving.recover_sequence(bytes, id)) else {
            self.counts.garbled += 1;
            self.counts.unasked += 1;
            return;
        };
        let is_recent = |sent: Stamp| sent.time >= self.fed.stamp.time;
        let sent = self.injected.as_ref().filter(|it| it.first_sent.is_some_and(is_recent));
        if kind == FrameType::Close
            || kind == FrameType::CloseAck && !sent.is_some_and(|sent| sent.is_close)
        {
            return self.lose(LossCause::Close, stamp);
        }
        let carries = |number: u32| self.receiving.verify(bytes, id, number).is_ok();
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
