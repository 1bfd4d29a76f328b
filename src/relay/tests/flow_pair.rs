//! Pairs of devices with invented cyclic safety protocols, conforming and faulty.

use super::*;
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::net::Datagram;
use crate::engine::simulation::{SimulatedDevice, VirtualDevice};
use crate::engine::time::Time;
use crate::link::{Outgoing, Route};

pub const PERIOD: Duration = Duration::from_millis(20);
pub const TIMEOUT: Duration = Duration::from_millis(300);
const CYCLE: Duration = Duration::from_millis(5);
const BACKOFF: Duration = Duration::from_millis(700);
const FRAME_LEN: usize = 12;
const SLAVE_START: u16 = 1000;
const DISABLED: u64 = 0x8000;

/// How a protocol is built. Each keeps its timeout and detects every fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Design {
    /// Both sides send all the time with a state byte, and acknowledge the other's counter.
    StateByte,
    /// A closed side is silent for a while, and then sends short requests to open.
    FallsSilent,
    /// The slave only answers, and the master repeats a request until its answer comes.
    Polled,
    /// As `StateByte`, but any false datagram closes the connection with an error code.
    Strict,
    /// A flag beside a toggle bit shows the timeout, and any valid frame then starts anew.
    NoHandshake,
    /// As `StateByte`, behind a transport header that nobody checks.
    Wrapped,
    /// As `FallsSilent`, with process data that drifts by itself.
    Drifting,
    /// As `StateByte`, but a side that has closed opens again only after a reset.
    Latching,
    /// As `NoHandshake`, but nothing on the wire shows the state.
    Hidden,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// The timeout is this many percent of the right one.
    Timeout(u32),
    NoTimeout,
    NoCrc,
    /// The CRC leaves the data out, on both sides.
    CrcSkipsData,
    AcceptsRepeat,
    /// It refuses only the counter that it has just had.
    AcceptsOlder,
    IgnoresId,
    IgnoresDirection,
    AnyDatagramCounts,
    ClosesByItself,
    StateStuck,
    NeverReconnects,
    IgnoresToggleMode,
    IgnoresDisabled,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Closed = 0,
    Request = 1,
    Data = 2,
    Accept = 3,
    Error = 5,
}

#[derive(Default)]
struct Side {
    is_open: bool,
    /// When it last closed, and whether for a false datagram.
    closed: Option<(Time, bool)>,
    last_valid: Time,
    session: u8,
    counter: u16,
    received: u16,
    owes: Option<Kind>,
    control: u64,
    /// The side may not open again.
    is_held: bool,
    next_send: Time,
}

pub struct FlowPair {
    pub design: Design,
    pub bug: Option<(Role, Bug)>,
    /// The faulty side stands still for this long, from just before its timeout.
    pub pause: Option<Duration>,
    /// The master sends to this group.
    pub group: Option<&'static str>,
    /// The lab can read the slave's state, and reset the pair.
    pub has_hooks: (bool, bool),
    /// Each connection has its own ports, or else they share one.
    pub own_ports: bool,
    connections: Vec<Pair<Side>>,
    random: fastrand::Rng,
    next_cycle: Time,
}

impl FlowPair {
    pub fn new(design: Design, connections: usize) -> FlowPair {
        let connections = (0..connections).map(|_| Pair::default()).collect();
        let (bug, pause, group, has_hooks, own_ports, next_cycle) = Default::default();
        let random = fastrand::Rng::with_seed(7);
        FlowPair {
            design,
            bug,
            pause,
            group,
            has_hooks,
            own_ports,
            connections,
            random,
            next_cycle,
        }
    }

    fn has(&self, role: Role, bug: Bug) -> bool {
        self.bug == Some((role, bug))
    }

    fn address(&self, index: usize, role: Role) -> std::net::SocketAddrV4 {
        let port = 2222 + if self.own_ports { index } else { 0 };
        format!("10.0.0.{}:{port}", 1 + role as u8).parse().unwrap()
    }

    fn crc(&self, frame: &[u8]) -> [u8; 2] {
        let skips_data = self.bug.is_some_and(|(_, bug)| bug == Bug::CrcSkipsData);
        let covered = &frame[..if skips_data { 8 } else { FRAME_LEN - 2 }];
        let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
        covered
            .iter()
            .fold(0xFFFF, |crc, byte| (0..8).fold(crc ^ u16::from(*byte) << 8, shift))
            .to_be_bytes()
    }

    fn has_handshake(&self) -> bool {
        !matches!(self.design, Design::NoHandshake | Design::Hidden)
    }

    /// A frame is: connection, sender, kind, session, counter, acknowledgement, data and CRC.
    fn encode(&mut self, index: usize, role: Role, kind: Kind, now: Time) -> Vec<u8> {
        let Side { session, counter, received, .. } = self.connections[index][role];
        let (state, received) = match self.design {
            Design::NoHandshake => (u8::from(kind == Kind::Data) << 4 | (counter & 1) as u8, 0),
            Design::Hidden => (Kind::Data as u8, 0),
            _ => (kind as u8, received),
        };
        let level = if self.design == Design::Drifting { (now.0 / 1_100_000_000) as u8 } else { 0 };
        let head = [index as u8 + 1, role as u8, state, session];
        let mut frame =
            [&head[..], &counter.to_be_bytes(), &received.to_le_bytes(), &[0x5A, level]].concat();
        frame.extend(self.crc(&frame));
        match self.design {
            Design::Wrapped => [vec![0xEE, self.random.u8(..)], frame].concat(),
            Design::FallsSilent | Design::Drifting if kind != Kind::Data => {
                [frame, vec![0; 3]].concat()
            }
            _ => frame,
        }
    }

    /// The kind, session, counter and acknowledgement of a frame that is meant for this side.
    fn decode(&self, index: usize, role: Role, payload: &[u8]) -> Option<(u8, u8, u16, u16)> {
        let frame =
            payload.get(if self.design == Design::Wrapped { 2 } else { 0 }..)?.get(..FRAME_LEN)?;
        let is_sound = (frame[10..] == self.crc(frame) || self.has(role, Bug::NoCrc))
            && (usize::from(frame[0]) == index + 1 || self.has(role, Bug::IgnoresId))
            && (frame[1] == role.other() as u8 || self.has(role, Bug::IgnoresDirection));
        let (counter, received) =
            (u16::from_be_bytes([frame[4], frame[5]]), u16::from_le_bytes([frame[6], frame[7]]));
        is_sound.then_some((frame[2], frame[3], counter, received))
    }

    fn close(&mut self, index: usize, role: Role, now: Time, is_error: bool) {
        let latches = self.design == Design::Latching || self.has(role, Bug::NeverReconnects);
        let heeds_toggle = !self.has(role, Bug::IgnoresToggleMode);
        let side = &mut self.connections[index][role];
        (side.is_open, side.closed) = (false, Some((now, is_error)));
        side.is_held |= latches || (heeds_toggle && side.control & 0x0100 != 0);
    }

    fn receive(&mut self, index: usize, role: Role, now: Time, payload: &[u8]) {
        let (decoded, design, has_handshake) =
            (self.decode(index, role, payload), self.design, self.has_handshake());
        let bug = self.bug.filter(|(faulty, _)| *faulty == role).map(|(_, bug)| bug);
        let side = &mut self.connections[index][role];
        if bug == Some(Bug::AnyDatagramCounts) && decoded.is_none() {
            side.last_valid = now;
        }
        let is_newer = |counter: u16| match bug {
            Some(Bug::AcceptsRepeat) => counter.wrapping_sub(side.received) < 0x8000,
            Some(Bug::AcceptsOlder) => counter != side.received,
            Some(Bug::IgnoresId | Bug::IgnoresDirection) => counter != side.received,
            _ => (1..0x8000).contains(&counter.wrapping_sub(side.received)),
        };
        let may_open = !side.is_open && !side.is_held;
        match decoded {
            Some((_, _, counter, _)) if !has_handshake && (may_open || is_newer(counter)) => {
                (side.is_open, side.last_valid, side.received) = (!side.is_held, now, counter);
            }
            Some((kind, session, counter, _))
                if has_handshake
                    && kind == Kind::Request as u8
                    && role == Role::Slave
                    && (may_open
                        || (side.is_open && session != side.session)
                        || side.counter == SLAVE_START) =>
            {
                (side.is_open, side.last_valid, side.received) = (!side.is_held, now, counter);
                (side.session, side.counter, side.owes) =
                    (session, SLAVE_START, side.is_open.then_some(Kind::Accept));
            }
            Some((kind, session, counter, _))
                if kind == Kind::Accept as u8 && may_open && session == side.session =>
            {
                (side.is_open, side.last_valid, side.received) = (true, now, counter);
                side.counter += 1;
            }
            Some((kind, session, counter, _))
                if kind == Kind::Data as u8
                    && side.is_open
                    && (session == side.session || bug == Some(Bug::IgnoresId))
                    && is_newer(counter) =>
            {
                (side.last_valid, side.received) = (now, counter);
                side.owes = (design == Design::Polled).then_some(Kind::Data);
            }
            Some((kind, ..)) if kind != Kind::Data as u8 => {}
            _ if design == Design::Strict && side.is_open => self.close(index, role, now, true),
            _ => {}
        }
    }

    fn is_paused(&self, index: usize, role: Role, now: Time) -> bool {
        let side = &self.connections[index][role];
        let from = side.last_valid + TIMEOUT - 2 * PERIOD;
        role == Role::Slave
            && side.is_open
            && self.pause.is_some_and(|it| (from..from + it).contains(&now))
    }

    fn cycle(&mut self, index: usize, role: Role, now: Time) -> Option<Kind> {
        let timeout = match self.bug.filter(|(faulty, _)| *faulty == role) {
            Some((_, Bug::Timeout(percent))) => TIMEOUT * percent / 100,
            Some((_, Bug::NoTimeout)) => Duration::MAX,
            _ => TIMEOUT,
        };
        let side = &self.connections[index][role];
        let gives_up = self.has(role, Bug::ClosesByItself) && side.counter == SLAVE_START + 120;
        if side.is_open && (now.since(side.last_valid) > timeout || gives_up) {
            self.close(index, role, now, false);
        }
        let (design, has_handshake, session) =
            (self.design, self.has_handshake(), self.random.u8(..));
        let side = &mut self.connections[index][role];
        let only_answers = design == Design::Polled && role == Role::Slave;
        if now < side.next_send || (only_answers && side.owes.is_none()) {
            return None;
        }
        side.next_send = if only_answers { now } else { now + PERIOD - CYCLE / 2 };
        let has_waited = side.closed.is_none_or(|(at, _)| now.since(at) > BACKOFF) && !side.is_held;
        let owed = side.owes.take();
        if !side.is_open && has_handshake && role == Role::Master && has_waited {
            if side.closed.take().is_some() {
                (side.session, side.counter) = (side.session.wrapping_add(session | 1), 0);
            }
            return Some(Kind::Request);
        }
        if owed == Some(Kind::Accept) {
            return owed;
        }
        let repeats = design == Design::Polled && owed.is_none();
        side.counter = side.counter.wrapping_add(u16::from(!repeats));
        match (side.is_open, design) {
            (true, _) => Some(Kind::Data),
            (false, Design::FallsSilent | Design::Drifting | Design::Polled) => None,
            _ if side.closed.is_some_and(|(_, is_error)| is_error) => Some(Kind::Error),
            _ => Some(Kind::Closed),
        }
    }
}

impl Peer for VirtualDevice<FlowPair> {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        let pair = &mut self.device;
        let role =
            if datagram.destination.ip().octets()[3] == 1 { Role::Master } else { Role::Slave };
        let index = match pair.own_ports {
            true => usize::from(datagram.destination.port() - 2222),
            false if pair.connections.len() == 1 => 0,
            false => usize::from(datagram.payload[0].wrapping_sub(1)),
        };
        if index < pair.connections.len() && !pair.is_paused(index, role, now) {
            pair.receive(index, role, now, datagram.payload);
        }
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.serve_due(now);
        let pair = &mut self.device;
        if now < pair.next_cycle {
            return;
        }
        pair.next_cycle = now + CYCLE.mul_f64(0.6 + 0.4 * pair.random.f64());
        for (index, role) in (0..pair.connections.len()).flat_map(|at| Role::ALL.map(|it| (at, it)))
        {
            let Some(kind) =
                (!pair.is_paused(index, role, now)).then(|| pair.cycle(index, role, now)).flatten()
            else {
                continue;
            };
            let group =
                pair.group.filter(|_| role == Role::Master).map(|group| group.parse().unwrap());
            let remote = group.unwrap_or(pair.address(index, role.other()));
            let route = Route { local: pair.address(index, role), remote };
            send(Outgoing::plain(route, &pair.encode(index, role, kind, now)));
        }
    }

    fn next_deadline(&self) -> Time {
        self.device.next_cycle.min(self.next_request())
    }
}

impl SimulatedDevice for FlowPair {
    fn lacks(&self, request: &Request) -> Option<String> {
        let is_offered = match request {
            Request::Read { .. } | Request::Write { .. } => self.has_hooks.0,
            Request::Reset => self.has_hooks.1,
            _ => false,
        };
        (!is_offered).then(|| "no such hook".into())
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        match *request {
            Request::Read { variable, id } => {
                let side =
                    if variable.name.starts_with("partner") { Role::Master } else { Role::Slave };
                let is_open = self.connections[usize::from(id) - 1][side].is_open;
                let connected = if variable.is_boolean() { 1 } else { 2 };
                return Reply::Value(Value::Number(
                    connected * u64::from(is_open || self.has(Role::Slave, Bug::StateStuck)),
                ));
            }
            Request::Write { id, value: Value::Number(control), .. } => {
                let (index, disables) = (
                    usize::from(id) - 1,
                    control == DISABLED && !self.has(Role::Slave, Bug::IgnoresDisabled),
                );
                if disables {
                    self.close(index, Role::Slave, now, false);
                }
                let side = &mut self.connections[index][Role::Slave];
                (side.control, side.is_held) = (control, disables);
            }
            _ => self.connections.fill_with(Pair::default),
        }
        Reply::Done
    }
}
