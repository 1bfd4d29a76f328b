//! The simulated device as the network and the lab see it.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, ConnectionQuirk};
use super::cycle::{Cycle, Sampling};
use super::each_quirk::{Quirks, each_quirk};
use super::mirror::{Mirror, lacks_variable, own_variable};
use super::reloading::Reloading;
use super::station::{Station, StationQuirk};
use crate::engine::lab::{Reply, Request};
use crate::engine::net::{Datagram, IpShape};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Variable};
use crate::isofast::protocol::ResendBudget;
use crate::link::{Outgoing, Peer, Route};

/// Before every real instant: a deadline that is due at once.
const AT_ONCE: Time = Time(0);

/// A departure from the standard device as a whole.
#[derive(Clone, Copy, Debug)]
pub enum DeviceQuirk {
    /// Runs for each ARP request.
    AskedByArp(fn(&mut Station, Time)),
    /// Hangs on an IP packet of this shape.
    ChokesOn(IpShape),
    /// Works in cycles, where the standard device works at once.
    Cycles(Cycle),
    /// Runs at the start and after each reset.
    Boots(fn(&mut Device)),
    /// Changes a number that is read from an ISOfast connection.
    Shows(Variable, fn(&Connection, u64) -> u64),
    /// Changes process data between the variable and the wire.
    Garbles(Variable, fn(&mut [u8])),
    /// Changes a number that is written to the given id, or swallows it.
    Writes(Variable, fn(&mut Device, u16, u64) -> Option<u64>),
    /// Changes a reload before it is applied or rejected.
    Reloads(fn(&mut Reloading)),
    /// Runs after a reload, applied or rejected.
    Reloaded(fn(&mut Device, &Reloading)),
}

pub struct Device {
    /// What a reset goes back to.
    original: Arc<Bench>,
    firmware: String,
    pub(super) bench: Arc<Bench>,
    pub(super) quirks: Quirks<DeviceQuirk>,
    pub(super) station_quirks: Quirks<StationQuirk>,
    connection_quirks: Quirks<ConnectionQuirk>,
    pub(super) random: fastrand::Rng,
    /// Sorted by id.
    pub(super) stations: Vec<Station>,
    pub(super) mirrors: Vec<Mirror>,
    pub(super) budget: ResendBudget,
    pub(super) statistics_reset: u8,
    pub(super) now: Time,
    /// With the time that its percentages refer to.
    cycle: Option<(Cycle, Duration)>,
    /// Each station's deadline, kept flat because a full system has 255 to look through.
    deadlines: Vec<Time>,
    next_deadline: Time,
    hung: bool,
}

impl Device {
    pub(super) fn with_quirks(
        bench: Arc<Bench>,
        firmware: String,
        (quirks, station_quirks, connection_quirks): (
            Quirks<DeviceQuirk>,
            Quirks<StationQuirk>,
            Quirks<ConnectionQuirk>,
        ),
        seed: u64,
    ) -> Device {
        let mut device = Device {
            original: bench.clone(),
            firmware,
            bench,
            quirks,
            station_quirks,
            connection_quirks,
            random: fastrand::Rng::with_seed(seed),
            stations: Vec::new(),
            mirrors: Vec::new(),
            budget: ResendBudget::default(),
            statistics_reset: 0,
            now: AT_ONCE,
            cycle: None,
            deadlines: Vec::new(),
            next_deadline: AT_ONCE,
            hung: false,
        };
        device.boot();
        device
    }

    /// Does what a lab's hook would.
    pub fn serve(&mut self, now: Time, request: &Request) -> Reply {
        self.now = self.now.max(now);
        if let Some(why) = self.lacks(request) {
            return Reply::Unsupported(why);
        }
        let reply = match request {
            Request::Firmware => return Reply::Text(self.firmware.clone()),
            Request::Read { variable, id } => {
                let value = own_variable(*variable).and_then(|variable| self.read(variable, *id));
                return value.map_or_else(Reply::Failed, Reply::Value);
            }
            Request::Write { variable, id, value } => own_variable(*variable)
                .map_or_else(Reply::Failed, |variable| self.write(variable, *id, value)),
            Request::Reload { bench, .. } => match bench.clone().downcast() {
                Some(bench) => self.reload(&bench),
                None => Reply::Failed("this is no ISOfast bench".into()),
            },
            Request::Reset => {
                self.boot();
                Reply::Done
            }
        };
        self.reschedule();
        reply
    }

    /// Why the device can never serve this request, if so.
    pub fn lacks(&self, request: &Request) -> Option<String> {
        lacks_variable(self.bench.device.role, request)
    }

    /// Every path that it listens or sends on. A reload or a reset can change them.
    pub fn routes(&self) -> Vec<Route> {
        let mut routes: Vec<_> =
            self.stations.iter().flat_map(|s| [s.route, s.sending_route]).collect();
        routes.sort();
        routes.dedup();
        routes
    }

    /// Says that what the last `advance` produced left this much later, so the next must wait.
    pub fn left_late(&mut self, by: Duration) {
        for station in &mut self.stations {
            if self.now.since(station.sender.produced_at) <= station.sender.pacing.longest_gap / 4 {
                station.sender.produced_at += by;
                station.sender.resend_at += by;
            }
        }
    }

    pub(super) fn each_connection(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.stations.iter_mut().flat_map(Station::each_connection)
    }

    /// Starts running `bench`, with every connection fresh.
    pub(super) fn load(&mut self, bench: Arc<Bench>) {
        let build = |isote| {
            Station::new(
                &bench,
                isote,
                &self.station_quirks,
                &self.connection_quirks,
                &mut self.random,
            )
        };
        self.stations = bench.isote.iter().map(build).collect();
        self.stations.sort_by_key(|station| station.id);
        each_quirk!(self.quirks, DeviceQuirk::Cycles(cycle) => {
            self.cycle = Some((cycle, Cycle::scale(&bench)));
            // With a ProductionRate of 0, each cycle sends.
            let paced = |s: &&mut Station| s.sender.pacing.least_gap != s.sender.pacing.longest_gap;
            for station in self.stations.iter_mut().filter(paced) {
                station.sender.pacing.longest_gap = station.sender.pacing.least_gap;
            }
        });
        self.mirrors = Mirror::all(&bench);
        self.bench = bench;
    }

    fn boot(&mut self) {
        self.load(self.original.clone());
        (self.statistics_reset, self.hung) = (0, false);
        each_quirk!(self.quirks, DeviceQuirk::Boots(act) => act(self));
        self.reschedule();
    }

    /// Has every station looked at again, after a change from outside.
    pub(super) fn reschedule(&mut self) {
        self.deadlines.clear();
        self.deadlines.resize(self.stations.len(), AT_ONCE);
        if self.cycle.is_none() {
            self.next_deadline = AT_ONCE;
        }
    }

    /// The station that a datagram is for. One with a wrong id goes to the first on its port.
    fn addressee(&self, datagram: &Datagram<'_>) -> Option<usize> {
        let listens = |station: &Station| {
            station.route.local == datagram.destination
                && station.route.remote.ip() == datagram.source.ip()
        };
        let id = self.bench.profile.peek_isote_id(datagram.payload);
        id.and_then(|id| self.stations.binary_search_by_key(&id, |station| station.id).ok())
            .filter(|&index| listens(&self.stations[index]))
            .or_else(|| self.stations.iter().position(listens))
    }
}

impl Peer for Device {
    fn handle(&mut self, now: Time, datagram: Datagram<'_>) {
        self.now = self.now.max(now);
        let Some(index) = self.addressee(&datagram).filter(|_| !self.hung) else { return };
        let station = &mut self.stations[index];
        let sampling = self.cycle.map_or(Sampling::OnArrival, |(cycle, _)| cycle.sampling);
        station.receive(self.now, datagram.payload, sampling);
        self.hung = station.hung;
        each_quirk!(self.quirks, DeviceQuirk::ChokesOn(shape) => self.hung |= match shape {
            IpShape::Plain => false,
            IpShape::WithOptions => datagram.ip_options,
            IpShape::Fragmented => datagram.fragmented,
        });
        if self.cycle.is_none() {
            self.deadlines[index] = station.next_deadline();
            self.next_deadline = self.next_deadline.min(self.deadlines[index]);
        }
        self.take_from_spcs();
    }

    fn handle_arp_request(&mut self, now: Time) {
        each_quirk!(self.quirks, DeviceQuirk::AskedByArp(act) => {
            self.stations.iter_mut().for_each(|station| act(station, now))
        });
    }

    fn advance(&mut self, now: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.now = self.now.max(now);
        let now = self.now;
        if now < self.next_deadline() {
            return;
        }
        if !self.mirrors.is_empty() {
            self.stations.iter_mut().for_each(|station| station.catch_up(now));
            self.take_from_spcs();
            self.copy_into_spcs();
        }
        self.next_deadline = Time::NEVER;
        for (index, deadline) in self.deadlines.iter_mut().enumerate() {
            if *deadline <= now || self.cycle.is_some() {
                let station = &mut self.stations[index];
                station.catch_up(now);
                let planned = station.sender.produced_at + station.sender.pacing.longest_gap;
                station.transmit(now, &mut self.budget, send);
                // A real thread always wakes a little late, which must not add up to a slower rate.
                let slack = station.sender.pacing.longest_gap.min(self.bench.device.cycle_time) / 4;
                if self.cycle.is_none()
                    && station.sender.produced_at == now
                    && (planned..planned + slack).contains(&now)
                {
                    station.sender.produced_at = planned;
                }
                *deadline = station.next_deadline();
            }
            self.next_deadline = self.next_deadline.min(*deadline);
        }
        if let Some((cycle, scale)) = self.cycle {
            self.next_deadline = now + cycle.next_length(scale, &mut self.random);
        }
    }

    fn next_deadline(&self) -> Time {
        if self.hung { Time::NEVER } else { self.next_deadline }
    }
}
