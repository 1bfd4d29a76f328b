//! The sessions of a simulated target.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use super::objects::Objects;
use super::quirk::Quirk::*;
use super::station::Station;
use crate::cip_safety::wire::IO_PORT;
use crate::cip_safety::wire::cip::Request;
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::engine::time::Time;
use crate::link::tcp::{Content, Packet};

const MOST_SESSIONS: usize = 8;

#[derive(Default)]
struct Session {
    received: Vec<u8>,
    handle: Option<u32>,
}

pub struct Target {
    /// By the client's address.
    sessions: BTreeMap<SocketAddrV4, Session>,
    leaked_sessions: usize,
    objects: Objects,
}

impl Target {
    pub fn new(station: &Station) -> Target {
        Target {
            sessions: BTreeMap::new(),
            leaked_sessions: 0,
            objects: Objects::commissioned(station),
        }
    }

    /// Starts afresh with what the device stores.
    pub fn restart(&mut self, now: Time, station: &mut Station) {
        self.abort_streams(station);
        self.leaked_sessions = 0;
        self.objects.start(station);
        station.boot(now, self.objects.stored_address);
    }

    pub fn abort_streams(&mut self, station: &mut Station) {
        let source = SocketAddrV4::new(station.address, station.bench.device.port);
        let clients = std::mem::take(&mut self.sessions).into_keys();
        station.outbox.extend(clients.map(|destination| Packet {
            source,
            destination,
            content: Content::Reset,
        }));
    }

    pub fn handle(&mut self, now: Time, packet: &Packet, station: &mut Station) {
        match &packet.content {
            Content::Connect if self.sessions.len() + self.leaked_sessions < MOST_SESSIONS => {
                self.sessions.insert(packet.source, Session::default());
                station.outbox.push(packet.answer(Content::Accept));
            }
            Content::Data(bytes) if self.sessions.contains_key(&packet.source) => {
                self.receive(now, packet, bytes, station)
            }
            Content::Connect | Content::Data(_) => {
                station.outbox.push(packet.answer(Content::Reset))
            }
            _ => {
                let Some(session) = self.sessions.remove(&packet.source) else { return };
                self.leaked_sessions +=
                    usize::from(station.has(LeaksSessions) && packet.content == Content::Reset);
                if station.has(ClosesIoWithSession) {
                    station.close_all();
                }
                if station.has(HangsOnCutMessage) && !session.received.is_empty() {
                    station.hang();
                }
            }
        }
    }

    fn receive(&mut self, now: Time, packet: &Packet, bytes: &[u8], station: &mut Station) {
        let Some(mut session) = self.sessions.remove(&packet.source) else { return };
        if station.has(ForgetsPartialMessages) {
            session.received.clear();
        }
        session.received.extend(bytes);
        while let Some((header, body)) = enip::take_message(&mut session.received) {
            let answer = self.serve(now, (header, &body), packet.source, &mut session, station);
            let refused = matches!(answer, Some(Err(_)));
            if matches!(answer, Some(Err(status)) if status != enip::INVALID_SESSION)
                && station.has(HangsOnMalformed)
            {
                return station.hang();
            }
            let leaves = header.command == enip::UNREGISTER_SESSION
                && !station.has(KeepsSessionAfterUnregister);
            if leaves || refused && station.has(HangsUpOnErrors) {
                return station.outbox.push(packet.answer(Content::Close));
            }
            if let Some(answer) = answer {
                let (status, body) =
                    answer.map_or_else(|status| (status, Vec::new()), |body| (0, body));
                let registers = header.command == enip::REGISTER_SESSION;
                let handle = session.handle.filter(|_| registers).unwrap_or(header.session);
                let context = if station.has(ClearsContext) { [0; 8] } else { header.context };
                let reply = Header { session: handle, status, context, ..header }.with_body(&body);
                station.write(packet.destination, packet.source, &reply);
            }
            if station.has(ForgetsJoinedMessages) {
                session.received.clear();
            }
        }
        self.sessions.insert(packet.source, session);
        if self.objects.wants_restart {
            self.restart(now, station);
        }
    }

    /// The body of the reply or its error status, unless the message has no reply.
    fn serve(
        &mut self,
        now: Time,
        (header, body): (Header, &[u8]),
        client: SocketAddrV4,
        session: &mut Session,
        station: &mut Station,
    ) -> Option<Result<Vec<u8>, u32>> {
        let in_session = session.handle == Some(header.session) || station.has(ServesAnySession);
        Some(match header.command {
            enip::NOP | enip::UNREGISTER_SESSION => return None,
            enip::REGISTER_SESSION if body != enip::VERSION_1 => Err(enip::UNSUPPORTED_VERSION),
            enip::REGISTER_SESSION => {
                session.handle =
                    Some(if station.has(ZeroSessionHandle) { 0 } else { station.random.u32(1..) });
                Ok(body.to_vec())
            }
            enip::SEND_RR_DATA if !in_session => Err(enip::INVALID_SESSION),
            enip::SEND_RR_DATA => {
                let items = Items::parse(body);
                let Some((items, request)) =
                    items.and_then(|it| Some((it, Request::parse(it.message)?)))
                else {
                    return Some(Err(enip::INCORRECT_DATA));
                };
                let remote = SocketAddrV4::new(
                    *client.ip(),
                    items.t_o_socket.map_or(IO_PORT, |at| at.port()),
                );
                let before = station.connections.len();
                let reply = self
                    .objects
                    .serve(now, request.carried().unwrap_or(request), remote, station)?
                    .encode();
                let o_t_socket = (station.connections.len() > before)
                    .then(|| station.bench.device.io_socket_item());
                Ok(Items { o_t_socket: o_t_socket.flatten(), ..Items::of(&reply) }.encode())
            }
            command => {
                let at = SocketAddrV4::new(station.address, station.bench.device.port);
                let (identity, state) =
                    (&station.bench.target.identity, self.objects.identity_state(station));
                enip::listing(command, identity, state, at).ok_or(enip::INVALID_COMMAND)
            }
        })
    }
}
