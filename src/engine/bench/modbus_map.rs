//! The `variables:` block of a protocol whose variables are behind Modbus TCP or hooks.

use std::net::Ipv4Addr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::file::VariableAccess;
use super::modbus::{ByteOrder, Modbus, ModbusPlace, ModbusPlaceKeys, ModbusSpec, RegisterByte};
use super::variable::VariableInfo;
use crate::engine::yaml::{FileError, Source, Spanned, find_name, unknown};

/// Device variables that are reached through Modbus TCP. Hooks serve the others.
#[derive(Deserialize, JsonSchema)]
pub struct ModbusMapSpec {
    #[serde(default)]
    modbus: ModbusSpec,
    #[serde(default)]
    map: Vec<Spanned<EntrySpec>>,
}

/// One variable and its place. Addresses count from 0, as on the wire.
#[derive(Deserialize, JsonSchema)]
struct EntrySpec {
    variable: String,
    /// Whose variable it is. Without it, the place serves every id.
    id: Option<u16>,
    holding_register: Option<u16>,
    input_register: Option<u16>,
    coil: Option<u16>,
    discrete_input: Option<u16>,
    /// The byte of the register at which it starts.
    byte: Option<RegisterByte>,
    /// One bit of the register or of that byte, 0 being the least significant.
    bit: Option<u8>,
    /// With `little`, each register holds its low byte first.
    byte_order: Option<ByteOrder>,
    /// A number's bytes, where they are not the usual ones.
    length: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ModbusMap {
    server: Option<Modbus>,
    /// Each variable with its id, unless its place serves every id.
    places: Vec<(VariableInfo, Option<u16>, ModbusPlace)>,
}

/// What the rest of a bench says about its variables.
pub struct Known<'a> {
    pub variables: &'static [VariableInfo],
    /// Where the server is, unless the block says so. A device without IP has none.
    pub device: Option<Ipv4Addr>,
    /// The bytes of a data variable with this id, or of the only one if the id is left out.
    pub data_len: &'a dyn Fn(VariableInfo, Option<u16>) -> Option<usize>,
}

impl ModbusMapSpec {
    /// Returns the map, and a warning for each overlap.
    pub fn resolve(
        &self,
        source: &Source,
        known: &Known<'_>,
    ) -> Result<(ModbusMap, Vec<FileError>), FileError> {
        let stated = self.modbus.address.map(|address| *address.or_port(0).ip());
        let server = stated.or(known.device).map(|device| self.modbus.resolve(device));
        let (mut map, mut warnings) = (ModbusMap { server, places: Vec::new() }, Vec::new());
        for entry in &self.map {
            let error = |cause: String| source.error_at(entry.at, cause);
            let (variable, place) = entry.resolve(known).map_err(error)?;
            if server.is_none() {
                return Err(error("`variables.modbus.address` is missing".into()));
            }
            for &(other, id, other_place) in &map.places {
                if (other, id) == (variable, entry.id) {
                    return Err(error(format!("{variable} is mapped twice for this id")));
                }
                let overlap = ModbusPlace::overlap((place, variable), (other_place, other));
                warnings.extend(overlap.map(error));
            }
            map.places.push((variable, entry.id, place));
        }
        Ok((map, warnings))
    }
}

impl EntrySpec {
    fn resolve(&self, known: &Known<'_>) -> Result<(VariableInfo, ModbusPlace), String> {
        let names: Vec<&str> = known.variables.iter().map(|it| it.name).collect();
        let name = find_name(&self.variable, &names);
        let variable = *(known.variables.iter().find(|it| Some(it.name) == name))
            .ok_or_else(|| unknown("variable", &self.variable, &names))?;
        let data_len = variable.is_data().then(|| {
            (known.data_len)(variable, self.id).ok_or(match self.id {
                Some(id) => format!("the bench has no {variable} with the id {id}"),
                None => format!("`id` is missing: it says whose {variable} this is"),
            })
        });
        let keys = ModbusPlaceKeys {
            addresses: [self.holding_register, self.input_register, self.coil, self.discrete_input],
            byte: self.byte,
            bit: self.bit,
            byte_order: self.byte_order,
        };
        let place =
            keys.resolve(variable, variable.mapped_len(data_len.transpose()?, self.length)?)?;
        let tables = "`holding_register`, `input_register`, `coil` or `discrete_input`";
        Ok((variable, place.ok_or(format!("give {variable} one place: {tables}"))?))
    }
}

impl ModbusMap {
    /// Serves `BenchFile::access`.
    pub fn access(&self, variable: VariableInfo, id: u16) -> VariableAccess {
        let find = |id| self.places.iter().find(|it| (it.0, it.1) == (variable, id));
        match self.server.zip(find(Some(id)).or_else(|| find(None))) {
            Some((server, &(.., place))) => VariableAccess::Modbus(server, place),
            None => VariableAccess::Unmapped,
        }
    }

    /// Each mapped variable with its id, for `doctor` to read.
    pub fn variables(&self) -> impl Iterator<Item = (VariableInfo, u16)> {
        self.places.iter().map(|&(variable, id, _)| (variable, id.unwrap_or(0)))
    }
}
