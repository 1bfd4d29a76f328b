//! How a simulated target answers Forward_Open and Forward_Close.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::time::Duration;

use super::quirk::Quirk::*;
use super::quirk::find_quirk;
use super::station::Station;
use crate::cip_safety::bench::{self, Bench};
use crate::cip_safety::wire::cip::Status;
use crate::cip_safety::wire::{
    Format, ForwardClose, ForwardOpen, Key, OpenReply, Role, SafetyReply, SafetySegment, Scid,
    Triad, Unid, path, s4,
};
use crate::engine::time::Time;

const MOST_CONNECTIONS: usize = 64;

/// A condition under which a request is refused, and the extended status that says so.
type Check = (bool, u16);

/// What the safety layer keeps across a restart.
#[derive(Clone, Default)]
pub struct SafetyStore {
    pub tunid: Option<Unid>,
    pub scid: Option<Scid>,
    pub configuration_owner: Option<Unid>,
    /// By place in the bench.
    pub output_owners: BTreeMap<usize, Unid>,
}

impl SafetyStore {
    pub fn commissioned(bench: &Bench) -> SafetyStore {
        let any = Scid { crc: 0x5AFE_C0DE, time: bench.target.unid.snn };
        let scid = Some(bench.target.scid.unwrap_or(any));
        SafetyStore { tunid: Some(bench.target.unid), scid, ..SafetyStore::default() }
    }
}

#[derive(Default)]
pub struct ConnectionManager {
    /// The connections that were opened since the start, the latest last.
    opened: Vec<Triad>,
}

impl ConnectionManager {
    pub fn forward_open(
        &mut self,
        now: Time,
        (data, large): (&[u8], bool),
        remote: SocketAddrV4,
        store: &mut SafetyStore,
        station: &mut Station,
    ) -> (Status, Vec<u8>) {
        let Some(open) = ForwardOpen::parse(data, large) else {
            return (Status::from_code(0x0315), Vec::new());
        };
        let bench = station.bench.clone();
        let found = bench.connection_for(&open);
        let index = found.unwrap_or(0);
        let mut checks = self.common_checks(&open, found, station);
        match open.safety() {
            Some(segment) => {
                checks.extend(safety_checks(&open, data, &segment, index, store, station))
            }
            None if open.path.safety.is_some() => checks.push((true, 0x0803)),
            None => checks.extend(standard_checks(&open, index, station)),
        }
        if let Some(code) = first_refusal(checks, station) {
            if station.has(RefusalClosesOthers) {
                station.close_all();
            }
            return (Status::from_code(code), ForwardClose::reply_data(open.triad));
        }
        self.opened.push(open.triad);
        let instance = (1..).find(|n| validator(station, *n).is_none()).unwrap_or(0);
        let safety = open.safety().map(|segment| {
            store.take_over(&open, &segment, index);
            safety_reply(&open, &segment, instance, station)
        });
        let mut reply = OpenReply::granting(&open, station.random.u32(1..), safety);
        if station.has(ChoosesBothIds) {
            reply.t_o_id = station.random.u32(1..);
        }
        reply.triad.device_serial ^= u32::from(station.has(GarblesTriad));
        station.add_connection(now, index, (open, reply), remote);
        (Status::SUCCESS, reply.encode())
    }

    fn common_checks(
        &self,
        open: &ForwardOpen,
        found: Option<usize>,
        station: &Station,
    ) -> Vec<Check> {
        let (own, key) = (station.bench.target.identity.key, open.path.key().unwrap_or_default());
        let differs = |field: fn(Key) -> u16| field(key) != 0 && field(key) != field(own);
        let configuration = |path: &[u8]| path::points(path).first().copied();
        let expected =
            found.and_then(|index| configuration(&station.bench.connections[index].path));
        let in_use = if station.has(LeaksConnections) {
            self.opened.len()
        } else {
            station.connections.len()
        };
        let shortest = open.o_t.rpi.min(open.t_o.rpi);
        vec![
            (station.connections.iter().any(|known| known.open.triad == open.triad), 0x0100),
            (differs(|key| key.vendor) || differs(|key| key.product_code), 0x0114),
            (differs(|key| key.device_type), 0x0115),
            (differs(|key| u16::from(key.major_revision & 0x7F)), 0x0116),
            (found.is_none(), 0x0117),
            (expected.is_some() && expected != configuration(&open.path.application), 0x0118),
            (shortest < Duration::from_micros(500), 0x0111),
            (in_use >= MOST_CONNECTIONS, 0x0113),
        ]
    }

    /// `None` leaves the request unanswered.
    pub fn forward_close(
        &self,
        data: &[u8],
        store: &mut SafetyStore,
        station: &mut Station,
    ) -> Option<(Status, Vec<u8>)> {
        let Some(triad) = ForwardClose::triad_in(data) else {
            return Some((Status::NOT_ENOUGH_DATA, Vec::new()));
        };
        let (by_serial, ignores) = (station.has(ClosesBySerialAlone), station.has(IgnoresClose));
        let releases = station.has(ReleasesOutputAtClose);
        let named = station.connections.iter_mut().find(|connection| {
            let known = connection.open.triad;
            known == triad || by_serial && known.connection_serial == triad.connection_serial
        });
        let refusal = if let Some(connection) = named {
            connection.closed = !ignores;
            store.output_owners.retain(|index, _| !(releases && *index == connection.index));
            None
        } else if self.opened.contains(&triad) && station.has(SilentOnLateClose) {
            return None;
        } else {
            let granted = self.opened.contains(&triad) && station.has(GrantsLateClose);
            first_refusal(vec![(!granted, 0x0107)], station)
        };
        Some((Status::from_code(refusal.unwrap_or(0)), ForwardClose::reply_data(triad)))
    }
}

impl SafetyStore {
    fn take_over(&mut self, open: &ForwardOpen, segment: &SafetySegment, index: usize) {
        if open.safety_type() == "1" {
            (self.scid, self.configuration_owner) = (Some(segment.scid), Some(segment.ounid));
        }
        if open.producer() == Role::Originator {
            self.output_owners.insert(index, segment.ounid);
        }
    }
}

/// The opening of the connection that a Safety Validator instance serves.
pub fn validator(station: &Station, instance: u16) -> Option<&ForwardOpen> {
    let serves =
        |reply: &OpenReply| reply.safety.is_some_and(|it| it.target.connection_serial == instance);
    station.connections.iter().find(|connection| serves(&connection.reply)).map(|found| &found.open)
}

fn first_refusal(mut checks: Vec<Check>, station: &Station) -> Option<u16> {
    if station.has(ChecksInReverse) {
        // Nothing can be checked on a path that names no connection, and the documents give a
        // duplicate and an unset TUNID their statuses whatever else is wrong.
        checks.reverse();
        checks.sort_by_key(|(_, code)| ![0x0117, 0x0100, 0x080D].contains(code));
    }
    let (_, code) =
        checks.into_iter().find(|&(fails, code)| fails && !station.has(SkipsCheck(code)))?;
    Some(
        find_quirk!(station.quirks, RefusesWith(right, wrong) if right == code => wrong)
            .unwrap_or(code),
    )
}

fn has_wrong_size(open: &ForwardOpen, wanted: &bench::Connection) -> bool {
    [Role::Originator, Role::Target]
        .iter()
        .any(|&sender| open.sent_by(sender).size != wanted.size_from(sender))
}

fn standard_checks(open: &ForwardOpen, index: usize, station: &Station) -> Vec<Check> {
    let wanted = &station.bench.connections[index];
    let owned =
        wanted.output_bytes > 0 && station.connections.iter().any(|known| known.index == index);
    vec![
        (open.transport_class() != 1 || wanted.safety.is_some(), 0x0103),
        (open.t_o.is_multicast(), 0x0124),
        (has_wrong_size(open, wanted), 0x0109),
        (owned, 0x0106),
    ]
}

fn safety_checks(
    open: &ForwardOpen,
    data: &[u8],
    segment: &SafetySegment,
    index: usize,
    store: &SafetyStore,
    station: &Station,
) -> Vec<Check> {
    let (bench, has) = (&station.bench, |quirk| station.has(quirk));
    let cpcrc_errors = open.cpcrc(data, bench.target.cpcrc).unwrap_or(0) ^ segment.cpcrc;
    let cpcrc_mask = if has(ComparesHalfOfCpcrc) { 0xFFFF } else { u32::MAX };
    let (own, sent) = (store.tunid.unwrap_or(segment.tunid), segment.tunid);
    let other_tunid = own.snn != sent.snn && !has(ComparesOnlyNode)
        || own.node != sent.node && !has(ComparesOnlySnn);
    let (kind, scid) = (open.safety_type(), store.scid.unwrap_or(segment.scid));
    let other_scid =
        scid.crc != segment.scid.crc || scid.time != segment.scid.time && !has(ComparesOnlySccrc);
    let configuration = open.path.configuration.as_deref().unwrap_or_default();
    let is_intact = s4(configuration) == segment.scid.crc
        || bench.target.scid == Some(segment.scid) && configuration == bench.target.configuration;
    let is_other = |owner: Option<&Unid>| owner.is_some_and(|owner| *owner != segment.ounid);
    let is_output = open.producer() == Role::Originator;
    let in_use = is_output && station.connections.iter().any(|known| known.index == index);
    let other_owner = is_output && is_other(store.output_owners.get(&index));
    let is_duplicate = station.connections.iter().any(|known| known.open.triad == open.triad);
    let extended = segment.format == Format::Extended;
    let interval = open.sent_by(open.producer()).rpi * segment.ping_multiplier.into();
    vec![
        (cpcrc_errors & cpcrc_mask != 0, 0x080A),
        (store.tunid.is_none(), 0x080D),
        (other_tunid && !(has(TakesZeroTunidForAny) && sent == Unid::default()), 0x080E),
        (open.transport_class() != 0 || bench.connections[index].safety.is_none(), 0x0103),
        (has_wrong_size(open, &bench.connections[index]), 0x0802),
        (segment.correction_epi != 0 || open.t_o.is_multicast(), 0x0804),
        (!(16..=1000).contains(&segment.ping_multiplier) || interval.as_secs() > 100, 0x0805),
        (segment.min_coordination_delay > 7813, 0x0806),
        (!(1..=45313).contains(&segment.time_expectation), 0x0807),
        (segment.timeout_multiplier == 0 || segment.timeout_multiplier > 4 && !extended, 0x0808),
        (segment.max_consumers != 1, 0x0809),
        (segment.correction_id != u32::MAX, 0x080B),
        (segment.max_faults > 255, 0x0815),
        (kind == "1" && is_other(store.configuration_owner.as_ref()), 0x0105),
        (kind == "1" && (!is_intact || has(RefusesType1)), 0x080C),
        (kind != "1" && store.scid.is_none(), 0x0110),
        (kind == "2a" && other_scid, 0x080C),
        (kind == "2b" && has(RefusesType2b), 0x080C),
        (other_owner, 0x0106),
        (in_use && !other_owner && !is_duplicate, 0x0113),
    ]
}

fn safety_reply(
    open: &ForwardOpen,
    segment: &SafetySegment,
    instance: u16,
    station: &mut Station,
) -> SafetyReply {
    let identity = &station.bench.target.identity;
    let device_serial = identity.serial ^ u32::from(station.has(OtherSerialInSafetyLayer));
    let target = Triad { connection_serial: instance, vendor: identity.key.vendor, device_serial };
    let initial =
        if open.producer() == Role::Target { segment.initial } else { station.choose_initial() };
    let initial = (segment.format == Format::Extended).then_some(initial);
    SafetyReply { consumer_number: SafetyReply::SINGLE_CAST, target, initial }
}
