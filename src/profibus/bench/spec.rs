//! The bench file as it is written. The doc comments become the descriptions in its JSON Schema.

use std::fmt;

use schemars::JsonSchema;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::engine::bench::{Hooks, ModbusMapSpec, parse_hex};
use crate::engine::yaml::{Span, Spanned, clipped};
use crate::profibus::devices::f8628x::F8628x;
use crate::profibus::devices::is1::Is1;
use crate::profibus::gsd::{ModuleChoice, Settings};

/// One PROFIBUS DP station under test, the harness's place on the bus, and the slave's setup.
#[derive(Deserialize, JsonSchema)]
#[schemars(title = "isotest bench for PROFIBUS DP")]
pub struct BenchSpec {
    /// The version of this format.
    #[serde(rename = "version")]
    _version: f64,
    #[serde(rename = "protocol")]
    _protocol: Option<String>,
    /// Names the device in reports. The default is the file's name.
    pub name: Option<String>,
    pub device: DeviceSpec,
    pub harness: HarnessSpec,
    pub slave: SlaveSpec,
    pub hooks: Option<Hooks>,
    pub variables: Option<ModbusMapSpec>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Slave,
    Master,
}

impl Role {
    pub fn name(self) -> &'static str {
        if self == Role::Slave { "slave" } else { "master" }
    }
}

/// The device under test.
#[derive(Deserialize, JsonSchema)]
pub struct DeviceSpec {
    /// What the device is. The harness plays the other side.
    pub role: Role,
    pub station: u8,
    /// How far off its timers may be and still conform.
    pub cycle_time: Span,
    /// Lets tests send data other than zero. Nothing may be wired to the device.
    #[serde(default)]
    pub allow_outputs: bool,
    /// How long it may take to reach data exchange. The default is 5s.
    pub patience: Option<Span>,
    /// A master's retry limit.
    pub retries: Option<u8>,
    /// The requirements whose unconfirmed parts fail the device too, or `all`.
    #[serde(default)]
    pub enforce: Vec<Spanned<String>>,
    /// The port that `isotest simulate` opens. The default is the harness's.
    pub port: Option<String>,
}

/// The harness's place on the bus.
#[derive(Deserialize, JsonSchema)]
pub struct HarnessSpec {
    pub station: u8,
    /// A serial device, `tcp://HOST:PORT`, or `pty:PATH` to make a pseudo-terminal.
    pub port: String,
    /// A DP rate in bit/s.
    #[schemars(with = "u32")]
    pub baud: String,
    /// How long the adapter may hold a byte back, where isotest guesses wrong.
    pub latency: Option<Span>,
    /// A free station, for playing a second master and for Set_Slave_Add.
    pub spare_station: Option<u8>,
}

/// The slave, whether it is the device or the harness plays it. Keys override the GSD file.
#[derive(Deserialize, JsonSchema)]
pub struct SlaveSpec {
    pub gsd: Option<String>,
    /// The GSD file's modules, in the order of their slots.
    #[serde(default)]
    #[schemars(with = "Vec<serde_json::Value>")]
    pub modules: Vec<Spanned<ModuleSpec>>,
    /// The station's named parameters from the GSD file.
    #[serde(default)]
    #[schemars(with = "serde_json::Value")]
    pub parameters: Settings,
    pub ident: Option<u16>,
    pub user_parameters: Option<Hex>,
    /// The identifiers of Chk_Cfg.
    pub configuration: Option<Hex>,
    /// 10ms to 650s, or 0 for none.
    pub watchdog: Option<Span>,
    /// In bit times. The default is 11.
    pub min_tsdr: Option<u8>,
    /// In bit times. The default is the rate's.
    pub max_tsdr: Option<u32>,
    /// Min_Slave_Intervall.
    pub min_interval: Option<Span>,
    /// Max_Diag_Data_Len.
    pub max_diagnosis: Option<usize>,
    /// It has Sync. Without this key the tests find out.
    pub sync: Option<bool>,
    /// It has Freeze. Without this key the tests find out.
    pub freeze: Option<bool>,
    /// It takes Data_Exchange without data in Clear.
    pub fail_safe: Option<bool>,
    /// It has Set_Slave_Add.
    pub set_slave_add: Option<bool>,
    /// It has the watchdog base of 1 ms.
    pub watchdog_1ms: Option<bool>,
    /// It takes no other configuration than this one.
    pub compact: Option<bool>,
    /// User parameters that it refuses.
    pub refused_parameters: Option<Hex>,
    /// Its safe outputs. Without this key, any value but the driven one counts as safe.
    pub safe_outputs: Option<Hex>,
    /// How long it holds its outputs after the watchdog has expired.
    pub hold_time: Option<Span>,
    /// It has DP-V1 read and write for its class 1 master.
    pub dpv1: Option<Dpv1>,
    pub f8628x: Option<F8628x>,
    pub is1: Option<Is1>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct Dpv1 {
    /// A record that can be read.
    pub read: Option<Record>,
    /// A record to which `data` can be written without harm.
    pub write: Option<Record>,
    /// A record that does not exist.
    pub missing: Option<Record>,
    /// C1_Max_Data_Len. The default is 240.
    pub max_length: Option<u8>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct Record {
    pub slot: u8,
    pub index: u8,
    pub data: Option<Hex>,
}

/// Bytes in hex, such as `10 20`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(extend("type" = ["string", "integer"]))]
pub struct Hex(pub Vec<u8>);

impl TryFrom<String> for Hex {
    type Error = String;

    fn try_from(text: String) -> Result<Hex, String> {
        let bytes = if text.trim().is_empty() { Some(Vec::new()) } else { parse_hex(&text) };
        bytes.map(Hex).ok_or_else(|| {
            format!(
                "`{}` is not hex: write two digits for each byte, such as 05 00",
                clipped(&text)
            )
        })
    }
}

/// A module's name, or a map with `name` and `parameters`.
pub struct ModuleSpec(pub ModuleChoice);

impl<'de> Deserialize<'de> for ModuleSpec {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<ModuleSpec, D::Error> {
        from.deserialize_any(NameOrMap).map(ModuleSpec)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Key {
    Name,
    Parameters,
}

struct NameOrMap;

impl<'de> Visitor<'de> for NameOrMap {
    type Value = ModuleChoice;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a module's name, or a map with `name` and `parameters`")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<ModuleChoice, E> {
        Ok(ModuleChoice { name: name.into(), settings: Settings::new() })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<ModuleChoice, A::Error> {
        let (mut name, mut settings) = (None, Settings::new());
        while let Some(key) = map.next_key()? {
            match key {
                Key::Name => name = Some(map.next_value()?),
                Key::Parameters => settings = map.next_value()?,
            }
        }
        Ok(ModuleChoice { name: name.ok_or_else(|| Error::missing_field("name"))?, settings })
    }
}
