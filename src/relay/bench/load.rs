//! From a bench file to a relay's bench.

use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::flow::{Flow, FlowSide, Marker};
use super::model::RelayBench;
use super::spec::{FlowBenchSpec, FlowSpec, MarkerSpec, ProtocolName};
use crate::engine::bench::{Known, ModbusMap, ProtocolInfo, parse_hex};
use crate::engine::time::spell;
use crate::engine::yaml::{FileError, Source, Spanned, find_name, suggest};
use crate::isofast::INFO;
use crate::isofast::bench::Bench;
use crate::relay::requirements::{BLACK_CHANNEL, SAFEETHERNET};
use crate::relay::sides::{Pair, Role};

const MOST_FLOWS: usize = 255;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(600);

impl RelayBench {
    pub fn load(path: &Path) -> Result<RelayBench, FileError> {
        Ok(RelayBench::from_source(&Source::read(path)?, path)?.0)
    }

    /// Whether the file is a bench of flows, and not an ISOfast bench.
    pub fn describes_flows(source: &Source) -> bool {
        match source.top_level_text("protocol") {
            Some(name) => find_name(name, &[BLACK_CHANNEL.name, SAFEETHERNET.name]).is_some(),
            None => source.top_level_keys().iter().any(|key| suggest(key, ["flows"]).is_some()),
        }
    }

    /// Returns the bench, and the warnings about it.
    pub fn from_source(
        source: &Source,
        path: &Path,
    ) -> Result<(RelayBench, Vec<FileError>), FileError> {
        if !RelayBench::describes_flows(source) {
            let (base, warnings) = read_base(source, path)?;
            return Ok((RelayBench::of_isofast(base), warnings));
        }
        let own_keys = ["protocol", "flows", "variables", "profile"];
        let rest = own_keys.iter().fold(source.clone(), |rest, key| rest.replacing(key, None));
        source.require_version("bench", 1)?;
        let spec: FlowBenchSpec = source.parse()?;
        let (base, mut warnings) = read_base(&rest.replacing("profile", Some("opaque")), path)?;
        let is_safeethernet = spec.protocol.is_some_and(|it| *it == ProtocolName::Safeethernet);
        let rules = if is_safeethernet { &SAFEETHERNET } else { &BLACK_CHANNEL };
        let flows = read_flows(source, &base, &spec.flows)?;
        let mut variables = ModbusMap::default();
        if let Some(block) = &spec.variables {
            let device = Some(*base.device.address.ip());
            let known = Known { variables: rules.variables, device, data_len: &|_, _| None };
            let overlaps;
            (variables, overlaps) = block.resolve(source, &known)?;
            warnings.extend(overlaps);
        }
        Ok((RelayBench { base: Arc::new(base), flows, rules, variables }, warnings))
    }

    pub fn of_isofast(base: Bench) -> RelayBench {
        let (base, variables) = (Arc::new(base), ModbusMap::default());
        RelayBench { base, flows: Vec::new(), rules: &INFO, variables }
    }

    /// A bench whose connections are ISOfast's and flows at once, so that every step fits it.
    pub fn sample(rules: &'static ProtocolInfo) -> RelayBench {
        let bench = RelayBench::of_isofast(Bench::sample(Role::Master));
        let side = |side: Role| FlowSide {
            address: bench.address_of(side),
            destination: bench.address_of(side.other()),
            marker: Marker::default(),
            period: Duration::from_millis(20),
            timeout: Duration::from_millis(500),
            shows_timeout: false,
            protected: None,
        };
        let ids = bench.base.connections().map(|(_, connection)| connection.id);
        let flows = ids
            .map(|id| Flow { id, sides: Pair::of(side), one_way: false, partner_variable: false })
            .collect();
        RelayBench { flows, rules, ..bench }
    }
}

fn read_base(source: &Source, path: &Path) -> Result<(Bench, Vec<FileError>), FileError> {
    let inspection = Bench::inspect(source, path)?;
    inspection.errors.into_iter().next().map_or(Ok((inspection.bench, inspection.warnings)), Err)
}

fn read_flows(
    source: &Source,
    base: &Bench,
    specs: &[Spanned<FlowSpec>],
) -> Result<Vec<Flow>, FileError> {
    if !(1..=MOST_FLOWS).contains(&specs.len()) {
        let cause = format!("`flows` takes 1 to {MOST_FLOWS} connections");
        return Err(source.error_at(source.locate("flows"), cause));
    }
    let mut flows: Vec<Flow> = Vec::new();
    for (spec, place) in specs.iter().zip(1..) {
        let [master, slave] = Role::ALL.map(|side| read_side(source, base, spec, side));
        let FlowSpec { id, one_way, partner_variable, .. } = spec.value;
        let flow = Flow {
            id: id.unwrap_or(place),
            sides: Pair([master?, slave?]),
            one_way,
            partner_variable,
        };
        let clash = flows.iter().find_map(|earlier| clash(earlier, &flow));
        if let Some(cause) = wrong_times(&flow).or(clash) {
            return Err(source.error_at(spec.at, cause));
        }
        flows.push(flow);
    }
    Ok(flows)
}

fn read_side(
    source: &Source,
    base: &Bench,
    flow: &FlowSpec,
    side: Role,
) -> Result<FlowSide, FileError> {
    let specs = Pair([&flow.master, &flow.slave]);
    let address = |side: Role| {
        let own = if side == base.device.role { base.device.address } else { base.harness.address };
        SocketAddrV4::new(*own.ip(), specs[side].port.unwrap_or(own.port()))
    };
    let (spec, mut destination) = (specs[side], address(side.other()));
    if let Some(group) = &spec.group {
        destination = group.or_port(destination.port());
        if !destination.ip().is_multicast() {
            let cause = "a multicast group is 224.0.0.0 to 239.255.255.255";
            return Err(source.error_at(group.at, cause));
        }
    }
    let marker = |written: &Spanned<MarkerSpec>| match parse_hex(&written.bytes) {
        Some(bytes) => Ok(Marker { offset: written.offset.into(), bytes }),
        None => Err(source.error_at(written.at, "`bytes` takes hex, such as \"00 2a\"")),
    };
    let protected = spec.protected.as_ref().or(flow.protected.as_ref());
    if let Some(empty) = protected.filter(|range| range.length == Some(0)) {
        return Err(source.error_at(empty.at, "a `length` of 0 protects nothing"));
    }
    Ok(FlowSide {
        address: address(side),
        destination,
        marker: spec
            .marker
            .as_ref()
            .or(flow.marker.as_ref())
            .map_or(Ok(Marker::default()), marker)?,
        period: spec.period.unwrap_or(flow.period).0,
        timeout: spec.timeout.unwrap_or(flow.timeout).0,
        shows_timeout: spec.shows_timeout.unwrap_or(flow.shows_timeout),
        protected: protected.map(|range| {
            let start = usize::from(range.offset);
            start..start + usize::from(range.length.unwrap_or(u16::MAX))
        }),
    })
}

fn wrong_times(flow: &Flow) -> Option<String> {
    flow.senders().find_map(|sender| {
        let (period, timeout) = (flow.sides[sender].period, flow.sides[sender.other()].timeout);
        if period.is_zero() || timeout > LONGEST_TIMEOUT {
            let most = spell(LONGEST_TIMEOUT);
            return Some(format!("`period` must be above 0, and `timeout` at most {most}"));
        }
        (timeout <= period).then(|| {
            let (receiver, period, timeout) = (sender.other(), spell(period), spell(timeout));
            format!(
                "the {receiver}'s timeout ({timeout}) must exceed the {sender}'s period ({period})"
            )
        })
    })
}

fn clash(earlier: &Flow, flow: &Flow) -> Option<String> {
    if earlier.id == flow.id {
        return Some(format!("the id {} is used twice", flow.id));
    }
    let side = flow.senders().find(|&side| {
        let (one, other) = (&earlier.sides[side], &flow.sides[side]);
        earlier.sends(side)
            && (one.address, one.destination) == (other.address, other.destination)
            && !one.marker.excludes(&other.marker)
    })?;
    Some(format!(
        "the {side}'s datagrams cannot be told from those of flow {}: give each flow its own \
         `port`, or a `match` with other bytes at the same offset",
        earlier.id
    ))
}

/// The schema of ISOfast's bench, with the keys of flows in place of its connections.
pub fn json_schema() -> schemars::Schema {
    let (mut schema, mut own) = (Bench::json_schema(), schemars::schema_for!(FlowBenchSpec));
    for key in ["properties", "$defs"] {
        if let Some(all) = schema.get_mut(key).and_then(|it| it.as_object_mut())
            && let Some(added) = own.get_mut(key).and_then(|it| it.as_object_mut())
        {
            all.remove("isote");
            all.append(added);
        }
    }
    schema
}
