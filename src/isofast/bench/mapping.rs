//! Checks the `variables:` block against the bench's connections.

use super::model::Bench;
use super::places::{Mapping, Place, SpcPlace, Variables};
use super::spec::{MappingSpec, VariablesSpec};
use super::variable::Scope;
use crate::engine::bench::{
    ByteOrder, ModbusPlace, ModbusPlaceKeys, ModbusSpec, ValueKind, VariableInfo,
};
use crate::engine::yaml::{FileError, Source};
use crate::isofast::wire::ModuleKind;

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
    let modbus = spec.modbus.as_ref().or(uses_modbus.then_some(&defaults));
    Ok(Variables { modbus: modbus.map(|spec| spec.resolve(*bench.device.address.ip())), map })
}

fn resolve_one(bench: &Bench, spec: &MappingSpec) -> Result<Mapping, String> {
    let MappingSpec { variable, byte, bit, byte_order, .. } = *spec;
    let addresses = [spec.holding_register, spec.input_register, spec.coil, spec.discrete_input];
    let in_modbus = addresses.iter().any(Option::is_some);
    if spec.offset.is_some() && spec.spc.is_none() {
        return Err("`offset` goes with `spc`; in a register, `byte` is `high` or `low`".to_owned());
    } else if byte.is_some() && !in_modbus {
        return Err("`byte` goes with a register".to_owned());
    } else if spec.hook && (bit.is_some() || byte_order.is_some()) {
        return Err("`bit` and `byte_order` go with `spc` or a register".to_owned());
    }
    let place = match (spec.spc, in_modbus, spec.hook) {
        (Some(spc), false, false) => Some(Place::Spc(in_spc(bench, spec, spc)?)),
        (None, true, false) => {
            // Statistics-Reset acts on any value but 0, so one bit can serve for it.
            let is_one_bit = bit.is_some() || spec.coil.or(spec.discrete_input).is_some();
            let info = match variable.scope() == Scope::System && is_one_bit {
                true => VariableInfo { kind: ValueKind::Boolean, ..variable.info() },
                false => variable.info(),
            };
            let keys = ModbusPlaceKeys { addresses, byte, bit, byte_order };
            keys.resolve(info, length(bench, spec)?)?.map(Place::Modbus)
        }
        (None, false, true) => Some(Place::Hook),
        _ => None,
    };
    let place = place.ok_or(format!(
        "give {variable} one place: `spc`, `holding_register`, `input_register`, `coil`, \
         `discrete_input` or `hook: true`"
    ))?;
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
    variable.info().mapped_len(data_len, spec.length)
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

impl Mapping {
    /// What is wrong if the two share a bit.
    pub(super) fn overlap(&self, other: &Mapping) -> Option<String> {
        match (self.place, other.place) {
            (Place::Modbus(one), Place::Modbus(theirs)) => {
                ModbusPlace::overlap((one, self.variable.info()), (theirs, other.variable.info()))
            }
            (Place::Spc(one), Place::Spc(theirs)) => {
                let shared = one.offset.max(theirs.offset);
                let overlaps = (one.spc, one.written) == (theirs.spc, theirs.written)
                    && shared < (one.offset + one.length).min(theirs.offset + theirs.length)
                    && one.bit.zip(theirs.bit).is_none_or(|(one, theirs)| one == theirs);
                overlaps.then(|| {
                    let (variable, other, spc) = (self.variable, other.variable, one.spc);
                    format!("{variable} overlaps {other} at offset {shared} of SPC {spc}")
                })
            }
            _ => None,
        }
    }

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
