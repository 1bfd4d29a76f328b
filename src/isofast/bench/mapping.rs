//! Checks the `variables:` block against the bench's connections.

use std::net::SocketAddrV4;
use std::time::Duration;

use super::places::Mapping;
use super::spec::{ByteOrder, MappingSpec, ModbusSpec, VariablesSpec};
use super::{Bench, Modbus, ModbusPlace, ModbusTable, Place, Scope, SpcPlace, Variables};
use crate::engine::yaml::{FileError, Source};
use crate::isofast::wire::ModuleKind;

const MODBUS_PORT: u16 = 502;
const MODBUS_UNIT: u8 = 1;
const MODBUS_TIMEOUT: Duration = Duration::from_secs(2);

pub fn resolve(
    source: &Source,
    bench: &Bench,
    spec: &VariablesSpec,
) -> Result<Variables, FileError> {
    let mut map: Vec<Mapping> = Vec::new();
    for entry in &spec.map {
        let mapping =
            resolve_one(bench, entry).map_err(|cause| source.error_at(entry.at, cause))?;
        if map.iter().any(|other| (other.variable, other.id) == (mapping.variable, mapping.id)) {
            let message = format!("{} is mapped twice for this id", mapping.variable);
            return Err(source.error_at(entry.at, message));
        }
        map.push(mapping);
    }
    let uses_modbus = map.iter().any(|mapping| matches!(mapping.place, Place::Modbus(_)));
    let defaults = ModbusSpec::default();
    let modbus = spec.modbus.as_ref().or(uses_modbus.then_some(&defaults)).map(|spec| Modbus {
        address: spec.address.map_or_else(
            || SocketAddrV4::new(*bench.device.address.ip(), MODBUS_PORT),
            |address| address.or_port(MODBUS_PORT),
        ),
        unit: spec.unit.unwrap_or(MODBUS_UNIT),
        timeout: spec.timeout.map_or(MODBUS_TIMEOUT, |span| span.0),
        word_order: spec.word_order.unwrap_or_default(),
    });
    Ok(Variables { modbus, map })
}

fn resolve_one(bench: &Bench, spec: &MappingSpec) -> Result<Mapping, String> {
    let variable = spec.variable;
    let tables: Vec<(ModbusTable, u16)> = [
        (ModbusTable::HoldingRegister, spec.holding_register),
        (ModbusTable::InputRegister, spec.input_register),
        (ModbusTable::Coil, spec.coil),
        (ModbusTable::DiscreteInput, spec.discrete_input),
    ]
    .into_iter()
    .filter_map(|(table, address)| Some((table, address?)))
    .collect();
    if spec.spc.is_none()
        && (spec.offset.is_some() || spec.bit.is_some() || spec.byte_order.is_some())
    {
        return Err("`offset`, `bit` and `byte_order` go with `spc`".to_owned());
    }
    let place = match (spec.spc, tables.as_slice(), spec.hook) {
        (Some(spc), [], false) => Place::Spc(in_spc(bench, spec, spc)?),
        (None, &[(table, address)], false) => {
            Place::Modbus(in_modbus(bench, spec, table, address)?)
        }
        (None, [], true) => Place::Hook,
        _ => {
            return Err(format!(
                "give {variable} one place: `spc`, `holding_register`, `input_register`, `coil`, \
                 `discrete_input` or `hook: true`"
            ));
        }
    };
    Ok(Mapping { variable, id: spec.id.filter(|_| variable.scope() != Scope::System), place })
}

/// The bytes that the variable takes. Its owner must be in the bench.
fn length(bench: &Bench, spec: &MappingSpec) -> Result<usize, String> {
    let variable = spec.variable;
    let id = || spec.id.ok_or(format!("`id` is missing: it says whose {variable} this is"));
    let module = |kind, what| {
        let id = id()?;
        let (_, module) = bench.module(kind, id).ok_or(format!("the bench has no {what} {id}"))?;
        Ok::<_, String>(variable.data_sender().map(|sender| module.data_len(sender)))
    };
    let data_len = match variable.scope() {
        Scope::Connection => module(ModuleKind::Isofast, "ISOfast connection")?,
        Scope::Spc => module(ModuleKind::Spc, "SPC")?,
        Scope::Isote => {
            let id = id()?;
            let found = bench.isote.iter().find(|isote| isote.id == id);
            found.map(|_| None).ok_or(format!("the bench has no IsoTE connection {id}"))?
        }
        Scope::System => None,
    };
    match (data_len, spec.length.map(usize::from)) {
        (Some(_), Some(_)) => {
            Err(format!("{variable} has its module's length: leave `length` out"))
        }
        (Some(length), None) | (None, Some(length @ 1..=8)) => Ok(length),
        (None, Some(_)) => Err("a number's `length` is 1 to 8 bytes".to_owned()),
        (None, None) => Ok(variable.info().width()),
    }
}

fn in_spc(bench: &Bench, spec: &MappingSpec, spc: u16) -> Result<SpcPlace, String> {
    let (variable, role) = (spec.variable, bench.device.role);
    let length = length(bench, spec)?;
    let offset = usize::from(spec.offset.ok_or("`offset` is missing")?);
    if spec.bit.is_some_and(|bit| bit > 7 || length != 1 || !variable.is_boolean()) {
        return Err("`bit` is 0 to 7, and picks a boolean from one byte".to_owned());
    }
    let (_, carrier) =
        bench.module(ModuleKind::Spc, spc).ok_or(format!("the bench has no SPC {spc}"))?;
    let written = variable.is_written(role);
    let sender = if written { role.other() } else { role };
    let room = carrier.data_len(sender);
    if offset + length > room {
        return Err(format!(
            "{variable} takes {length} bytes from offset {offset}, and the {sender} sends {room} \
             in SPC {spc}"
        ));
    }
    let little_endian = spec.byte_order == Some(ByteOrder::Little);
    Ok(SpcPlace { spc, offset, length, bit: spec.bit, little_endian, written })
}

fn in_modbus(
    bench: &Bench,
    spec: &MappingSpec,
    table: ModbusTable,
    address: u16,
) -> Result<ModbusPlace, String> {
    let variable = spec.variable;
    let place = ModbusPlace { table, address, length: length(bench, spec)? };
    if table.holds_bits() && !variable.is_boolean() && variable.scope() != Scope::System {
        return Err(format!("{variable} does not fit one bit: use a register"));
    }
    if usize::from(address) + place.registers() > 1 << 16 {
        return Err(format!("{variable} would run past register 65535"));
    }
    Ok(place)
}

impl Mapping {
    /// Whether `bench`, which may have changed since it was read, still has room for this.
    pub(super) fn fits(&self, bench: &Bench) -> bool {
        let has_owner = self.id.is_none_or(|id| match self.variable.scope() {
            Scope::Connection => bench.module(ModuleKind::Isofast, id).is_some(),
            Scope::Spc => bench.module(ModuleKind::Spc, id).is_some(),
            Scope::Isote => bench.isote.iter().any(|isote| isote.id == id),
            Scope::System => true,
        });
        let Place::Spc(place) = self.place else { return has_owner };
        let sender = if place.written { bench.device.role.other() } else { bench.device.role };
        let carrier = bench.module(ModuleKind::Spc, place.spc);
        has_owner
            && carrier.is_some_and(|(_, it)| place.offset + place.length <= it.data_len(sender))
    }
}
