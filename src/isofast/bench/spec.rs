//! The bench file as it is written. The doc comments become the descriptions in its JSON Schema.

use std::net::Ipv4Addr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Hooks, Variable};
use crate::engine::bench::{ByteOrder, Endpoint, ModbusSpec, RegisterByte};
use crate::engine::net::Mac;
use crate::engine::yaml::{Span, Spanned};
use crate::isofast::wire::{Format, Role};

/// One device under test, the harness's place on the network, and the connections between them.
#[derive(Deserialize, JsonSchema)]
#[schemars(title = "isotest bench")]
pub struct BenchSpec {
    /// The version of this format.
    #[serde(rename = "version")]
    #[schemars(range(min = 1, max = 1))]
    _version: f64,
    /// `isofast`, which is the default.
    #[serde(rename = "protocol")]
    _protocol: Option<OnlyIsofast>,
    /// Names the device in reports. The default is the file's name.
    pub name: Option<String>,
    /// `reference` (the default), `opaque`, or the path of a profile file.
    pub profile: Option<Spanned<String>>,
    pub device: DeviceSpec,
    pub harness: HarnessSpec,
    /// The IsoTE connections. An opaque bench for a plain UDP flow has none.
    #[serde(default)]
    pub isote: Vec<Spanned<IsoteSpec>>,
    pub hooks: Option<Hooks>,
    pub variables: Option<VariablesSpec>,
    pub relay: Option<Spanned<RelaySpec>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum OnlyIsofast {
    Isofast,
}

/// The device under test.
#[derive(Deserialize, JsonSchema)]
pub struct DeviceSpec {
    /// What the device is. The harness plays the other side.
    pub role: Role,
    /// A master's port defaults to 739, and a slave's to 740.
    pub address: Endpoint,
    /// How far off its timers may be and still conform.
    pub cycle_time: Span,
    /// Lets tests send data other than zero, and OkBit true. Nothing may be wired to the device.
    #[serde(default)]
    pub allow_outputs: bool,
    /// Its MAC address, for a raw link that should not ask by ARP.
    pub mac: Option<MacSpec>,
    /// The least and the greatest ActiveWDT that its IDD allows.
    pub active_wdt_range: Option<(Span, Span)>,
    /// The least and the greatest OpenTMO that its IDD allows.
    pub open_tmo_range: Option<(Span, Span)>,
    /// How long a master may take to reopen at all.
    pub reopen_patience: Option<Span>,
    /// A port that a reload test may move the device to.
    pub spare_port: Option<u16>,
}

/// The harness's place on the network.
#[derive(Deserialize, JsonSchema)]
pub struct HarnessSpec {
    pub address: Endpoint,
    /// Raw Ethernet on this NIC. Without it the harness uses a UDP socket.
    pub interface: Option<String>,
    /// The MAC address to take on a raw link, such as that of the slave it replaces.
    pub mac: Option<MacSpec>,
    /// The 802.1Q VLAN of a raw link.
    pub vlan: Option<u16>,
    /// A free IP address that a reload test may move the harness to.
    pub spare_address: Option<Ipv4Addr>,
    /// A port that a reload test may move the harness to.
    pub spare_port: Option<u16>,
}

/// An IsoTE connection.
#[derive(Deserialize, JsonSchema)]
pub struct IsoteSpec {
    /// IsoTE-ConnectionId.
    pub id: u16,
    pub name: Option<String>,
    /// The master's least time between new messages. 0 is every cycle.
    pub production_rate: Span,
    /// How often the master sends a message again, at most.
    #[serde(default)]
    pub resends: u32,
    /// The master's least time between resends.
    pub rate: Option<Span>,
    /// The slave's own rates, where they are not the master's.
    pub slave: Option<Spanned<SlaveRatesSpec>>,
    /// Overrides the port of `device.address`.
    pub device_port: Option<u16>,
    /// Overrides the port of `harness.address`.
    pub harness_port: Option<u16>,
    /// Overrides the IP address of `harness.address`.
    pub harness_ip: Option<Ipv4Addr>,
    pub modules: Vec<Spanned<ModuleSpec>>,
}

/// How the slave paces its messages. A missing key has the master's value.
#[derive(Deserialize, JsonSchema)]
pub struct SlaveRatesSpec {
    /// The least time between new messages. 0 is every cycle.
    pub production_rate: Option<Span>,
    /// How often a message is sent again, at most.
    pub resends: Option<u32>,
    /// The least time between resends.
    pub rate: Option<Span>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ModuleType {
    Isofast,
    Spc,
}

/// An ISOfast connection or an SPC.
#[derive(Deserialize, JsonSchema)]
#[schemars(extend(
    "if" = { "properties": { "type": { "const": "isofast" } } },
    "then" = { "required": ["format", "active_wdt", "open_tmo", "slave_config_signature"] }
))]
pub struct ModuleSpec {
    #[serde(rename = "type")]
    pub kind: ModuleType,
    /// Orders the modules in a message.
    pub index: u32,
    /// The ConnectionId, or the SPC's id.
    pub id: u16,
    pub name: Option<String>,
    /// From slave to master.
    pub input_bytes: u32,
    /// From master to slave.
    pub output_bytes: u32,
    pub format: Option<Spanned<Format>>,
    /// ActiveWDT: 1ms to 500s.
    pub active_wdt: Option<Spanned<Span>>,
    /// OpenTMO: 2s to 32s, or 512s.
    pub open_tmo: Option<Spanned<Span>>,
    /// SlaveConfigSignature.
    pub slave_config_signature: Option<Spanned<u32>>,
    pub slave_config: Option<Spanned<SlaveConfigSpec>>,
    /// The bytes that the slave's outputs hold without a connection, in hex, such as "00 ff".
    pub safe_outputs: Option<Spanned<String>>,
}

/// With this, UseSlaveConfig is TRUE and the slave is configurable.
#[derive(Deserialize, JsonSchema)]
pub struct SlaveConfigSpec {
    /// The file that holds the configuration.
    pub file: Spanned<String>,
    /// The Configuration Parameter Signature. The default is the profile's checksum of the file.
    pub signature: Option<u32>,
    /// A file with a configuration that the slave's application turns down.
    pub refused: Option<Spanned<String>>,
    /// A file with another configuration that the slave takes.
    pub alternative: Option<Spanned<String>>,
}

/// Device variables that are reached through an SPC or Modbus TCP. Hooks serve the others.
#[derive(Deserialize, JsonSchema)]
pub struct VariablesSpec {
    pub modbus: Option<ModbusSpec>,
    #[serde(default)]
    pub map: Vec<Spanned<MappingSpec>>,
}

/// One variable and its place. Modbus addresses count from 0, as on the wire.
#[derive(Deserialize, JsonSchema)]
pub struct MappingSpec {
    pub variable: Variable,
    /// The id of the connection or SPC that the variable belongs to.
    pub id: Option<u16>,
    /// The id of the SPC that carries the variable.
    pub spc: Option<u16>,
    /// Its first byte in that SPC.
    pub offset: Option<u16>,
    /// The byte of a register at which it starts.
    pub byte: Option<RegisterByte>,
    /// One bit of that byte or of the whole register, 0 being the least significant.
    pub bit: Option<u8>,
    /// Of a number in an SPC, or of the two bytes of each register. The default is big.
    pub byte_order: Option<ByteOrder>,
    /// A number's bytes, where they are not those of its type in the manual.
    pub length: Option<u8>,
    pub holding_register: Option<u16>,
    pub input_register: Option<u16>,
    pub coil: Option<u16>,
    pub discrete_input: Option<u16>,
    /// The `read` and `write` hooks know this variable.
    #[serde(default)]
    pub hook: bool,
}

/// Where `isotest relay` sits between a real master and a real slave.
#[derive(Deserialize, JsonSchema)]
pub struct RelaySpec {
    pub master: RelaySideSpec,
    pub slave: RelaySideSpec,
}

#[derive(Deserialize, JsonSchema)]
pub struct RelaySideSpec {
    /// As a bridge: the NIC facing this side.
    pub interface: Option<String>,
    /// As a UDP proxy: the address that this side sends to.
    pub listen: Option<Endpoint>,
}

/// A MAC address, such as 02:00:c0:a8:00:0a.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(rename = "Mac")]
pub struct MacSpec(#[schemars(with = "String")] pub Mac);

impl TryFrom<String> for MacSpec {
    type Error = String;

    fn try_from(text: String) -> Result<MacSpec, String> {
        text.parse().map(MacSpec)
    }
}
