//! The names that expressions can use: symbols, what the bench says, and what a test has seen.

use std::time::Duration;

use crate::cip_safety::bench::{Bench, Change, Connection};
use crate::cip_safety::wire::bytes::join;
use crate::cip_safety::wire::cip::{class, service, supervisor};
use crate::cip_safety::wire::{ExtendedStamp, Field, Format, ForwardOpen, Role, TICK};
use crate::engine::suite::Val;

/// What a wrong message starts from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Template {
    #[default]
    Next,
    Last,
    /// With CRCs from the identifier of the connection's other end.
    Swapped,
    OtherFormat,
    Zeros,
    Ones,
    Random,
    Class1,
}

const TEMPLATES: [(&str, Template); 8] = [
    ("NEXT", Template::Next),
    ("LAST", Template::Last),
    ("SWAPPED", Template::Swapped),
    ("OTHER_FORMAT", Template::OtherFormat),
    ("ZEROS", Template::Zeros),
    ("ONES", Template::Ones),
    ("RANDOM", Template::Random),
    ("CLASS_1", Template::Class1),
];

const FIELDS: [(&str, Field); 11] = [
    ("DATA", Field::Data),
    ("MODE", Field::Mode),
    ("DATA_CRC", Field::DataCrc),
    ("COMPLEMENT", Field::Complement),
    ("COMPLEMENT_CRC", Field::ComplementCrc),
    ("STAMP", Field::Stamp),
    ("STAMP_CRC", Field::StampCrc),
    ("ACK", Field::Ack),
    ("CONSUMER_TIME", Field::ConsumerTime),
    ("ACK_COPY", Field::AckCopy),
    ("COORDINATION_CRC", Field::CoordinationCrc),
];

const NUMBERS: [(&str, u32); 15] = [
    ("IDENTITY", class::IDENTITY),
    ("ASSEMBLY", class::ASSEMBLY),
    ("SUPERVISOR", class::SUPERVISOR),
    ("VALIDATOR", class::VALIDATOR),
    ("QOS", class::QOS),
    ("TCP_IP", class::TCP_IP),
    ("GET", service::GET as u32),
    ("SET", service::SET as u32),
    ("RESET", service::RESET as u32),
    ("PROPOSE_TUNID", service::PROPOSE_TUNID as u32),
    ("APPLY_TUNID", service::APPLY_TUNID as u32),
    ("IDLE", supervisor::IDLE as u32),
    ("EXECUTING", supervisor::EXECUTING as u32),
    ("ABORT", supervisor::ABORT as u32),
    ("WAITING_FOR_TUNID", supervisor::WAITING_FOR_TUNID as u32),
];

fn named<T: Copy>(table: &[(&str, T)], value: &Val) -> Result<T, String> {
    let found =
        table.iter().find(|(name, _)| matches!(value, Val::Symbol(symbol, _) if symbol == name));
    let names = || table.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
    found
        .map(|(_, item)| *item)
        .ok_or_else(|| format!("expected one of {}, found {value}", names()))
}

impl Template {
    pub fn of(value: &Val) -> Result<Template, String> {
        named(&TEMPLATES, value)
    }
}

pub fn field_of(value: &Val) -> Result<Field, String> {
    named(&FIELDS, value)
}

pub fn symbols() -> impl Iterator<Item = (&'static str, i64)> {
    let templates = TEMPLATES.iter().map(|&(name, template)| (name, template as i64));
    let fields = FIELDS.iter().map(|&(name, field)| (name, field as i64));
    templates.chain(fields).chain(NUMBERS.iter().map(|&(name, number)| (name, number.into())))
}

type FromBench = fn(&Bench, &Connection) -> Val;

#[rustfmt::skip]
pub const FROM_BENCH: [(&str, FromBench); 24] = [
    ("target", |bench, _| (bench.role == Role::Target).into()),
    ("originator", |bench, _| (bench.role == Role::Originator).into()),
    ("cycle_time", |bench, _| bench.cycle_time.into()),
    ("allow_outputs", |bench, _| bench.allow_outputs.into()),
    ("safety_device", |bench, _| bench.has_safety().into()),
    ("direct", |bench, _| bench.target.route.is_empty().into()),
    ("may_configure", |bench, _| bench.can_configure().into()),
    ("may_reset", |bench, _| bench.allows(Change::SafetyReset).into()),
    ("may_set_tunid", |bench, _| bench.allows(Change::Tunid).into()),
    ("may_move", |bench, _| bench.allows(Change::Address).into()),
    ("may_conflict", |bench, _| bench.allows(Change::AddressConflict).into()),
    ("tunid", |bench, _| Val::Bytes(join![bench.target.unid])),
    ("target_snn", |bench, _| bench.target.unid.snn.number().into()),
    ("target_node", |bench, _| bench.target.unid.node.into()),
    ("originator_snn", |bench, _| bench.ounid.snn.number().into()),
    ("originator_node", |bench, _| bench.ounid.node.into()),
    ("originator_serial", |bench, _| bench.originator.device_serial.into()),
    ("configuration", |bench, _| Val::Bytes(bench.target.configuration.clone())),
    ("id", |_, connection| connection.id.into()),
    ("safety", |_, connection| connection.safety.is_some().into()),
    ("class1", |_, connection| connection.safety.is_none().into()),
    ("safe_data", |_, connection| Val::Bytes(connection.safe_data.clone())),
    ("received_bytes", |bench, connection| connection.bytes_from(bench.role.other()).into()),
    ("sent_bytes", |bench, connection| connection.bytes_from(bench.role).into()),
];

pub const FROM_OPENING: [&str; 15] = [
    "consumer",
    "producer",
    "extended",
    "long",
    "rpi",
    "size",
    "return_size",
    "timeout",
    "longest_timeout",
    "longest_gap",
    "ping_interval",
    "timeout_multiplier",
    "max_faults",
    "qos_attribute",
    "default_dscp",
];

pub fn bench_value(bench: &Bench, connection: &Connection, name: &str) -> Option<Val> {
    let symbol = symbols().find(|(symbol, _)| symbol.eq_ignore_ascii_case(name));
    let plain = || {
        FROM_BENCH
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| value(bench, connection))
    };
    symbol.map(|(symbol, number)| Val::Symbol(symbol, number)).or_else(plain).or_else(|| {
        opening_value(bench, &bench.forward_open(connection, 0, 0, ExtendedStamp::default()), name)
    })
}

/// A name that follows from a Forward_Open: the bench's before a test, and the real one in it.
pub fn opening_value(bench: &Bench, open: &ForwardOpen, name: &str) -> Option<Val> {
    let (device, segment) = (bench.role, open.safety());
    let produces = segment.is_some() && open.producer() == device;
    let data_sender = if produces { device } else { device.other() };
    let data = open.sent_by(data_sender);
    let ping_interval = data.rpi * segment.map_or(0, |it| it.ping_multiplier.into());
    let (timeout, longest_timeout) = match segment {
        Some(it) if produces => {
            (ping_interval * (u32::from(it.timeout_multiplier) + 2), Duration::ZERO)
        }
        Some(it) => (TICK * it.time_expectation.into(), Duration::ZERO),
        None => open.transport_timeout(data.rpi),
    };
    Some(match name {
        "consumer" => (segment.is_some() && !produces).into(),
        "producer" => produces.into(),
        "extended" => segment.is_some_and(|it| it.format == Format::Extended).into(),
        "long" => (segment.is_some() && data.size > 8).into(),
        "rpi" => data.rpi.into(),
        "size" => data.size.into(),
        "return_size" => open.sent_by(data_sender.other()).size.into(),
        "timeout" => timeout.into(),
        "longest_timeout" => longest_timeout.max(timeout).into(),
        "longest_gap" => timeout.saturating_sub(bench.cycle_time * 3 / 2).into(),
        "ping_interval" => ping_interval.into(),
        "timeout_multiplier" => segment.map_or(0, |it| it.timeout_multiplier).into(),
        "max_faults" => segment.map_or(0, |it| it.max_faults).into(),
        "qos_attribute" => open.sent_by(device).priority.qos_attribute().into(),
        "default_dscp" => open.sent_by(device).priority.default_dscp().into(),
        _ => return None,
    })
}

pub const LIVE: &[(&str, Val)] = &[
    ("reply.status", Val::Int(1)),
    ("reply.data", Val::Bytes(Vec::new())),
    ("reply.same_context", Val::Bool(true)),
    ("handle", Val::Int(1)),
    ("identity.vendor", Val::Int(1)),
    ("identity.device_type", Val::Int(1)),
    ("identity.product_code", Val::Int(1)),
    ("identity.major_revision", Val::Int(1)),
    ("identity.serial", Val::Int(1)),
    ("sccrc", Val::Int(1)),
    ("scts", Val::Int(1)),
    ("shown.sccrc", Val::Int(1)),
    ("shown.scts", Val::Int(1)),
    ("connection_serial", Val::Int(1)),
    ("target.vendor", Val::Int(1)),
    ("target.serial", Val::Int(1)),
    ("target.connection_serial", Val::Int(1)),
    ("device.data", Val::Bytes(Vec::new())),
    ("device.dscp", Val::Int(1)),
    ("device.interval", Val::Time(1)),
    ("device.ping_interval", Val::Time(1)),
    ("device.age", Val::Time(1)),
    ("rollovers", Val::Int(1)),
    ("arp_probes", Val::Int(1)),
];

/// What to add to a bench that does not meet a need.
pub fn hint(name: &str) -> Option<&'static str> {
    Some(match name {
        "allow_outputs" => "set `allow_outputs: true` if the device's outputs may be driven",
        "may_configure" => {
            "add `configuration` to `allow_changes`, and give the target's `configuration` with its data"
        }
        "may_reset" => "add `safety_reset` to `allow_changes`",
        "may_set_tunid" => "add `tunid` to `allow_changes`",
        "may_move" => "add `address` to `allow_changes`, and a `spare_address`",
        "may_conflict" => "add `address_conflict` to `allow_changes`",
        "safety" | "safety_device" => "add a safety connection to the bench",
        "class1" => "add a class 1 connection to the bench",
        "consumer" => "add a safety connection on which the device receives data",
        "producer" => "add a safety connection on which the device sends data",
        "extended" => "add such a connection in the other format",
        "long" => "add such a connection of 3 bytes or more",
        "direct" => "the safety module is behind a `route`, and so has no Ethernet port of its own",
        "longest_gap" => "lengthen the connection's timeout, or shorten `cycle_time`",
        _ => return None,
    })
}
