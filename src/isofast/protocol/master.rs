//! The ISOfast master.

use std::sync::Arc;

use super::response_time::ResponseTimes;
use super::{Channel, Host, Sorted};
use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, FrameType, Indication, Profile, Purpose, Response, ResultCode, Role,
};

/// ISOfast-State, with the manual's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterState {
    Idle = 0,
    OpenIndFrag = 1,
    OpenRespFrag = 2,
    ClosingOpen = 3,
    WaitForReopen = 4,
    ClosingData = 5,
    SafeData = 6,
    ValidData = 7,
}

/// ISOfast-Control, with the manual's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Autoconnect = 0x00,
    Toggle0 = 0x10,
    Toggle1 = 0x11,
    Disabled = 0x80,
}

impl Control {
    pub fn from_value(value: u64) -> Option<Control> {
        [Control::Autoconnect, Control::Toggle0, Control::Toggle1, Control::Disabled]
            .into_iter()
            .find(|control| *control as u64 == value)
    }
}

#[derive(Clone, Debug)]
pub struct Master {
    pub profile: Arc<Profile>,
    pub connection: Isofast,
    pub channel: Channel,
    pub state: MasterState,
    pub control: Control,
    /// Lost in a toggle mode, and not toggled since.
    pub awaits_toggle: bool,
    /// Its IsoTE connection is deactivated.
    pub suspended: bool,
    pub last_diag: ResultCode,
    pub response_times: ResponseTimes,
    /// The type that answers the current frame. None while closed.
    pub awaited: Option<FrameType>,
    /// The latest indication.
    pub indication: Indication,
    /// The same as bytes, and how many of its pieces have gone out.
    pub encoded: Vec<u8>,
    sent: usize,
    all_sent: bool,
    /// The pieces of the response so far.
    pub response: Vec<u8>,
}

impl Master {
    pub fn new(profile: Arc<Profile>, connection: &Isofast) -> Master {
        Master {
            connection: connection.clone(),
            channel: Channel::new(&profile, connection, Role::Master),
            state: MasterState::Idle,
            control: Control::Autoconnect,
            awaits_toggle: false,
            suspended: false,
            last_diag: ResultCode::EMPTY,
            response_times: ResponseTimes::default(),
            awaited: None,
            indication: Indication::default(),
            encoded: Vec::new(),
            sent: 0,
            all_sent: false,
            response: Vec::new(),
            profile,
        }
    }

    /// Nothing stands in the way of an opening.
    pub fn is_ready(&self) -> bool {
        self.state == MasterState::Idle
            && self.control != Control::Disabled
            && !self.awaits_toggle
            && !self.suspended
    }

    pub fn is_closing(&self) -> bool {
        matches!(self.state, MasterState::ClosingOpen | MasterState::ClosingData)
    }

    pub fn open(&mut self, now: Time, with_config: bool, host: &mut impl Host) {
        let connection = &self.connection;
        let config = connection.slave_config.as_ref();
        let bytes = config.filter(|_| with_config).map_or(Vec::new(), |c| c.bytes.to_vec());
        self.indication = Indication {
            config_length: bytes.len(),
            config: bytes,
            ..connection.indication(&self.profile, host.fresh_number())
        };
        host.sending_indication(connection, &mut self.indication);
        let Ok(encoded) = self.channel.session.opening().encode_indication(&self.indication) else {
            return self.fail(now);
        };
        (self.encoded, self.sent) = (encoded, 0);
        self.response.clear();
        (self.channel.expected, self.channel.next_sequence) = (0, 0);
        self.state = MasterState::OpenIndFrag;
        self.send_piece();
        self.channel.start_timer(now, self.connection.open_tmo);
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], host: &mut impl Host) -> Sorted {
        let Some(awaited) = self.awaited else { return Sorted::Unseen };
        let expected = self.channel.expected;
        let frame = match self.channel.sort(bytes, |kind| (kind == awaited).then_some(expected)) {
            Ok(frame) => frame,
            Err(sorted) => {
                // Where CLOSE has no answer, the slave's idle frame shows that it has closed.
                let has_closed = sorted == Sorted::Idle
                    && awaited.purpose() == Purpose::Closing
                    && !self.channel.assumes(Assumption::CloseAnswered);
                if has_closed || self.channel.is_reset_by(sorted) {
                    self.interrupt(now);
                }
                return sorted;
            }
        };
        if let Some(dispatched) = self.channel.dispatched {
            self.response_times.record(now.since(dispatched));
        }
        match frame.kind.purpose() {
            Purpose::Closing => self.rest(),
            Purpose::Piece => {
                self.response.extend_from_slice(&frame.data);
                match self.channel.session.opening().whole_response(&self.response) {
                    Some(response) => self.act_on_response(now, response, host),
                    None => self.proceed(now, Purpose::Acknowledgement),
                }
            }
            Purpose::Acknowledgement if self.all_sent => {
                self.proceed(now, Purpose::Acknowledgement)
            }
            Purpose::Acknowledgement => self.proceed(now, Purpose::Piece),
            Purpose::Data => {
                if !self.is_closing() {
                    self.state = MasterState::ValidData;
                    self.channel.received.take(&frame);
                }
                self.proceed(now, Purpose::Data);
            }
        }
        Sorted::Valid
    }

    /// Acts on the timer, which expired at `at`.
    pub fn expire(&mut self, at: Time) {
        if self.is_closing() || self.state == MasterState::WaitForReopen {
            self.rest();
        } else {
            self.fail(at);
        }
    }

    pub fn set_control(&mut self, control: Control) {
        self.awaits_toggle &= control == self.control;
        self.control = control;
        if control == Control::Disabled {
            self.channel.received.make_safe();
            self.state = match self.state {
                MasterState::OpenIndFrag | MasterState::OpenRespFrag => MasterState::ClosingOpen,
                MasterState::SafeData | MasterState::ValidData => MasterState::ClosingData,
                other => other,
            };
            if self.is_closing() && !self.channel.assumes(Assumption::CloseFrame) {
                self.rest();
            }
        }
    }

    /// Ends the connection, if there is one, as an error would.
    pub fn interrupt(&mut self, now: Time) {
        if self.awaited.is_some() {
            self.expire(now);
        }
    }

    /// Takes new parameters. The wait is long enough for a slave that still has the old ones.
    pub fn reconfigure(&mut self, now: Time, connection: &Isofast) {
        let old_wait = self.connection.reopen_wait();
        self.connection = connection.clone();
        self.interrupt(now);
        self.channel.session = connection.session(&self.profile);
        if self.state == MasterState::WaitForReopen {
            self.channel.timer.length = old_wait.max(connection.reopen_wait());
        }
    }

    /// Goes to IDLE.
    pub fn rest(&mut self) {
        self.state = MasterState::Idle;
        self.awaited = None;
        self.channel.close();
        self.channel.send_idle();
    }

    fn fail(&mut self, now: Time) {
        self.rest();
        self.state = MasterState::WaitForReopen;
        self.awaits_toggle = matches!(self.control, Control::Toggle0 | Control::Toggle1);
        self.channel.start_timer(now, self.connection.reopen_wait());
    }

    fn act_on_response(&mut self, now: Time, mut response: Response, host: &mut impl Host) {
        self.last_diag = response.result;
        host.received_response(&self.indication, &mut response);
        let may_configure =
            self.connection.slave_config.is_some() && self.indication.config_length == 0;
        if self.profile.dialect().opens(&self.indication, &response) {
            self.channel.begin_data();
            if !self.is_closing() {
                self.state = MasterState::SafeData;
                self.channel.connected_count = self.channel.connected_count.wrapping_add(1);
            }
            self.proceed(now, Purpose::Data);
        } else if self.is_closing() {
            self.rest();
        } else if response.result == ResultCode::CONFIG_DIFFER && may_configure {
            self.open(now, true, host);
        } else {
            self.fail(now);
        }
    }

    /// Sends the next frame, or CLOSE in its place, and restarts the timer.
    fn proceed(&mut self, now: Time, next: Purpose) {
        match next {
            _ if self.is_closing() => self.send(Purpose::Closing, Purpose::Closing),
            Purpose::Piece => self.send_piece(),
            Purpose::Acknowledgement => {
                self.state = MasterState::OpenRespFrag;
                self.send(next, Purpose::Piece);
            }
            _ => self.send(next, next),
        }
        let length = match self.state {
            MasterState::ClosingData | MasterState::SafeData | MasterState::ValidData => {
                self.connection.active_wdt
            }
            _ => self.connection.open_tmo,
        };
        self.channel.start_timer(now, length);
    }

    fn send(&mut self, purpose: Purpose, answer: Purpose) {
        self.channel.send(purpose);
        self.awaited = Some(FrameType::of(Role::Slave, answer));
    }

    fn send_piece(&mut self) {
        self.all_sent = self.channel.send_piece(&self.encoded, self.sent);
        self.sent += 1;
        self.awaited = Some(self.channel.session.next(Role::Slave).0);
    }
}
