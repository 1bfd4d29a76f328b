//! The ISOfast slave.

use std::sync::Arc;
use std::time::Duration;

use super::opening::open_tmo_in_range;
use super::{Channel, Host, Opening, SlaveSetup, Sorted};
use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, Dialect, Frame, FrameType, IndicationField, Profile, Purpose, Response, ResultCode,
    Role,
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
    pub fn expects(self, kind: FrameType, expected: u32, dialect: &Dialect) -> Option<u32> {
        use SlaveState::*;
        let takes = match (self, kind.purpose()) {
            _ if kind.sender() == Role::Slave => false,
            (Data, _) if kind.starts_opening() => false,
            (Closed | Refused, _) if kind.starts_opening() => return Some(0),
            _ if kind.starts_opening() => {
                return dialect.assumes(Assumption::Restart, Role::Slave).then_some(0);
            }
            (Receiving, Purpose::Acknowledgement) => dialect.is_polled(),
            (Receiving, Purpose::Piece)
            | (Responding, Purpose::Acknowledgement)
            | (Accepted | Data, Purpose::Data) => true,
            (Receiving | Responding | Accepted | Data, Purpose::Closing) => {
                dialect.assumes(Assumption::CloseFrame, Role::Slave)
            }
            _ => false,
        };
        takes.then_some(expected)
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
            response_sent: 0,
            profile,
        }
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], host: &mut impl Host) -> Sorted {
        let (state, expected, dialect) =
            (self.state, self.channel.expected, self.profile.dialect());
        let frame = match self.channel.sort(bytes, |kind| state.expects(kind, expected, dialect)) {
            Ok(frame) => frame,
            Err(sorted) => {
                if self.channel.is_reset_by(sorted) {
                    self.close();
                }
                return sorted;
            }
        };
        if frame.kind.starts_opening() {
            self.pieces.clear();
            self.open_tmo = match self.channel.assumes(Assumption::PreliminaryTimeout) {
                true => FIRST_OPEN_TMO,
                false => self.channel.session.opening().configured().open_tmo,
            };
            self.channel.next_sequence = 0;
        }
        match frame.kind.purpose() {
            Purpose::Piece => self.take_piece(&frame, host),
            Purpose::Acknowledgement => self.respond(host),
            Purpose::Closing => {
                self.close();
                if self.channel.assumes(Assumption::CloseAnswered) {
                    self.channel.send(Purpose::Closing);
                }
                return Sorted::Valid;
            }
            Purpose::Data => {
                self.state = SlaveState::Data;
                self.channel.received.take(&frame);
                self.channel.send(Purpose::Data);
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

    fn take_piece(&mut self, frame: &Frame<'_>, host: &mut impl Host) {
        let (before, codec) = (self.pieces.len(), self.channel.session.opening());
        if before < MOST_KEPT {
            self.pieces.extend_from_slice(&frame.data);
        }
        let whole_at = codec.indication_field_end(IndicationField::OpenTmo);
        let responds = self.channel.session.next(Role::Slave).0.purpose() == Purpose::Piece;
        if before < whole_at && self.pieces.len() >= whole_at || responds {
            let open_tmo = codec.decode_indication(&self.pieces).open_tmo;
            if open_tmo_in_range(open_tmo) {
                self.open_tmo = open_tmo;
            }
        }
        self.state = SlaveState::Receiving;
        if responds { self.respond(host) } else { self.channel.send(Purpose::Acknowledgement) }
    }

    /// Sends the next piece of the response.
    fn respond(&mut self, host: &mut impl Host) {
        if self.state == SlaveState::Receiving {
            self.judge(host);
        }
        let response = self.channel.session.opening().encode_response(&self.response);
        let is_whole = self.channel.send_piece(&response, self.response_sent);
        self.response_sent += 1;
        self.state = if !is_whole {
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
        self.channel.begin_data();
        self.channel.connected_count = self.channel.connected_count.wrapping_add(1);
    }

    fn judge(&mut self, host: &mut impl Host) {
        let opening = Opening::new(&self.profile, &self.setup, &self.pieces, &self.channel.session);
        let (whole, dialect) =
            (opening.has(IndicationField::FirstSequenceNo), self.profile.dialect());
        self.response = Response {
            result: opening.result(),
            echo: if whole { dialect.echo(opening.indication.first_sequence_no) } else { 0 },
            first_sequence_no: dialect.first_number(Role::Slave, host.fresh_number()),
        };
        host.sending_response(&opening, &mut self.response);
        let indication = opening.indication;
        self.response_sent = 0;
        self.active_wdt = indication.active_wdt;
        let stores = self.channel.assumes(Assumption::StoredConfiguration);
        if self.response.result == ResultCode::ACCEPTED && indication.config_length > 0 && stores {
            self.setup.stored = Some(indication.config_parameter_signature);
        }
    }
}
