//! A simulated originator, which keeps each of the bench's connections open.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use super::connection::Connection;
use super::quirk::Quirk::*;
use super::station::Station;
use crate::cip_safety::wire::cip::{Reply, Request, class, service};
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::cip_safety::wire::{ForwardClose, ForwardOpen, IO_PORT, OpenReply, SafetyReply};
use crate::engine::time::Time;
use crate::link::tcp::{Content, Packet};

/// The pause before a stream or a connection is tried again.
const RETRY: Duration = Duration::from_millis(200);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

enum Awaited {
    Stream,
    Session,
    Open(usize, ForwardOpen),
    Close,
}

pub struct Originator {
    /// The local end of the stream.
    stream: Option<SocketAddrV4>,
    received: Vec<u8>,
    session: u32,
    awaited: Option<(Awaited, Time)>,
    reconnect_at: Time,
    /// By place in the bench: when to open it, or never while it is open.
    open_at: Vec<Time>,
    to_close: VecDeque<ForwardClose>,
}

impl Originator {
    pub fn new(station: &Station) -> Originator {
        Originator {
            stream: None,
            received: Vec::new(),
            session: 0,
            awaited: None,
            reconnect_at: station.ready_at,
            open_at: vec![station.ready_at; station.bench.connections.len()],
            to_close: VecDeque::new(),
        }
    }

    pub fn abort_stream(&mut self, now: Time, station: &mut Station) {
        if let Some(source) = self.stream.take() {
            let destination = station.bench.harness.tcp();
            station.outbox.push(Packet { source, destination, content: Content::Reset });
        }
        (self.awaited, self.reconnect_at) = (None, now + RETRY);
        self.received.clear();
    }

    pub fn next_deadline(&self) -> Time {
        let first_opening = self.open_at.iter().copied().min().unwrap_or(Time::NEVER);
        let work = if self.to_close.is_empty() { first_opening } else { Time(0) };
        match &self.awaited {
            Some((_, deadline)) => *deadline,
            None if self.stream.is_none() => work.max(self.reconnect_at),
            None => work,
        }
    }

    pub fn advance(&mut self, now: Time, closed: Vec<Connection>, station: &mut Station) {
        for connection in closed {
            self.open_at[connection.index] = now + RETRY;
            self.to_close.push_back(connection.open.closing());
        }
        if now < self.next_deadline() {
            return;
        }
        if self.awaited.is_some() {
            return self.abort_stream(now, station);
        }
        let awaited = if self.stream.is_none() {
            let source = SocketAddrV4::new(station.address, station.random.u16(49152..));
            let destination = station.bench.harness.tcp();
            station.outbox.push(Packet { source, destination, content: Content::Connect });
            self.stream = Some(source);
            Awaited::Stream
        } else if let Some(close) = self.to_close.pop_front() {
            self.request(service::FORWARD_CLOSE, &close.encode(), station);
            Awaited::Close
        } else {
            let index =
                (0..self.open_at.len()).min_by_key(|&index| self.open_at[index]).unwrap_or(0);
            let open = forward_open(index, station);
            self.request(service::FORWARD_OPEN, &open.encode(), station);
            Awaited::Open(index, open)
        };
        self.awaited = Some((awaited, now + REPLY_TIMEOUT));
    }

    fn request(&self, service: u8, data: &[u8], station: &mut Station) {
        let message = Request::to(class::CONNECTION_MANAGER, service, data).encode();
        let t_o_socket =
            station.bench.device.io_socket_item().filter(|_| service == service::FORWARD_OPEN);
        self.write(
            enip::SEND_RR_DATA,
            &Items { t_o_socket, ..Items::of(&message) }.encode(),
            station,
        );
    }

    fn write(&self, command: u16, body: &[u8], station: &mut Station) {
        let in_session = command == enip::SEND_RR_DATA && !station.has(OpensWithoutSession);
        let header = Header {
            command,
            session: if in_session { self.session } else { 0 },
            ..Header::default()
        };
        if let Some(source) = self.stream {
            station.write(source, station.bench.harness.tcp(), &header.with_body(body));
        }
    }

    pub fn handle(&mut self, now: Time, packet: &Packet, station: &mut Station) {
        if self.stream != Some(packet.destination) {
            return;
        }
        match &packet.content {
            Content::Accept => {
                self.write(enip::REGISTER_SESSION, &enip::VERSION_1, station);
                self.awaited = Some((Awaited::Session, now + REPLY_TIMEOUT));
            }
            Content::Data(bytes) => {
                if station.has(ForgetsPartialMessages) {
                    self.received.clear();
                }
                self.received.extend(bytes);
                while let Some((header, body)) = enip::take_message(&mut self.received) {
                    self.take_reply(now, header, &body, station);
                }
            }
            _ => {
                if station.has(ClosesIoWithSession) {
                    station.close_all();
                }
                if station.has(HangsOnCutMessage) && !self.received.is_empty() {
                    station.hang();
                }
                self.stream = None;
                self.abort_stream(now, station);
            }
        }
    }

    fn take_reply(&mut self, now: Time, header: Header, body: &[u8], station: &mut Station) {
        match self.awaited.take() {
            _ if header.status != 0 => self.abort_stream(now, station),
            Some((Awaited::Session, _)) => self.session = header.session,
            Some((Awaited::Open(index, open), _)) => {
                let items = Items::parse(body).unwrap_or_default();
                let accepted =
                    Reply::parse(items.message).filter(|reply| reply.status.is_success());
                let granted = accepted.and_then(|reply| OpenReply::parse(&reply.data));
                let granted =
                    granted.filter(|reply| reply.safety.is_some() == open.safety().is_some());
                let imagined = station.has(ProducesAfterRefusal).then(|| {
                    let initial = open.safety().map(|segment| segment.initial);
                    let safety = SafetyReply { consumer_number: 0, target: open.triad, initial };
                    OpenReply::granting(&open, open.o_t.id, initial.map(|_| safety))
                });
                self.open_at[index] = now + RETRY;
                if let Some(reply) = granted.or(imagined) {
                    let port = items.o_t_socket.map_or(IO_PORT, |socket| socket.port());
                    let remote = SocketAddrV4::new(station.bench.harness.ip, port);
                    station.add_connection(now, index, (open, reply), remote);
                    self.open_at[index] = Time::NEVER;
                }
            }
            _ => {}
        }
    }
}

fn forward_open(index: usize, station: &mut Station) -> ForwardOpen {
    let (serial, id, initial) =
        (station.random.u16(..), station.random.u32(1..), station.choose_initial());
    let bench = &station.bench;
    let mut open = bench.forward_open(&bench.connections[index], serial, id, initial);
    open.transport |= u8::from(station.has(OpensClass1));
    open.seal(bench.target.cpcrc, station.has(WrongCpcrc).into());
    open
}
