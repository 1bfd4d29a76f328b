//! Sorts a capture's packets into TCP sessions and I/O connections.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use super::connection::{Arrival, Connection};
use super::explicit::{self, Event, Session};
use super::report::{At, Party, Summary};
use super::row::Row;
use super::stream::{Stream, looks_like_a_header};
use crate::cip_safety::wire::encapsulation::{self as enip, Header};
use crate::cip_safety::wire::{IoPacket, Role, has_safety_shape};
use crate::engine::finding::{Findings, Violation};
use crate::engine::net::{IpPacket, Segment, Unwrapper};
use crate::engine::time::Time;

/// Bounds the memory that a port scan in the capture can take.
const MOST_SESSIONS: usize = 4096;

struct TcpConnection {
    session: Session,
    requests: Stream,
    replies: Stream,
}

/// The source, the destination unless it is a multicast group, and the connection id.
type FlowKey = (Ipv4Addr, Ipv4Addr, u32);

#[derive(Default)]
pub struct Checker {
    /// How late a timer may be. Without it, each connection's own times give an allowance.
    tolerance: Option<Duration>,
    /// By client and server.
    sessions: HashMap<(SocketAddrV4, SocketAddrV4), TcpConnection>,
    /// Servers on other ports than 44818 that have shown themselves as EtherNet/IP.
    other_servers: HashSet<SocketAddrV4>,
    connections: Vec<Connection>,
    flows: BTreeMap<FlowKey, (usize, Role)>,
    last_packet: Time,
    /// The end of the latest stretch in which the whole capture seems to have lost packets.
    last_hole: Time,
    summary: Summary,
    pub findings: Findings<Party>,
    /// Where decoded messages go, if anyone wants them.
    rows: Option<Vec<Row>>,
}

impl Checker {
    pub fn new(tolerance: Option<Duration>) -> Checker {
        Checker { tolerance, ..Checker::default() }
    }

    pub fn decoding() -> Checker {
        Checker { rows: Some(Vec::new()), ..Checker::default() }
    }

    pub fn take_rows(&mut self) -> Vec<Row> {
        self.rows.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Takes a plain Ethernet frame, such as the harness records.
    pub fn frame(&mut self, number: u64, time: Time, frame: &[u8]) {
        if let Some(packet) = Unwrapper::default().ip_in_ethernet(frame) {
            self.packet(number, time, &packet);
        }
    }

    pub fn packet(&mut self, frame: u64, time: Time, packet: &IpPacket<'_>) {
        let at = At { frame, time };
        if let Some((datagram, cut)) = packet.udp() {
            self.summary.cut_packets +=
                u64::from(cut && datagram.payload.starts_with(&[2, 0, 2, 0x80]));
            IoPacket::parse(datagram.payload).into_iter().for_each(|io| self.io(at, packet, io));
        } else if let Some(segment) = packet.tcp() {
            self.segment(at, &segment, packet.cut);
        }
        self.last_packet = time;
    }

    /// Reports what was waiting for a packet that never came.
    pub fn finish(&mut self) -> Summary {
        self.connections.iter_mut().for_each(|connection| connection.finish(&mut self.findings));
        Summary {
            connections: self.connections.iter().map(Connection::summary).collect(),
            ..self.summary.clone()
        }
    }

    fn io(&mut self, at: At, ip: &IpPacket<'_>, packet: IoPacket<'_>) {
        self.summary.io_packets += 1;
        let destination =
            if ip.destination.is_multicast() { Ipv4Addr::UNSPECIFIED } else { ip.destination };
        let Some(&(index, sender)) =
            self.flows.get(&(ip.source, destination, packet.connection_id))
        else {
            self.summary.unknown_io_packets += 1;
            self.summary.unknown_safety_packets += u64::from(has_safety_shape(packet.data));
            if let Some(rows) = &mut self.rows {
                let row = Row::named("I/O of an unknown connection")
                    .with("id", format_args!("{:#010X}", packet.connection_id));
                rows.push(Row {
                    sequence: Some(packet.sequence),
                    ..row.with("data", hex::encode(packet.data))
                });
            }
            return;
        };
        let connection = &mut self.connections[index];
        if connection.shows_hole(sender, &packet, at.time, self.last_packet) {
            self.last_hole = at.time;
        }
        let arrival = Arrival { at, sender, packet, dscp: ip.tos >> 2, last_hole: self.last_hole };
        let status = connection.packet(&arrival, &mut self.findings);
        self.rows.iter_mut().for_each(|rows| rows.push(connection.describe(&arrival, status)));
    }

    fn segment(&mut self, at: At, segment: &Segment<'_>, cut: bool) {
        let Segment { source, destination, payload, .. } = *segment;
        let registers = payload.len() == 28
            && payload.starts_with(&[0x65, 0, 4, 0, 0, 0, 0, 0])
            && looks_like_a_header(payload);
        let is_server = |address: SocketAddrV4| {
            address.port() == enip::PORT || self.other_servers.contains(&address)
        };
        let from_client = match () {
            () if self.sessions.contains_key(&(destination, source)) => false,
            () if is_server(destination) => true,
            () if is_server(source) => false,
            () if registers => self.other_servers.insert(destination),
            () => return,
        };
        let key = if from_client { (source, destination) } else { (destination, source) };
        if segment.syn && from_client {
            self.sessions.remove(&key);
        }
        if self.sessions.len() >= MOST_SESSIONS {
            self.sessions.clear();
        }
        let mut tcp = self.sessions.remove(&key).unwrap_or_else(|| TcpConnection {
            session: Session::new(*key.0.ip(), *key.1.ip()),
            requests: Stream::default(),
            replies: Stream::default(),
        });
        let (own, other) = if from_client {
            (&mut tcp.requests, &mut tcp.replies)
        } else {
            (&mut tcp.replies, &mut tcp.requests)
        };
        self.summary.cut_packets += u64::from(cut);
        if segment.syn {
            *own = Stream::starting_after(segment.sequence);
        } else if !payload.is_empty() && !cut {
            // The other side has gone on, so it did get what the capture lacks.
            other.skip_hole();
            self.read_messages(at, other, !from_client, &mut tcp.session);
            own.add(segment.sequence, payload);
            self.read_messages(at, own, from_client, &mut tcp.session);
        }
        if !segment.rst {
            self.sessions.insert(key, tcp);
        }
    }

    fn read_messages(
        &mut self,
        at: At,
        stream: &mut Stream,
        from_client: bool,
        session: &mut Session,
    ) {
        if std::mem::take(&mut stream.had_hole) {
            session.forget_requests();
        }
        stream.drain(|header: Header, body| {
            self.summary.explicit_messages += 1;
            self.summary.replies += u64::from(!from_client);
            self.rows.iter_mut().for_each(|rows| rows.push(explicit::describe(header, body)));
            if from_client {
                session.request(at, header, body, &mut self.findings);
            } else if let Some(event) = session.reply(at, header, body, &mut self.findings) {
                self.follow(at, event, (session.originator, session.target));
            }
        });
    }

    fn follow(&mut self, at: At, event: Event, (originator, target): (Ipv4Addr, Ipv4Addr)) {
        match event {
            Event::Refused => self.summary.refused_openings += 1,
            Event::Opened { open, .. } if open.transport_class() > 1 => {}
            Event::Opened { open, reply, request_frame } => {
                for (sender, from, to) in
                    [(Role::Originator, originator, target), (Role::Target, target, originator)]
                {
                    let to = if open.sent_by(sender).is_multicast() {
                        Ipv4Addr::UNSPECIFIED
                    } else {
                        to
                    };
                    self.flows.insert(
                        (from, to, reply.sent_by(sender).0),
                        (self.connections.len(), sender),
                    );
                }
                let mut connection = Connection::new(at, open, reply, (originator, target));
                connection.start_safety(request_frame, self.tolerance, &mut self.findings);
                self.connections.push(connection);
            }
            Event::Closed(triad) => {
                let named = self
                    .connections
                    .iter_mut()
                    .rfind(|it| it.open.triad == triad && it.target == target);
                named
                    .into_iter()
                    .for_each(|connection| connection.closed = connection.closed.or(Some(at)));
            }
            Event::IdentityReset { request_frame } => {
                let is_safety = |it: &Connection| {
                    it.target == target
                        && it.open.safety().is_some()
                        && it.open.path.route.is_empty()
                };
                if self.connections.iter().any(is_safety) {
                    let violation = Violation::new(
                        "CIPS-2",
                        at.frame,
                        "carried out a Reset of its Identity Object",
                    );
                    let party = Party { side: Role::Target, address: target, connection: None };
                    self.findings.report(
                        party,
                        violation.wanted("a refusal", "success").related(request_frame),
                    );
                }
            }
        }
    }
}
