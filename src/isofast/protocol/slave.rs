//! The ISOfast slave.

use std::sync::Arc;
use std::time::Duration;

use super::opening::open_tmo_in_range;
use super::{Channel, Host, Opening, SlaveSetup, Sorted};
use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Frame, FrameType, IndicationField, Profile, Response, ResultCode, Role,
};

/// The timer until a valid OpenTMO has arrived.
const FIRST_OPEN_TMO: Duration = Duration::from_secs(32);
/// Longer than any indication. What comes after this much is an overflow, and is not kept.
const MOST_KEPT: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlaveState {
    Closed,
    Receiving,
    Responding,
    Refused,
    Accepted,
    Data,
}

impl SlaveState {
    /// The number that a frame of this type must have, if the state takes it.
    pub fn expects(self, kind: FrameType, expected: u32) -> Option<u32> {
        use {FrameType::*, SlaveState::*};
        match (self, kind) {
            (Closed | Receiving | Responding | Refused | Accepted, OpenFirst) => Some(0),
            (Receiving, OpenNext)
            | (Receiving | Responding, OpenPoll)
            | (Accepted | Data, DataOut)
            | (Receiving | Responding | Accepted | Data, Close) => Some(expected),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Slave {
    pub profile: Arc<Profile>,
    pub setup: SlaveSetup,
    pub channel: Channel,
    pub state: SlaveState,
    pub open_tmo: Duration,
    pub active_wdt: Duration,
    /// The pieces of the indication so far.
    pub pieces: Vec<u8>,
    /// The latest response.
    pub response: Response,
    /// The number of the first DATA_IN, as the master chose it.
    pub first_data_in: u32,
    response_sent: usize,
}

impl Slave {
    pub fn new(profile: Arc<Profile>, connection: &Isofast) -> Slave {
        Slave {
            setup: SlaveSetup::of(connection),
            channel: Channel::new(&profile, connection, Role::Slave),
            state: SlaveState::Closed,
            open_tmo: FIRST_OPEN_TMO,
            active_wdt: Duration::ZERO,
            pieces: Vec::new(),
            response: Response { result: ResultCode::EMPTY, echo: 0, first_sequence_no: 0 },
            first_data_in: 0,
            response_sent: 0,
            profile,
        }
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], host: &mut impl Host) -> Sorted {
        let (state, expected) = (self.state, self.channel.expected);
        let frame = match self.channel.sort(bytes, |kind| state.expects(kind, expected)) {
            Ok(frame) => frame,
            Err(sorted) => return sorted,
        };
        match frame.kind {
            FrameType::OpenFirst => {
                self.pieces.clear();
                self.open_tmo = FIRST_OPEN_TMO;
                self.channel.next_sequence = 0;
                self.take_piece(&frame);
            }
            FrameType::OpenNext => self.take_piece(&frame),
            FrameType::OpenPoll => self.answer_poll(host),
            FrameType::Close => {
                self.close();
                self.channel.send(FrameType::CloseAck, &[]);
                return Sorted::Valid;
            }
            _ => {
                self.state = SlaveState::Data;
                self.channel.received.take(&frame);
                self.channel.send(FrameType::DataIn, &[]);
            }
        }
        let in_data = self.state == SlaveState::Data;
        self.channel.start_timer(now, if in_data { self.active_wdt } else { self.open_tmo });
        Sorted::Valid
    }

    /// Ends the connection and sends IDLE, as when the timer expires.
    pub fn close(&mut self) {
        self.state = SlaveState::Closed;
        self.channel.close();
        self.channel.send_idle();
    }

    fn take_piece(&mut self, frame: &Frame<'_>) {
        let before = self.pieces.len();
        if before < MOST_KEPT {
            self.pieces.extend_from_slice(frame.data);
        }
        let whole_at = self.profile.indication_field_end(IndicationField::OpenTmo);
        if before < whole_at && self.pieces.len() >= whole_at {
            let open_tmo = self.profile.decode_indication(&self.pieces).open_tmo;
            if open_tmo_in_range(open_tmo) {
                self.open_tmo = open_tmo;
            }
        }
        self.state = SlaveState::Receiving;
        self.channel.send(FrameType::OpenAck, &[]);
    }

    fn answer_poll(&mut self, host: &mut impl Host) {
        if self.state == SlaveState::Receiving {
            self.judge(host);
        }
        let response = self.profile.encode_response(&self.response);
        let piece = self.channel.piece(&response, self.response_sent);
        self.response_sent += piece.len();
        self.channel.send(FrameType::OpenResp, piece);
        self.state = if self.response_sent < response.len() {
            SlaveState::Responding
        } else if self.response.result == ResultCode::ACCEPTED {
            self.accept();
            SlaveState::Accepted
        } else {
            SlaveState::Refused
        };
    }

    /// Switches to the data phase's numbers.
    pub fn accept(&mut self) {
        self.channel.expected = self.response.first_sequence_no;
        self.channel.next_sequence = self.first_data_in;
        self.channel.connected_count = self.channel.connected_count.wrapping_add(1);
    }

    fn judge(&mut self, host: &mut impl Host) {
        let piece_len = self.channel.incoming.data_len();
        let opening = Opening::new(&self.profile, &self.setup, &self.pieces, piece_len);
        let whole = opening.has(IndicationField::FirstSequenceNo);
        self.response = Response {
            result: opening.result(),
            echo: if whole { opening.indication.first_sequence_no } else { 0 },
            first_sequence_no: host.fresh_number(),
        };
        host.sending_response(&opening, &mut self.response);
        let indication = opening.indication;
        self.response_sent = 0;
        self.active_wdt = indication.active_wdt;
        self.first_data_in = indication.first_sequence_no;
        if self.response.result == ResultCode::ACCEPTED && indication.config_length > 0 {
            self.setup.stored = Some(indication.config_parameter_signature);
        }
    }
}
