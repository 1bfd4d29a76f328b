//! What a simulated target and a simulated originator both have: an address, connections and data.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, ProcessData};
use super::quirk::Quirk::*;
use super::quirk::{Quirk, Quirks};
use crate::cip_safety::bench::Bench;
use crate::cip_safety::wire::{ExtendedStamp, ForwardOpen, IoPacket, OpenReply, Priority};
use crate::engine::time::Time;
use crate::link::tcp::{Content, Packet};

/// From a restart to the first use of the network. The address is probed meanwhile.
pub const BOOT_TIME: Duration = Duration::from_millis(200);

pub struct Station {
    pub bench: Arc<Bench>,
    pub quirks: Quirks,
    pub random: fastrand::Rng,
    pub address: Ipv4Addr,
    /// It answers nothing before this time.
    pub ready_at: Time,
    pub connections: Vec<Connection>,
    /// By place in the bench.
    pub data: Vec<ProcessData>,
    pub outbox: Vec<Packet>,
}

impl Station {
    pub fn new(bench: Arc<Bench>, quirks: Quirks, seed: u64) -> Station {
        let (address, random) = (bench.device.ip, fastrand::Rng::with_seed(seed));
        let (connections, data, outbox) = Default::default();
        Station { bench, quirks, random, address, ready_at: Time::NEVER, connections, data, outbox }
    }

    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.has(quirk)
    }

    pub fn boot(&mut self, now: Time, address: Ipv4Addr) {
        let role = self.bench.role;
        let data = self.bench.connections.iter().map(|connection| {
            ProcessData::new(connection.bytes_from(role), connection.safe_data.clone())
        });
        (self.data, self.address, self.ready_at) = (data.collect(), address, now + BOOT_TIME);
        self.connections.clear();
        if !self.has(NoAddressProbes) {
            self.outbox.push(Packet::arp(Ipv4Addr::UNSPECIFIED, address, Content::ArpRequest));
        }
    }

    /// Stops everything until the lab resets the device.
    pub fn hang(&mut self) {
        self.ready_at = Time::NEVER;
        self.connections.clear();
    }

    pub fn handle_arp(&mut self, packet: &Packet) {
        if *packet.source.ip() != self.address {
            if packet.content == Content::ArpRequest && *packet.destination.ip() == self.address {
                self.outbox.push(packet.answer(Content::ArpReply));
            }
        } else if self.has(IgnoresAddressConflict) {
        } else if self.has(YieldsAddress) {
            self.hang();
        } else {
            self.outbox.push(Packet::arp(self.address, self.address, Content::ArpRequest));
        }
    }

    /// Writes an encapsulation message to a stream.
    pub fn write(&mut self, source: SocketAddrV4, destination: SocketAddrV4, bytes: &[u8]) {
        let pieces = bytes.chunks(if self.has(SplitsMessages) { 17 } else { bytes.len() });
        let contents = pieces.map(|piece| Content::Data(piece.to_vec()));
        self.outbox.extend(contents.map(|content| Packet { source, destination, content }));
    }

    /// The initial values that this device chooses as a consumer.
    pub fn choose_initial(&mut self) -> ExtendedStamp {
        match self.has(StartsNearRollover) {
            true => ExtendedStamp { stamp: self.random.u16(0xFC00..), rollover: 0xFFFF },
            false => ExtendedStamp { stamp: self.random.u16(..), rollover: self.random.u16(1..) },
        }
    }

    pub fn add_connection(
        &mut self,
        now: Time,
        index: usize,
        opening: (ForwardOpen, OpenReply),
        remote: SocketAddrV4,
    ) {
        let (clock, side) = (self.choose_initial().stamp, (self.bench.role, remote));
        self.connections.push(Connection::new(
            now,
            index,
            opening,
            side,
            clock,
            self.quirks.clone(),
        ));
    }

    pub fn dscp(&self, priority: Priority) -> u8 {
        priority.default_dscp() + u8::from(self.has(OwnDscpValues))
    }

    fn send_io(&mut self, place: usize, payload: Vec<u8>) {
        let connection = &self.connections[place];
        let priority = connection.open.sent_by(self.bench.role).priority;
        let dscp = if self.has(Unmarked) { 0 } else { self.dscp(priority) };
        let source = SocketAddrV4::new(self.address, self.bench.device.io_port);
        let content = Content::Datagram { payload, dscp };
        self.outbox.push(Packet { source, destination: connection.remote, content });
    }

    pub fn handle_io(&mut self, now: Time, payload: &[u8]) {
        let Some(packet) = IoPacket::parse(payload) else { return };
        let by_id = self.connections.iter().position(|connection| connection.listens_to(&packet));
        let by_size = || {
            let sender = self.bench.role.other();
            self.connections.iter().position(|c| c.open.sent_by(sender).size == packet.data.len())
        };
        let Some(place) = by_id.or_else(|| by_size().filter(|_| self.has(IgnoresConnectionId)))
        else {
            return;
        };
        let connection = &mut self.connections[place];
        if let Some(answer) = connection.receive(now, packet, &mut self.data[connection.index]) {
            self.send_io(place, answer);
        }
    }

    /// Sends the I/O that is due, and hands back the connections that have closed.
    pub fn advance(&mut self, now: Time) -> Vec<Connection> {
        for place in 0..self.connections.len() {
            let connection = &mut self.connections[place];
            if let Some(payload) = connection.advance(now, &self.data[connection.index]) {
                self.send_io(place, payload);
            }
        }
        self.remove_closed(now)
    }

    pub fn remove_closed(&mut self, now: Time) -> Vec<Connection> {
        let closed: Vec<Connection> = self.connections.extract_if(.., |c| c.closed).collect();
        closed.iter().for_each(|connection| self.data[connection.index].go_safe(now, &self.quirks));
        closed
    }

    pub fn close_all(&mut self) {
        self.connections.iter_mut().for_each(|connection| connection.closed = true);
    }
}
