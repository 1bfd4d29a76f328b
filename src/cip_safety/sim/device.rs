//! The simulated device as the network and the lab see it.

use std::sync::Arc;
use std::time::Duration;

use super::originator::Originator;
use super::quirk::{Quirk, Quirks};
use super::station::Station;
use super::target::Target;
use crate::cip_safety::bench::{Bench, Variable};
use crate::cip_safety::wire::Role;
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::simulation::SimulatedDevice;
use crate::engine::time::Time;
use crate::link::tcp::{Content, Host, Packet};

const NO_RELOAD: &str = "a CIP Safety device is not reloaded";

enum Side {
    Target(Target),
    Originator(Originator),
}

pub struct Device {
    station: Station,
    side: Side,
    /// For a device that works in cycles: their length, the next one, and what waits for it.
    cycle: Option<(Duration, Time, Vec<Packet>)>,
}

impl Device {
    /// Plays the bench's device, which starts at `now`.
    pub fn new(now: Time, bench: Arc<Bench>, quirks: &[Quirk], seed: u64) -> Device {
        let mut station = Station::new(bench, Quirks(quirks.into()), seed);
        let length = station.bench.cycle_time * 4 / 5;
        let cycle = station.has(Quirk::WorksInCycles).then_some((length, now, Vec::new()));
        Device { side: start(now, &mut station), station, cycle }
    }

    /// Why the device can never serve this request, if so.
    pub fn lacks_request(request: &Request) -> Option<String> {
        matches!(request, Request::Reload { .. }).then(|| NO_RELOAD.into())
    }

    fn process(&mut self, now: Time, packet: &Packet) {
        let station = &mut self.station;
        let is_arp = matches!(packet.content, Content::ArpRequest | Content::ArpReply);
        if now < station.ready_at || !is_arp && *packet.destination.ip() != station.address {
            if matches!(packet.content, Content::Connect | Content::Data(_)) {
                station.outbox.push(packet.answer(Content::Reset));
            }
            return;
        }
        match (&packet.content, &mut self.side) {
            _ if is_arp => station.handle_arp(packet),
            (Content::Datagram { payload, .. }, _) => station.handle_io(now, payload),
            (_, Side::Target(target)) => target.handle(now, packet, station),
            (_, Side::Originator(originator)) => originator.handle(now, packet, station),
        }
    }
}

/// Starts the device with the bench's configuration.
fn start(now: Time, station: &mut Station) -> Side {
    station.boot(now, station.bench.device.ip);
    if station.bench.role == Role::Originator {
        return Side::Originator(Originator::new(station));
    }
    station.outbox.retain(|packet| packet.content == Content::Reset);
    let mut target = Target::new(station);
    target.restart(now, station);
    Side::Target(target)
}

impl Host for Device {
    fn handle(&mut self, now: Time, packet: Packet) {
        match &mut self.cycle {
            Some((_, _, waiting)) => waiting.push(packet),
            None => self.process(now, &packet),
        }
    }

    fn advance(&mut self, now: Time) -> Vec<Packet> {
        if let Some((length, next, waiting)) = &mut self.cycle {
            if now < *next {
                return Vec::new();
            }
            *next = now + *length;
            std::mem::take(waiting).iter().for_each(|packet| self.process(now, packet));
        }
        let closed = self.station.advance(now);
        if let Side::Originator(originator) = &mut self.side
            && now >= self.station.ready_at
        {
            originator.advance(now, closed, &mut self.station);
        }
        std::mem::take(&mut self.station.outbox)
    }

    fn next_deadline(&self) -> Time {
        let station = &self.station;
        let own = match (&self.cycle, &self.side) {
            (Some((_, next, _)), _) => return *next,
            _ if !station.outbox.is_empty() => Time(0),
            (_, Side::Originator(originator)) => originator.next_deadline().max(station.ready_at),
            (_, Side::Target(_)) => Time::NEVER,
        };
        station.connections.iter().map(|connection| connection.next_deadline()).fold(own, Time::min)
    }
}

impl SimulatedDevice for Device {
    fn lacks(&self, request: &Request) -> Option<String> {
        Device::lacks_request(request)
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        let station = &mut self.station;
        let sent = Variable::SentData.info();
        let place = |id: u16| station.bench.connections.iter().position(|known| known.id == id);
        match request {
            Request::Reset => {
                match &mut self.side {
                    Side::Target(target) => target.abort_streams(station),
                    Side::Originator(originator) => originator.abort_stream(now, station),
                }
                self.side = start(now, station);
                Reply::Done
            }
            Request::Firmware => {
                Reply::Text(concat!("isotest simulator ", env!("CARGO_PKG_VERSION")).into())
            }
            Request::Read { variable, id } => match place(*id).map(|index| &station.data[index]) {
                Some(data) if *variable == sent => Reply::Value(Value::Data(data.sent.clone())),
                Some(data) => Reply::Value(Value::Data(data.received(now).to_vec())),
                None => Reply::Failed(format!("the bench has no connection {id}")),
            },
            Request::Write { variable, id, value } => match (place(*id), value) {
                (Some(index), Value::Data(bytes))
                    if *variable == sent && bytes.len() == station.data[index].sent.len() =>
                {
                    station.data[index].sent = bytes.clone();
                    Reply::Done
                }
                _ => Reply::Failed(format!("connection {id} sends no {variable} of that length")),
            },
            Request::Reload { .. } => Reply::Unsupported(NO_RELOAD.into()),
        }
    }
}
