//! The bench file as it is written. The comments here are the help that editors show.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::cip_safety::wire::{CpcrcCoverage, Format, Priority, Role};
use crate::engine::bench::{Hooks, ModbusMapSpec};
use crate::engine::yaml::{Span, Spanned};

/// A device under test, and its CIP Safety and class 1 connections.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BenchSpec {
    /// 1.
    #[serde(rename = "version")]
    _version: u32,
    /// `cip-safety`.
    #[serde(rename = "protocol")]
    _protocol: String,
    pub name: Option<String>,
    pub device: DeviceSpec,
    pub harness: HarnessSpec,
    /// The target, whether the device or the harness plays it.
    #[serde(default)]
    #[schemars(!default)]
    pub target: TargetSpec,
    /// The originator, whether the device or the harness plays it.
    #[serde(default)]
    #[schemars(!default)]
    pub originator: OriginatorSpec,
    pub connections: Vec<Spanned<ConnectionSpec>>,
    /// The unconfirmed rules that may fail the device too, by name, or `[all]`.
    #[serde(default)]
    pub assume: Vec<Spanned<String>>,
    #[serde(default)]
    #[schemars(!default)]
    pub hooks: Hooks,
    /// Places of `received_data` and `sent_data` behind Modbus TCP.
    pub variables: Option<ModbusMapSpec>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DeviceSpec {
    /// What the device is. The harness plays the other side.
    pub role: Role,
    /// Its IPv4 address, with `:port` if its TCP port is not 44818.
    pub address: Spanned<String>,
    /// Its UDP port, if that is not 2222.
    pub io_port: Option<u16>,
    /// How far off its timers may be and still conform.
    pub cycle_time: Spanned<Span>,
    /// Tests may send it data other than the safe values.
    #[serde(default)]
    pub allow_outputs: bool,
    /// What tests may change in it, and then put back.
    #[serde(default)]
    #[schemars(!default)]
    pub allow_changes: Vec<Spanned<Change>>,
    /// A free address that it may be moved to.
    pub spare_address: Option<Spanned<String>>,
    /// The longest that an explicit request may take. 5s by default.
    pub reply_time: Option<Span>,
    /// The longest that it takes to restart, or as an originator to open again. 30s by default.
    pub restart_time: Option<Span>,
}

/// A change to what the device stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Type 1 SafetyOpens, which store the configuration and its owner.
    Configuration,
    /// Safety_Reset, which restarts the device and may clear it.
    SafetyReset,
    /// Clearing and setting the TUNID.
    Tunid,
    /// Setting the IP address to `spare_address`.
    Address,
    /// A false ARP claim to its address, which it may record or yield to.
    AddressConflict,
}

impl Change {
    pub fn name(self) -> &'static str {
        ["configuration", "safety_reset", "tunid", "address", "address_conflict"][self as usize]
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HarnessSpec {
    /// An IPv4 address of this machine, with `:port` if its TCP port is not 44818.
    pub address: Spanned<String>,
    /// Its UDP port, if that is not 2222.
    pub io_port: Option<u16>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TargetSpec {
    /// With the next three, the electronic key. Without them no key is sent.
    pub vendor: Option<u16>,
    pub device_type: Option<u16>,
    pub product_code: Option<u16>,
    /// Major and minor, such as `1.2`.
    pub revision: Option<Spanned<String>>,
    /// For a target that isotest plays.
    pub serial: Option<u32>,
    pub product_name: Option<String>,
    /// The safety network number of the TUNID, such as 4D8D_00B4_12C9.
    pub snn: Option<Spanned<String>>,
    /// The node id of the TUNID, if it is not the target's address.
    pub node_id: Option<Spanned<String>>,
    /// Port segments in hex, for a module behind the adapter.
    pub route: Option<Spanned<String>>,
    /// For Safety_Reset: 16 bytes in hex. Zeros by default.
    pub password: Option<Spanned<String>>,
    /// `1`, `2a` or `2b`. By default 2a if there is a `configuration`, or else 2b.
    pub open_type: Option<Spanned<String>>,
    /// What the CPCRC of a type 1 SafetyOpen covers.
    pub cpcrc: Option<CpcrcCoverage>,
    pub configuration: Option<Spanned<ConfigurationSpec>>,
}

/// The safety configuration that the target holds.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConfigurationSpec {
    /// Its bytes in hex, for type 1.
    pub data: Option<Spanned<String>>,
    /// A file of its bytes, in place of `data`.
    pub file: Option<Spanned<PathBuf>>,
    /// The SCCRC. By default CRC-S4 of the data.
    pub crc: Option<u32>,
    /// The SCTS, written like a safety network number.
    pub time: Spanned<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OriginatorSpec {
    /// With `serial`, for an originator that isotest plays.
    pub vendor: Option<u16>,
    pub serial: Option<u32>,
    /// The safety network number of the OUNID. By default the target's.
    pub snn: Option<Spanned<String>>,
    /// The node id of the OUNID, if it is not the originator's address.
    pub node_id: Option<Spanned<String>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ConnectionType {
    /// Safety data from the originator to the target.
    SafetyOutput,
    /// Safety data from the target to the originator.
    SafetyInput,
    /// Plain cyclic I/O.
    Class1,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConnectionSpec {
    /// Its number in test ids and for hooks. By default its place in the list, from 1.
    pub id: Option<u16>,
    #[serde(rename = "type")]
    pub kind: ConnectionType,
    /// The configuration, consumed and produced assembly.
    pub assemblies: Option<Vec<u32>>,
    /// The application path in hex, as an EDS file gives it, in place of `assemblies`.
    pub path: Option<Spanned<String>>,
    /// The interval between data packets.
    pub rpi: Spanned<Span>,
    /// The data from the originator, without any header.
    pub output_bytes: Option<usize>,
    /// The data from the target, without any header.
    pub input_bytes: Option<usize>,
    /// By default high for safety, and scheduled for class 1.
    pub priority: Option<Priority>,
    /// The Forward_Open's timeout multiplier, from 0 to 7.
    pub transport_multiplier: Option<u8>,
    /// What the device's application sees without a connection, in hex. Zeros by default.
    pub safe_data: Option<Spanned<String>>,
    /// The target's consumed assembly shows what its application has received.
    #[serde(default)]
    pub read_assembly: bool,

    /// Safety only. Extended by default.
    pub format: Option<Format>,
    /// Safety only: the greatest age of the data. By default timeout_multiplier + 2 RPIs.
    pub time_expectation: Option<Span>,
    /// Safety only. 2 by default.
    pub timeout_multiplier: Option<u8>,
    /// Safety only: the ping interval in RPIs. 19 by default.
    pub ping_multiplier: Option<u16>,
    /// Safety only: the least delay of a time coordination. 0 by default.
    pub min_coordination_delay: Option<Span>,
    /// Extended format only: Max_Fault_Number. 2 by default.
    pub max_faults: Option<u16>,

    /// Class 1 only: the outputs have a run/idle header. They do by default, if there are any.
    pub output_header: Option<bool>,
    /// Class 1 only: the inputs have a run/idle header.
    pub input_header: Option<bool>,
    /// Class 1 only: configuration data for each Forward_Open, in hex.
    pub configuration: Option<Spanned<String>>,
}
